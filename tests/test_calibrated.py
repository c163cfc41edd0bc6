"""The calibrated estimator with its shipped weights, on simulations that no fit has seen."""

import json
from functools import cache

import h5py
import numpy as np
import pytest
from mpi4py import MPI
from support import call, my_share
from truth import correlation_at

import mak_mpi
from mak_mpi import InputError, reconstruct, remesh

ALONE = {"mpicomm": MPI.COMM_SELF}
CALIBRATED = {"estimator": "calibrated"}


@cache
def simulation(box=168, ngrid=24, **options):
    return mak_mpi.simulate(boxsize=box, ngrid=ngrid, seed=5, steps=6, **options, **ALONE)


@cache
def solved():
    return reconstruct(simulation().positions, boxsize=168, **CALIBRATED, **ALONE)


def assert_same(values, slices=...):
    """Two solves differ within their tolerance."""
    whole = solved().delta.values
    assert np.sum((values - whole[slices]) ** 2) <= values.size * (0.01 * whole.std()) ** 2


def amplitude(field, truth, low, high):
    return mak_mpi.power_spectrum(field, truth, kmin=low, kmax=high, dk=high - low).propagator[0]


@pytest.mark.parametrize(
    ("options", "sampling"),
    [
        ({}, "a whole lattice"),
        ({"box": 84, "redshift": 1.3}, "a whole lattice"),
        ({"box": 125, "ngrid": 56, "subsample": 0.09, "redshift": 0.3}, "a random sample"),
    ],
)
def test_it_is_unbiased_and_beats_the_hybrid(options, sampling):
    box = simulation(**options)
    result = reconstruct(box.positions, boxsize=box.boxsize, redshift=box.redshift, **CALIBRATED)
    assert sampling in result.calibration.name
    assert result.delta.growth == pytest.approx(box.linear.growth)
    for low, high in ((0.03, 0.2), (0.2, 0.35)):
        assert amplitude(result.delta, box.linear, low, high) == pytest.approx(1, abs=0.04)
    ours = correlation_at(result.delta, box.linear, [0.2, 0.35])
    hybrid = correlation_at(remesh(result, estimator="hybrid").delta, box.linear, [0.2, 0.35])
    assert np.all(ours > hybrid)


@pytest.mark.parametrize("nmesh", [16, 50, (36, 24, 40)])
def test_the_modes_do_not_depend_on_the_mesh(nmesh):
    spectrum = mak_mpi.power_spectrum(remesh(solved(), nmesh=nmesh).delta, solved().delta, kmax=0.25)
    np.testing.assert_allclose([spectrum.correlation, spectrum.propagator], 1, atol=1e-5)


def test_it_fades_where_a_lattice_has_no_modes():
    spectrum = mak_mpi.power_spectrum(solved().delta)
    assert spectrum.power[spectrum.k > 1.3 * np.pi / 7].max() < 1e-8 * spectrum.power.max()


def test_ranks_agree(comm):
    result = reconstruct(my_share(simulation().positions, comm), boxsize=168, mpicomm=comm, **CALIBRATED)
    assert_same(result.delta.values, result.delta.slices)
    assert result.calibration.name == solved().calibration.name


def test_the_field_turns_with_the_points():
    turned = reconstruct(np.roll(simulation().positions, 1, axis=1), boxsize=168, **CALIBRATED).delta.values
    assert_same(turned.transpose(1, 2, 0))


def test_a_result_keeps_its_weights(tmp_path, capsys):
    simulation().save(tmp_path / "sim.h5")
    assert call("reconstruct", tmp_path / "sim.h5", "--estimator", "calibrated", "-o", tmp_path / "a.h5") == 0
    stored = mak_mpi.read_reconstruction(tmp_path / "a.h5")
    assert stored.calibration.name == solved().calibration.name
    assert stored.calibration.name in capsys.readouterr().out
    with h5py.File(tmp_path / "a.h5") as file:
        assert "divergence" in json.loads(file.attrs["calibration"])["weights"]
    assert remesh(stored, estimator="2lpt").calibration is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"boxsize": 1000}, "spacings of 2 to 12 Mpc/h, not 41.7"),
        ({"boxsize": 24}, "spacings of 2 to 12 Mpc/h, not 1"),
        ({"redshift": 3}, "redshifts 0 to 2, not 3"),
        ({"growth_rate": 0.5}, "real space, not redshift space"),
        ({"dust": "uniform", "mass_fraction": 0.5}, "no dust, not uniform dust"),
        ({"masses": np.linspace(1, 2, 24**3)}, "equal masses, not unequal masses"),
        ({"redshift": 2}, r"cluster (1\.9|2\.\d)\d* times as strongly.*Check --redshift"),
    ],
)
def test_what_the_weights_are_not_for_is_refused_before_the_solve(options, message, comm, monkeypatch):
    monkeypatch.delattr("mak_mpi.box.stages.Problem")
    options = {"boxsize": 168} | options
    if "masses" in options:
        options["masses"] = my_share(options["masses"], comm)
    positions = my_share(simulation().positions, comm) * options["boxsize"] / 168
    with pytest.raises(InputError, match=f"{message}.*calibrate command"):
        reconstruct(positions, mpicomm=comm, **CALIBRATED, **options)


def test_galaxies_are_told_from_matter():
    galaxies = simulation(box=200, ngrid=48, subsample=0.08, tracer_bias=2)
    with pytest.raises(InputError, match=r"times as strongly.*calibrate command"):
        reconstruct(galaxies.positions, boxsize=200, **CALIBRATED)


def test_masses_that_are_all_alike_count_as_equal():
    again = reconstruct(simulation().positions, boxsize=168, masses=np.full(24**3, 3e13), **CALIBRATED)
    assert_same(again.delta.values)
