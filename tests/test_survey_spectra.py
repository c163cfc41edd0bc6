"""A survey's spectrum from arrays: its normalisation, its independence of the mesh, and the checks of its points."""

import itertools
import warnings

import numpy as np
import pytest
from mpi4py import MPI
from support import gather_rows, my_share
from surveys import CENTRE, cartesian, in_ball

import mak_mpi
from mak_mpi.survey.spectra import normalisation
from mak_mpi.survey.spectra.pairing import RowStream


def in_stripe(count, rng, width=3.0):
    """Even in 40 degrees by `width`, from 60 to 400 Mpc/h."""
    sines = rng.uniform(-1, 1, count) * np.sin(np.radians(width / 2))
    distances = np.cbrt(rng.uniform(60**3, 400**3, count))
    return cartesian(rng.uniform(-20, 20, count), np.degrees(np.arcsin(sines)), distances)


def clustered_stripe():
    """Groups of eight that are stretched along the line of sight, and randoms."""
    rng = np.random.default_rng(1)
    centres = np.repeat(in_stripe(600, rng, width=6), 8, axis=0)
    sight = centres / np.linalg.norm(centres, axis=1)[:, None]
    galaxies = centres + rng.normal(0, 3, centres.shape) + sight * rng.normal(0, 10, (len(centres), 1))
    distance = np.linalg.norm(galaxies, axis=1)
    is_inside = (np.abs(galaxies[:, 2] / distance) < np.sin(np.radians(1.5))) & (distance > 60) & (distance < 400)
    is_inside &= np.abs(np.arctan2(galaxies[:, 1], galaxies[:, 0])) < np.radians(20)
    return galaxies[is_inside], in_stripe(30_000, rng)


def pypower_normalisation(galaxies, galaxy_weights, randoms, random_weights):
    """On a whole periodic cube of 1.1 times the longest extent, with an even number of cells of 10 Mpc/h."""
    both = np.vstack([galaxies, randoms])
    side = 2 * int(np.ceil(1.1 * np.ptp(both, axis=0).max() / 20))
    corner = (both.min(axis=0) + both.max(axis=0)) / 2 - 5 * side

    def painted(positions, weights):
        mesh = np.zeros((side,) * 3)
        voxel, fraction = np.divmod((positions - corner) / 10, 1)
        for step in itertools.product((0, 1), repeat=3):
            shares = np.where(step, fraction, 1 - fraction).prod(axis=1)
            np.add.at(mesh, tuple(((voxel + step) % side).astype(int).T), weights * shares)
        return mesh

    overlap = np.vdot(painted(galaxies, galaxy_weights), painted(randoms, random_weights))
    return overlap * galaxy_weights.sum() / random_weights.sum() / 10**3


def test_the_spectrum_of_a_thin_stripe_is_the_same_on_fine_and_coarse_meshes():
    galaxies, randoms = clustered_stripe()
    fine = mak_mpi.survey_power_spectrum(galaxies, randoms, cellsize=4)
    assert fine.power[0] > 2 * fine.shotnoise
    for cell, mesh in [(8, {}), (13, {"cellsize": 13}), (20, {"cellsize": 20}), (18, {"nmesh": 32})]:
        coarse = mak_mpi.survey_power_spectrum(galaxies, randoms, **mesh)
        bins = np.flatnonzero(coarse.k < np.pi / cell / 2)
        assert len(bins) >= 2 and coarse.k[-1] > 0.8 * np.pi / cell
        np.testing.assert_allclose(coarse.k[bins], fine.k[bins], rtol=1e-12)
        np.testing.assert_allclose(coarse.power[bins], fine.power[bins], rtol=0.002)
        for name in ("quadrupole", "hexadecapole"):  # which cross zero, so they are held to the monopole
            assert np.all(np.abs(getattr(coarse, name)[bins] - getattr(fine, name)[bins]) < 0.01 * fine.power[bins])


@pytest.mark.parametrize("nodes_per_slab", [1 << 24, 1500])
def test_the_normalisation_is_pypower_s_on_any_mesh(comm, monkeypatch, nodes_per_slab):
    monkeypatch.setattr(normalisation, "LEAST_SLAB_NODES", nodes_per_slab // comm.size)
    galaxies, randoms = clustered_stripe()
    rng = np.random.default_rng(2)
    galaxy_weights = rng.uniform(0.5, 2, len(galaxies))
    random_weights = rng.uniform(0, 1, len(randoms))
    alpha = galaxy_weights.sum() / random_weights.sum()
    squares = galaxy_weights @ galaxy_weights + alpha**2 * random_weights @ random_weights
    expected = squares / pypower_normalisation(galaxies, galaxy_weights, randoms, random_weights)

    shares = [my_share(each, comm) for each in (galaxies, randoms, galaxy_weights, random_weights)]
    weights = {"data_weights": shares[2], "randoms_weights": shares[3]}
    for mesh in ({"cellsize": 25}, {"nmesh": 8}, {"boxsize": 900, "nmesh": (12, 16, 8)}):
        spectrum = mak_mpi.survey_power_spectrum(*shares[:2], ells=[0], **weights, **mesh)
        assert spectrum.shotnoise == pytest.approx(expected, rel=1e-10)


def test_a_given_mesh_gets_a_tighter_box_if_the_bins_need_one():
    galaxies, randoms = clustered_stripe()
    assert mak_mpi.survey_power_spectrum(galaxies, randoms, nmesh=32, dk=0.02, kmax=0.23, ells=[0]).k[-1] > 0.2


def test_a_given_box_is_kept_whatever_the_voxel():
    galaxies, randoms = clustered_stripe()
    for cell in (17, 30):
        spectrum = mak_mpi.survey_power_spectrum(galaxies, randoms, boxsize=505, cellsize=cell, ells=[0])
        first_bin = (6 + 12 * np.sqrt(2)) / 18
        assert spectrum.k[0] == pytest.approx(first_bin * 2 * np.pi / 505) and spectrum.k[-1] > 0.8 * np.pi / cell


@pytest.mark.parametrize("bins", [{"kmax": 0.2}, {"kmin": 0.17}, {"dk": 0.12}, {"kmin": 0.14, "dk": 0.03}])
def test_no_bin_passes_the_nyquist_frequency(bins):
    points = in_ball(500, 100, 1) + CENTRE
    with pytest.raises(mak_mpi.InputError, match=r"beyond the Nyquist frequency 0\.157"):
        mak_mpi.survey_power_spectrum(points[:50], points, boxsize=320, nmesh=16, **bins)
    field = mak_mpi.paint(np.random.default_rng(1).uniform(0, 320, (500, 3)), boxsize=320, nmesh=16)
    with pytest.raises(mak_mpi.InputError, match=r"beyond the Nyquist frequency 0\.157"):
        mak_mpi.power_spectrum(field, **bins)


def test_positions_in_kiloparsecs_are_refused():
    points = 1000 * (in_ball(500, 100, 1) + CENTRE)
    with pytest.raises(mak_mpi.InputError, match="in Mpc/h"):
        mak_mpi.survey_power_spectrum(points[:50], points, nmesh=8)


def shifted(positions):
    return positions - 6 * np.sin(positions[:, ::-1] / 25 + positions / 40)


def warnings_of(galaxies, randoms, shifted_randoms, comm):
    galaxies, randoms, shifted_randoms = (my_share(each, comm) for each in (galaxies, randoms, shifted_randoms))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mak_mpi.survey_power_spectrum(galaxies, randoms, shifted_positions=shifted_randoms, nmesh=8, ells=[0])
    assert all(each.category is mak_mpi.InputWarning and each.filename == __file__ for each in caught)
    return comm.bcast(" ".join(str(each.message) for each in caught))


def test_points_that_do_not_belong_together_are_warned_of(comm):
    rng = np.random.default_rng(3)
    galaxies = in_stripe(4000, rng, width=40)
    randoms = in_stripe(20_000, rng, width=40)
    moved_galaxies = shifted(galaxies)
    moved = shifted(randoms)
    is_far = np.linalg.norm(randoms, axis=1) > 300
    assert warnings_of(moved_galaxies, randoms, moved, comm) == ""
    assert "given as both" in warnings_of(moved_galaxies, moved, moved, comm)
    assert "swapped" in warnings_of(moved_galaxies, moved, randoms, comm)
    assert "seem not to be shifted" in warnings_of(galaxies, randoms, moved, comm)
    assert "different selections" in warnings_of(moved_galaxies, randoms, moved[is_far], comm)
    assert "not the same rows" in warnings_of(moved_galaxies, randoms, moved[::2], comm)


def test_the_bins_are_the_same_before_and_after_a_reconstruction():
    randoms = in_ball(5000, 100, 1) + CENTRE  # its default box is just short of the next size
    galaxies = in_ball(500, 100, 2) + CENTRE
    options = {"cellsize": 25, "ells": [0], "mpicomm": MPI.COMM_SELF}
    before = mak_mpi.survey_power_spectrum(galaxies, randoms, **options)
    after = mak_mpi.survey_power_spectrum(shifted(galaxies), randoms, shifted_positions=shifted(randoms), **options)
    np.testing.assert_array_equal(before.k, after.k)


def test_a_stream_hands_out_its_rows_in_order_whatever_the_batches(comm):
    rng = np.random.default_rng(4)

    def own_batches(rounds):
        cuts = np.sort(rng.integers(0, 200, rounds * comm.size - 1))
        return np.split(np.arange(200.0), cuts)[comm.rank :: comm.size]

    for given, taken in ((1, 40), (40, 1), (7, 9)):
        stream = RowStream((batch[:, None] for batch in own_batches(given)), 1, comm)
        is_right = [np.array_equal(stream.take(len(batch)).ravel(), batch) for batch in own_batches(taken)]
        assert gather_rows(is_right, comm).all()
