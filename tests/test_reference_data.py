"""Other codes' real files, and figures measured on them independently. Skipped where the files are missing."""

import h5py
import numpy as np
import pytest
from mpi4py import MPI
from support import gather_rows, shared_file
from truth import brute_force, correlation_at, fastpm_linear_field

import mak_mpi
from mak_mpi import InputError, read_catalog
from mak_mpi.cosmology.growth import Background

ABACUS = "abacus-mini/Mini_N64_L32"
WAVENUMBERS = [0.1, 0.2, 0.3, 0.4, 0.5]


def data(name):
    return shared_file(f"data/{name}")


@pytest.mark.parametrize(
    ("name", "options", "count", "box", "low", "high"),
    [
        ("paper-density/position.npy", {"boxsize": 200}, 262144, 200, 0, 200),
        ("fastpm-64/fastpm_1.0000", {}, 262144, 384, 0.0004, 383.9997),
        ("fastpm-64/fof_ll0.200_1.0000.hdf5", {}, 729, 384, 0, 384),
        (f"{ABACUS}/slices/z0.000", {}, 262144, 32, -16, 16),
        (f"{ABACUS}/slices/z0.000/L0_pack9/slab001.L0.pack9.asdf", {}, 262144, 32, -16, 16),
        (f"{ABACUS}/halos/z0.000", {}, 381, 32, -16, 16),
        (f"{ABACUS}/halos/z0.000/halo_rv_A", {}, 2975 + 4799, 32, -16, 16),
        (f"{ABACUS}/halos/z0.000", {"dataset": "field_rv_B"}, 7082 + 11428, 32, -16, 16),
        ("gadget4-lcdm-gas/snapshot_004.hdf5", {}, 32768, 50, 0.00055, 49.9996),
        ("gadget4-lcdm-gas/snapshot_003.hdf5", {"types": [0, 1]}, 65536, 50, 0, 50),
        ("gadget2-lcdm-gas-ic/lcdm_gas_bigendian.dat", {"boxsize": 50}, 32768, 50, 0, 50),
        ("gadget-format2-multifile/test_g2_snap.1", {}, 4096, 3, 0, 3),
        ("gadget-format2-multifile/test_g2_snap.0", {"types": [0, 1, 4]}, 8192, 3, 0.00012, 2.99996),
        ("mwhite-halos/plaintext_data.txt", {"boxsize": 2000}, 50000, 2000, 0.02, 1999.99),
        ("rockstar-hodtools/halo_cat.dat", {"force": True, "hosts_only": True}, 9158, 1024.000122, 0, 256),
    ],
)
def test_real_files_are_read_as_documented(name, options, count, box, low, high, comm):
    catalog, alone = (read_catalog(data(name), mpicomm=each, **options) for each in (comm, MPI.COMM_SELF))
    assert len(alone.ids) == len(np.unique(alone.ids)) == count and alone.boxsize == pytest.approx([box] * 3)
    assert [alone.positions.min(), alone.positions.max()] == pytest.approx(
        [low, high], abs=box * 2 / count**0.9 + 1e-4 * box
    )
    for column in ("positions", "ids", "masses"):
        assert getattr(alone, column) is None or np.array_equal(
            gather_rows(getattr(catalog, column), comm), getattr(alone, column)
        )


def test_wrong_boxes_are_refused():
    with pytest.raises(InputError, match="do not fill the box"):
        read_catalog(data("rockstar-hodtools/halo_cat.dat"))
    with pytest.raises(InputError, match="more than one box"):
        read_catalog(data("mwhite-halos/plaintext_data.txt"), boxsize=1380)


def test_both_byte_orders_agree():
    little, big = (
        read_catalog(data(f"gadget2-lcdm-gas-ic/lcdm_gas_{order}endian.dat"), boxsize=50) for order in ("little", "big")
    )
    assert np.array_equal(little.positions, big.positions) and np.array_equal(little.ids, big.ids)


def test_abacus_ids_and_velocities_belong_to_their_particles():
    catalog = read_catalog(data(f"{ABACUS}/slices/z0.000"), velocities=True)
    start = (catalog.ids.astype(np.int64)[:, None] >> [0, 16, 32] & 0x7FFF) * 0.5 - 16
    np.testing.assert_allclose(((catalog.positions - start + 16) % 32 - 16).std(axis=0), [2.27, 2.40, 3.66], atol=0.01)
    assert np.all((catalog.velocities.std(axis=0) > 217) & (catalog.velocities.std(axis=0) < 238))


def test_linear_spectra_and_the_derived_smooth_one():
    for name, rows in (
        ("pk-camb-header/lcdm_nu0.0_matterpower_z0.000.dat", 698),
        ("pk-class-default/explanatory00_pk.dat", 556),
    ):
        assert len(mak_mpi.read_linear_spectrum(data(name)).k) == rows
    wiggly, smooth = (
        mak_mpi.read_linear_spectrum(data(f"pk-ding2018/planck_camb_56106182_matterpower{part}_z0.dat"))
        for part in ("", "_smooth")
    )
    k = np.geomspace(1e-3, 5, 300)
    np.testing.assert_allclose(wiggly.without_wiggles()(k), smooth(k), rtol=0.01)
    np.testing.assert_allclose(mak_mpi.LinearSpectrum.planck15()(k), wiggly(k), rtol=0.05)


@pytest.fixture(scope="module")
def paper():
    truth = mak_mpi.read_field(data("paper-density/linear_delta.npy"), boxsize=200)
    return np.load(data("paper-density/position.npy")), truth


def test_mak_on_paper_density(paper):
    result = mak_mpi.reconstruct(paper[0], boxsize=200, nmesh=128)
    assert (
        result.statistics["rms_displacement"] == pytest.approx(8.123, abs=1e-3) and result.statistics["diagrams"] <= 8
    )
    assert np.all(
        correlation_at(result.delta, paper[1], WAVENUMBERS) > np.array([0.991, 0.968, 0.924, 0.852, 0.766]) - 0.01
    )
    for estimator, least in (("2lpt", [0.996, 0.982, 0.85]), ("hybrid", [0.996, 0.982, 0.88])):
        assert np.all(
            correlation_at(mak_mpi.remesh(result, estimator=estimator).delta, paper[1], [0.1, 0.2, 0.4]) >= least
        )
    calibrated = mak_mpi.remesh(result, estimator="calibrated").delta
    assert correlation_at(calibrated, paper[1], [0.35])[0] >= 0.94
    amplitude = mak_mpi.power_spectrum(calibrated, paper[1], kmin=0.075, kmax=0.325, dk=0.05).propagator[::2]
    np.testing.assert_allclose(amplitude, 1, atol=0.03)


@pytest.mark.parametrize(
    ("radius", "expected"),
    [
        (20, [0.984, 0.780, 0.499, 0.278, 0.138]),
        (10, [0.996, 0.925, 0.704, 0.440, 0.279]),
        (5, [0.989, 0.968, 0.888, 0.678, 0.493]),
    ],
)
def test_standard_on_paper_density(radius, expected, paper):
    result = mak_mpi.standard_reconstruction(paper[0], boxsize=200, nmesh=128, smoothing=radius)
    np.testing.assert_allclose(correlation_at(result.delta, paper[1], WAVENUMBERS), expected, atol=0.02)


def test_redshift_space_on_fastpm():
    truth, _ = fastpm_linear_field(data("fastpm-64"), MPI.COMM_SELF)
    catalog = read_catalog(data("fastpm-64/fastpm_1.0000"), to_redshift_space="z")
    result = mak_mpi.reconstruct(catalog.positions, boxsize=384, growth_rate=Background().growth_rate(1))
    assert correlation_at(result.delta, truth, [0.15])[0] > 0.965  # 0.959 if the distortion is ignored
    ours, true = (mak_mpi.power_spectrum(field, kmin=0.02, kmax=0.1, dk=0.08) for field in (result.delta, truth))
    assert abs(ours.quadrupole / ours.power - true.quadrupole / true.power) < 0.1  # 0.49 before


def test_protohalos_on_fastpm():
    path = data("fastpm-64/fof_ll0.200_1.0000.hdf5")
    halos = read_catalog(path)
    result = mak_mpi.reconstruct(halos.positions, masses=halos.masses, boxsize=384, dust="smoothed", bias=3, mesh=False)
    with h5py.File(path) as file:
        true = file["FOFGroups"]["InitialPosition"][1:] * 384
    before, after = (
        ((each[:729] - true + 192) % 384 - 192).std() for each in (halos.positions, result.protohalo_position)
    )
    assert after < 0.65 * before


def test_simulation_from_fastpm_s_linear_field_moves_like_it():
    _, linear = fastpm_linear_field(data("fastpm-64"), MPI.COMM_SELF)
    ours, theirs = (
        mak_mpi.simulate(boxsize=384, ngrid=64, seed=0, linear=linear),
        read_catalog(data("fastpm-64/fastpm_1.0000")),
    )
    modes = []
    for particles, offset in ((ours, 0), (theirs, 3)):
        moved = (
            particles.positions[np.argsort(particles.ids)].T.reshape(3, 64, 64, 64) - 6 * np.indices((64,) * 3) - offset
        )
        modes.append(
            np.fft.rfftn((moved + 192) % 384 - 192, axes=(1, 2, 3))[
                np.ix_(range(3), range(-3, 4), range(-3, 4), range(4))
            ]
        )
    assert np.linalg.norm(modes[0] - modes[1]) < 0.05 * np.linalg.norm(modes[1])


def test_a_gadget_snapshot_s_cells_match_qhull():
    catalog = read_catalog(data("gadget4-lcdm-gas/snapshot_004.hdf5"))
    result = mak_mpi.solve_transport(catalog.positions, boxsize=50)
    cell = int(np.linalg.norm(result.displacement, axis=1).argmax())
    centroids = catalog.positions - result.displacement
    near = np.argsort(np.linalg.norm((centroids - centroids[cell] + 25) % 50 - 25, axis=1))[:600]
    volume, _ = brute_force(catalog.positions[near], result.psi[near], catalog.boxsize, [0])
    assert volume[0] == pytest.approx(50**3 / 32768, rel=1e-3)
