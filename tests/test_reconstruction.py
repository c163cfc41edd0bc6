"""MAK and standard reconstruction through the API, on analytic flows and small simulations."""

import h5py
import numpy as np
import pytest
from mpi4py import MPI
from support import UNCALIBRATED, gather_rows, my_share
from truth import clustered, lattice, whole

from mak_mpi import InputError, read_reconstruction, reconstruct, remesh, standard_reconstruction
from mak_mpi.cosmology.growth import Background
from mak_mpi.io.units import CRITICAL_DENSITY

POINTS = clustered(500, 1, 100.0)
MASSES = np.random.default_rng(1).uniform(1e13, 1e14, 500)
DUST = {"masses": MASSES, "dust_points": 1000, "bias": 2.0}


def run(comm, masses=None, **options):
    masses = None if masses is None else my_share(masses, comm)
    return reconstruct(my_share(POINTS, comm), boxsize=100, masses=masses, nmesh=10, tol=1e-7, mpicomm=comm, **options)


def wave(amplitude, axis, counts):
    """A Zel'dovich plane wave in a box of 400, whose linear density is amplitude * cos(k q)."""
    q = lattice(*np.roll(counts, axis)) * 400
    shift = np.zeros_like(q)
    shift[:, axis] = -amplitude * 400 / (2 * np.pi) * np.sin(2 * np.pi * q[:, axis] / 400)
    return q, shift


def first_mode(field, axis):
    """The amplitude of the longest cosine along an axis."""
    index = [0, 0, 0]
    index[axis] = 1
    return 2 * np.fft.rfftn(field.gather())[tuple(index)] / field.values.size


@pytest.mark.parametrize("estimator", UNCALIBRATED)
@pytest.mark.parametrize("growth_rate", [0, 0.6])
def test_a_plane_wave_comes_back_with_its_amplitude_and_phase(estimator, growth_rate):
    q, shift = wave(0.5, 1, (997, 2, 2))
    options = {"estimator": estimator, "growth_rate": growth_rate, "los": "y", "redshift": 1, "redshift_out": 20}
    options["check_box"] = False  # two planes across the wave
    result = reconstruct(q + (1 + growth_rate) * shift, boxsize=400, nmesh=(4, 64, 4), tol=1e-8, **options)
    assert result.delta.growth == pytest.approx(Background().growth(1 / 21) / Background().growth(0.5))
    assert first_mode(result.delta, 1) / result.delta.growth == pytest.approx(0.5, abs=0.01)
    np.testing.assert_allclose(result.protohalo_position, q, atol=1e-4)
    np.testing.assert_allclose(result.real_position, q + shift, atol=1e-4)
    assert result.volume.sum() == pytest.approx(400**3)


def test_second_order_flow_is_taken_out():
    q = lattice(101, 101, 1) * 2 * np.pi
    x, y, _ = q.T
    scale = 1000 / (2 * np.pi)
    second = 3 / 14 * 0.16 * np.column_stack([np.sin(x) * np.cos(y), np.cos(x) * np.sin(y), 0 * x])
    positions = (q - 0.4 * np.sin(q) * [1, 1, 0] - second) * scale
    linear = reconstruct(positions, boxsize=1000, nmesh=(32, 32, 2), estimator="linear", tol=1e-6, check_box=False)

    def mixed_mode(result):
        """The amplitude of cos(x) cos(y), which only the second order has."""
        values = result.delta.gather()
        return 4 * np.fft.fftn(values)[1, 1, 0].real / values.size / result.delta.growth

    assert mixed_mode(linear) == pytest.approx(3 / 7 * 0.16, rel=0.05)
    assert abs(mixed_mode(remesh(linear, estimator="2lpt"))) < 0.05 * mixed_mode(linear)


@pytest.mark.parametrize(
    "options",
    [
        {"estimator": "hybrid"},
        {"estimator": "2lpt", "growth_rate": 0.5, "los": "x"},
        {"dust": "uniform", **DUST},
        {"dust": "smoothed", "growth_rate": 0.5, **DUST},
    ],
)
def test_options_give_the_same_file_on_any_number_of_ranks(options, comm, common_path):
    run(comm, **options).save(common_path / "result.h5")
    alone = run(MPI.COMM_SELF, **options)
    with h5py.File(common_path / "result.h5") as file:
        np.testing.assert_allclose(file["mesh/delta"], alone.delta.values, atol=1e-4)
        for name, values in file["particles"].items():
            np.testing.assert_allclose(values[:] + 0.0, getattr(alone, name), rtol=1e-5, atol=1e-3, err_msg=name)


def test_options_reduce_to_the_plain_result():
    plain = run(MPI.COMM_SELF, MASSES)
    all_the_mass = MASSES / MASSES.sum() * Background().omega_m * CRITICAL_DENSITY * 1e6
    for options in (
        {"growth_rate": 0, "los": "x", "masses": MASSES},
        {"dust": "smoothed", "mass_fraction": 1, **DUST},
        {"dust": "uniform", "masses": all_the_mass},
    ):
        result = run(MPI.COMM_SELF, **options)
        np.testing.assert_allclose(result.displacement, plain.displacement, atol=1e-5)
        np.testing.assert_allclose(result.delta.values, plain.delta.values, atol=1e-6)


def test_tracers_claim_cells_of_their_own_mass():
    result = run(MPI.COMM_SELF, dust="smoothed", **DUST)
    np.testing.assert_allclose(result.volume[:500], MASSES / (Background().omega_m * CRITICAL_DENSITY), rtol=1e-6)
    assert result.is_dust.tolist() == [False] * 500 + [True] * 1000


def test_a_stored_result_is_meshed_again_without_solving(comm, common_path):
    first = run(comm, MASSES, growth_rate=0.4, mesh=False, ids=my_share(2**63 + np.arange(500, dtype="u8"), comm))
    first.save(common_path / "first.h5")
    again = remesh(common_path / "first.h5", estimator="2lpt", redshift_out=4, mpicomm=comm)
    direct = run(comm, MASSES, growth_rate=0.4, estimator="2lpt", redshift_out=4)
    np.testing.assert_allclose(whole(again.delta, comm), whole(direct.delta, comm), atol=1e-6)
    again.save(common_path / "again.h5")
    stored = read_reconstruction(common_path / "again.h5", mpicomm=comm)
    assert np.array_equal(gather_rows(stored.psi, comm), gather_rows(first.psi, comm))
    assert gather_rows(stored.id, comm)[-1] == np.uint64(2**63 + 499)
    assert stored.delta.growth == direct.delta.growth
    stored.psi[::7] += 0.01
    with pytest.raises(InputError, match="Solve afresh"):
        remesh(stored)


def test_mpiroot_gets_the_tracers_in_order_then_the_dust(comm):
    if comm.rank == 0:
        given = {"positions": POINTS, "ids": np.arange(500)[::-1], **DUST}
    else:
        given = {"positions": None, "dust_points": 1000}
    result = reconstruct(**given, boxsize=100, dust="uniform", redshift_out=np.inf, mpicomm=comm, mpiroot=0)
    assert np.abs(whole(result.delta, comm)).max() < 1e-9
    assert len(result.id) == (1500 if comm.rank == 0 else 0)
    if comm.rank == 0:
        assert np.array_equal(result.position[:500], POINTS)
        assert result.id[0] == 499


def test_numpy_s_scalars_are_stored_as_plain_numbers(tmp_path):
    numbers = {"redshift": np.float32(0.5), "growth_rate": np.float32(0.25), "mass_fraction": np.float32(0.5)}
    result = run(MPI.COMM_SELF, dust="uniform", dust_points=np.int64(64), mesh=np.False_, **numbers)
    remesh(result, redshift_out=np.int32(4)).save(tmp_path / "result.h5")
    stored = read_reconstruction(tmp_path / "result.h5").settings
    assert stored == result.settings | {"mesh": True, "redshift_out": 4}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"redshift": 10}, "Raise --redshift-out"),
        ({"dust": "uniform"}, "Give --mass-fraction"),
        ({"dust": "uniform", "masses": np.ones(500)}, "Msun/h"),
        ({"dust": "smoothed", "mass_fraction": 0.5}, "Give --bias"),
        ({"bias": 2}, "Add --dust"),
        ({"estimator": "3lpt"}, "Choose one of"),
        ({"ids": [1.5]}, "one integer for each"),
    ],
)
def test_bad_settings_are_refused(options, message, comm):
    with pytest.raises(InputError, match=message):
        run(comm, **options)


@pytest.mark.parametrize("convention", ["recsym", "reciso"])
def test_standard_reconstruction_of_a_biased_wave_in_redshift_space(convention):
    q, shift = wave(0.01, 2, (128, 4, 4))
    masses = 1 + 0.01 * np.cos(2 * np.pi * q[:, 2] / 400)  # a bias of 2
    options = {"bias": 2, "growth_rate": 0.5, "smoothing": 30, "convention": convention, "nmesh": (4, 4, 32)}
    result = standard_reconstruction(q + 1.5 * shift, boxsize=400, masses=masses, **options)
    kernel = np.exp(-0.5 * (2 * np.pi / 400 * 30) ** 2)
    amplitude = 2.5  # b + f
    if convention == "reciso":
        amplitude -= 0.5 * kernel
    assert first_mode(result.delta, 2) == pytest.approx(0.01 * amplitude, rel=0.02)
    np.testing.assert_allclose(result.shifted_position - q, 1.5 * (1 - kernel) * shift, atol=0.02)


def test_standard_reconstruction_on_any_number_of_ranks(comm):
    together, alone = (
        standard_reconstruction(my_share(POINTS, each), boxsize=100, nmesh=9, smoothing=10, mpicomm=each)
        for each in (comm, MPI.COMM_SELF)
    )
    np.testing.assert_allclose(whole(together.delta, comm), alone.delta.values, atol=1e-10)
    np.testing.assert_allclose(gather_rows(together.shifted_position, comm), alone.shifted_position)
