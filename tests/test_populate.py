"""Galaxies in halos: their numbers, places, motions and bias."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table
from galaxy_boxes import REDSHIFT, SIDE, drawn_halos, simulated_halos
from mpi4py import MPI
from support import call, gather_rows

from mak_mpi import Catalog, InputError, Occupation, paint, populate_halos, power_spectrum, read_catalog

ALONE = MPI.COMM_SELF


@pytest.mark.parametrize("kind", ["lrg", "bgs", "elg"])
def test_the_density_and_the_satellites_are_those_asked_for_on_any_ranks(kind, comm):
    choices = {"seed": 1, "density": 6e-4, "satellite_fraction": 0.3}
    galaxies = populate_halos(drawn_halos(comm), kind, mpicomm=comm, **choices)
    alone = populate_halos(drawn_halos(ALONE), kind, mpicomm=ALONE, **choices)
    for name in ("positions", "velocities", "mass_proxy", "ids", "is_satellite"):
        assert np.array_equal(gather_rows(getattr(galaxies, name), comm), getattr(alone, name))
    assert len(alone.ids) == pytest.approx(6e-4 * SIDE**3, rel=0.05)
    assert alone.is_satellite.mean() == pytest.approx(0.3, abs=0.025)


def test_a_halo_s_galaxies_follow_the_occupation_and_the_profile():
    count = 2000
    mass = 1e14
    at_centre = np.full((count, 3), 1000.0)
    halos = Catalog(at_centre, np.arange(count), np.full(count, mass), 0 * at_centre, np.full(3, 2000.0), 1.0, 0.3, {})
    occupation = Occupation(log_cut=13, log_one_satellite=13, width=0.01, kappa=1, completeness=0.5)
    galaxies = populate_halos(halos, occupation, seed=0, proxy_scatter=0.2, mpicomm=ALONE)
    satellites = galaxies.is_satellite
    assert np.count_nonzero(~satellites) == pytest.approx(0.5 * count, rel=0.06)
    assert np.count_nonzero(satellites) == pytest.approx(0.5 * 9 * count, rel=0.03)
    assert np.std(galaxies.mass_proxy[~satellites]) == pytest.approx(0.2, rel=0.07)

    radius = (mass / (800 / 3 * np.pi * 0.3 * 2.775e11)) ** (1 / 3)
    radii = np.linalg.norm(galaxies.positions - 1000, axis=1) / radius
    assert not radii[~satellites].any() and 0.99 < radii.max() < 1.001
    scale = (
        1 / 3.667
    )  # the radius within which a profile of that concentration has ln 2 - 1/2 of ln(1 + c) - c / (1 + c)
    assert np.mean(radii[satellites] < scale) == pytest.approx(0.1931 / 0.7548, abs=0.015)
    assert np.std(galaxies.velocities[satellites]) == pytest.approx(np.sqrt(4.301e-9 * mass / radius), rel=0.02)


def test_a_higher_bias_is_measured_in_the_galaxies():
    halos = simulated_halos()

    def measured_bias(bias):
        galaxies = populate_halos(halos, seed=1, density=1.2e-4, bias=bias, mpicomm=ALONE)
        assert galaxies.bias == pytest.approx(bias)
        field = paint(galaxies.positions, boxsize=SIDE, nmesh=32, mpicomm=ALONE)
        return power_spectrum(field, halos.linear, kmin=0.02, kmax=0.12, dk=0.1).propagator.item()

    lower, higher = map(measured_bias, (2.1, 2.5))
    assert lower < higher and lower == pytest.approx(2.1, rel=0.2) and higher == pytest.approx(2.5, rel=0.2)


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (lambda masses: None, {}, "find their halos first"),
        (np.log10, {}, "not as logarithms"),
        (lambda masses: masses / 1e10, {}, "in Msun/h"),
        (np.copy, {"density": 0.1}, "resolves lighter halos"),
        (np.copy, {"bias": 9}, "can have a bias of .* not 9"),
        (np.copy, {"bias": 0.6}, "resolves lighter halos"),
        (np.copy, {"kind": "qso"}, "lrg, bgs, elg"),
        (np.copy, {"kind": Occupation(13, 14), "density": 1e-4}, "Leave those out"),
    ],
)
def test_what_halos_cannot_give_is_refused(change, options, words, comm):
    halos = drawn_halos(comm, 10_000)
    with pytest.raises(InputError, match=words):
        populate_halos(replace(halos, masses=change(halos.masses)), seed=0, mpicomm=comm, **options)


def test_the_commands_give_boxes_and_surveys_of_galaxies_with_their_proxy(tmp_path):
    simulated_halos().save(tmp_path / "halos.h5")
    assert call("populate", tmp_path / "halos.h5", "--density", 3e-4, "--seed", 2, "-o", tmp_path / "box.h5") == 0
    expected = populate_halos(simulated_halos(), seed=2, density=3e-4, mpicomm=ALONE)
    stored = read_catalog(tmp_path / "box.h5", mass_proxy="mass_proxy", velocities=True)
    assert stored.masses is None and stored.redshift == REDSHIFT and not stored.assumptions
    assert np.array_equal(stored.mass_proxy, expected.mass_proxy) and np.array_equal(
        stored.positions, expected.positions
    )
    assert read_catalog(tmp_path / "box.h5").masses is None

    survey = ["--zrange", 0.01, 0.03, "--randoms-factor", 1]
    assert call("mock", tmp_path / "box.h5", "--mass-proxy", "mass_proxy", *survey, "-o", tmp_path / "a") == 0
    table = Table.read(tmp_path / "a/galaxies.fits")
    assert np.array_equal(table["MASS_PROXY"], expected.mass_proxy[table["ID"]])
    assert (
        call("mock", tmp_path / "halos.h5", "--galaxies", "lrg", "--density", 2e-4, *survey, "-o", tmp_path / "b") == 0
    )
    assert len(Table.read(tmp_path / "b/galaxies.fits")) == pytest.approx(len(table) * 2 / 3, rel=0.2)
