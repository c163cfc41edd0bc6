"""Mock surveys, their multipoles, and velocities against a simulation's own."""

from functools import cache

import h5py
import numpy as np
import pytest
from astropy.table import Table
from mpi4py import MPI
from scipy.integrate import trapezoid
from scipy.special import eval_legendre
from support import call, gather_rows, my_share
from surveys import CENTRE, distance, in_ball, wavy_survey

import mak_mpi
from mak_mpi.cosmology.distances import Distances
from mak_mpi.cosmology.growth import Background

SURVEY = {"zrange": (0.03, 0.1), "ra_range": (-30, 30), "dec_range": (-30, 30), "seed": 1}


@cache
def simulation():
    return mak_mpi.simulate(boxsize=300, ngrid=48, seed=1, steps=4, mpicomm=MPI.COMM_SELF)


def test_distances_match_astropy():
    from astropy.cosmology import FlatLambdaCDM

    z, ours = np.geomspace(1e-4, 15, 50), Distances.flat(Background(0.3152))
    np.testing.assert_allclose(ours.distance(z), FlatLambdaCDM(100, 0.3152).comoving_distance(z).value, rtol=1e-6)
    np.testing.assert_allclose(ours.redshift(ours.distance(z)), z, rtol=1e-6)


def test_a_mock_has_its_density_its_velocities_and_the_same_galaxies_on_any_ranks(comm, common_path):
    whole = simulation()
    if comm.rank == 0:
        np.savetxt(common_path / "nz.txt", [[0.0, 4e-3], [0.05, 3e-3], [0.1, 2e-3], [0.15, 1e-3]])
    comm.Barrier()
    share = mak_mpi.Catalog(
        *(my_share(each, comm) for each in (whole.positions, whole.ids)), None, my_share(whole.velocities, comm),
        whole.boxsize, 0.0, whole.omega_m, {},
    )  # fmt: skip
    options = SURVEY | {"nz": common_path / "nz.txt", "observer": [10, 20, 30], "randoms_factor": 3}
    mock, alone = mak_mpi.mock_survey(share, **options), mak_mpi.mock_survey(whole, mpicomm=MPI.COMM_SELF, **options)
    assert sorted(gather_rows(mock.ids, comm)) == sorted(alone.ids)
    np.testing.assert_allclose(gather_rows(mock.randoms_positions, comm), alone.randoms_positions)
    z = np.linspace(0.03, 0.1, 200)
    count = trapezoid((4e-3 - 0.02 * z) * np.pi / 3, distance(z) ** 3 / 3)
    assert len(alone.randoms_positions) == pytest.approx(3 * count, rel=1e-3)
    assert len(alone.ids) == pytest.approx(count, rel=0.1)
    np.testing.assert_allclose(
        (alone.real_positions + options["observer"]) % 300, whole.positions[alone.ids], atol=1e-9
    )
    sight = alone.real_positions / np.linalg.norm(alone.real_positions, axis=1)[:, None]
    along = np.sum(whole.velocities[alone.ids] * sight, axis=1)[:, None] * sight
    np.testing.assert_allclose(alone.data_positions - alone.real_positions, along / 100, atol=1e-9)


def test_multipoles_match_direct_sums(comm):
    data, randoms = wavy_survey(300, 1)
    data, randoms = data - CENTRE / 2, randoms - CENTRE / 2  # close enough for the line of sight to turn
    weights = np.random.default_rng(0).uniform(0.5, 2, len(data))
    box = {"boxsize": 300, "boxcenter": CENTRE / 2, "nmesh": 32, "kmin": 0.03, "kmax": 0.09, "dk": 0.03}
    shares = [my_share(each, comm) for each in (data, randoms, weights)]
    found = mak_mpi.survey_power_spectrum(*shares[:2], data_weights=shares[2], **box)
    points = np.vstack([data, randoms])
    signed = np.concatenate([weights, np.full(len(randoms), -weights.sum() / len(randoms))])
    k = 2 * np.pi / 300 * (np.indices((9, 9, 9)).reshape(3, -1).T - 4)
    for shell, low in enumerate((0.03, 0.06)):
        modes = k[(np.linalg.norm(k, axis=1) >= low) & (np.linalg.norm(k, axis=1) < low + 0.03)]
        waves = signed * np.exp(-1j * modes @ points.T)
        mu = modes @ points.T / np.outer(np.linalg.norm(modes, axis=1), np.linalg.norm(points, axis=1))
        sums = [(waves * eval_legendre(order, mu)).sum(axis=1) for order in (0, 2, 4)]
        poles = [
            (2 * order + 1) * np.mean(sums[0] * each.conj()).real for order, each in zip((0, 2, 4), sums, strict=True)
        ]
        ours = np.array([found.power[shell] + found.shotnoise, found.quadrupole[shell], found.hexadecapole[shell]])
        np.testing.assert_allclose(ours / found.shotnoise, np.array(poles) / (signed @ signed), atol=0.01)


def test_the_normalisation_makes_the_shot_noise_one_over_the_density():
    spectrum = mak_mpi.survey_power_spectrum(in_ball(20000, 400, 1), in_ball(200_000, 400, 2), cellsize=12, ells=[0])
    assert spectrum.shotnoise == pytest.approx(1.1 * 4 / 3 * np.pi * 400**3 / 20000, rel=0.03)
    assert abs(np.average(spectrum.power, weights=spectrum.modes)) < 0.03 * spectrum.shotnoise


def test_from_a_simulation_to_velocities_and_multipoles(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulation().save("sim.h5")
    command = "mock sim.h5 --zrange 0.02 0.1 --ra-range -30 30 --dec-range -30 30 --density 3e-3 -o mock"
    assert call(*command.split()) == 0
    galaxies = Table.read("mock/galaxies.fits")
    true = 100 * (distance(galaxies["Z"]) - distance(galaxies["Z_COSMO"]))
    for method in ("standard", "mak"):
        job = f"survey mock/galaxies.fits --randoms mock/randoms.fits --bias 1 --smoothing 7 --method {method}"
        assert call(*job.split(), "--tol", 0.03, "--convention", "reciso", "--velocities", "-o", method) == 0
        with h5py.File(f"{method}/displacements.h5") as file:
            predicted, real = file["galaxies/radial_velocity"][:], file["galaxies/real_position"][:]
        assert np.corrcoef(predicted, true)[0, 1] > 0.5 and 0.6 < np.polyfit(predicted, true, 1)[0] < 1.25
        assert np.std(np.linalg.norm(real, axis=1) - distance(galaxies["Z_COSMO"])) < 0.9 * np.std(true) / 100
    ratios = []
    for files in ("mock/galaxies.fits", "mak/galaxies.fits --shifted-randoms mak/randoms.fits"):
        command = f"multipoles {files} --randoms mock/randoms.fits --kmin 0.03 --kmax 0.12 --dk 0.09 -o p.txt"
        assert call(*command.split(), "--overwrite") == 0
        spectrum = mak_mpi.read_power_spectrum("p.txt")
        ratios.append(spectrum.quadrupole[0] / spectrum.power[0])
    assert ratios[1] < ratios[0] - 0.25  # RecIso takes Kaiser's quadrupole out


def test_a_simulation_in_redshift_space_is_not_moved_again():
    moved = mak_mpi.simulate(boxsize=200, ngrid=8, seed=1, steps=2, to_redshift_space="z")
    with pytest.raises(mak_mpi.InputError, match="redshift space"):
        mak_mpi.mock_survey(moved, zrange=(0.01, 0.03), seed=1)
