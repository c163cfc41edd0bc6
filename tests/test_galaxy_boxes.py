"""The shipped weights for galaxies in a periodic box, and the forecast that scores them."""

import re
from functools import cache

import numpy as np
import pytest
from astropy.table import Table
from galaxy_boxes import GROWTH_RATE, REDSHIFT, SIDE, simulated_halos
from mpi4py import MPI
from support import call, gather_rows, my_share

import mak_mpi
from mak_mpi import InputError, InputWarning, LinearSpectrum, power_spectrum, reconstruct
from mak_mpi.bao.forecast import forecast_errors
from mak_mpi.mesh.field import Field
from mak_mpi.mesh.mesh import Mesh
from mak_mpi.points import seeded

ALONE = MPI.COMM_SELF
BIAS = 1.9
SHIPPED = {"boxsize": SIDE, "redshift": REDSHIFT, "bias": BIAS, "estimator": "calibrated", "nmesh": 32}


@cache
def galaxies():
    return mak_mpi.populate_halos(simulated_halos(), seed=3, density=4.5e-4, proxy_scatter=0.1, mpicomm=ALONE)


def seen(growth_rate):
    return galaxies().positions + galaxies().velocities * [0, 0, 0.01136 * bool(growth_rate)]


def error_of(field):
    return forecast_errors(field, simulated_halos().linear, "z").alpha_iso


@pytest.mark.parametrize("growth_rate", [0.0, GROWTH_RATE])
def test_the_field_has_the_right_amplitude_and_beats_the_standard_method(growth_rate):
    field = reconstruct(seen(growth_rate), growth_rate=growth_rate, mpicomm=ALONE, **SHIPPED).delta
    spectrum = power_spectrum(field, simulated_halos().linear, kmin=0.05, kmax=0.25, dk=0.1)
    assert np.allclose(spectrum.propagator, 1, atol=0.15)
    options = {"boxsize": SIDE, "nmesh": 32, "bias": BIAS, "growth_rate": growth_rate, "mpicomm": ALONE}
    standard = mak_mpi.standard_reconstruction(seen(growth_rate), smoothing=15, **options).delta
    assert error_of(field) < 0.87 * error_of(standard)


def test_a_proxy_helps_and_a_useless_one_changes_nothing():
    options = {"growth_rate": GROWTH_RATE, "mpicomm": ALONE, **SHIPPED}
    plain = reconstruct(seen(GROWTH_RATE), **options).delta
    assert error_of(reconstruct(seen(GROWTH_RATE), mass_proxy=galaxies().mass_proxy, **options).delta) < error_of(plain)
    with pytest.warns(InputWarning, match="left out"):
        useless = reconstruct(seen(GROWTH_RATE), mass_proxy=np.cos(galaxies().ids ** 2), **options)
    assert useless.proxy_score is None and np.array_equal(useless.delta.values, plain.values)


def test_a_result_with_a_proxy_is_the_same_on_any_ranks_and_can_be_remeshed(comm, common_path):
    positions, proxy = comm.bcast((seen(0), galaxies().mass_proxy) if comm.rank == 0 else None)
    proxy = np.ma.masked_array(10**proxy, np.arange(len(proxy)) % 9 == 0)
    options = {**SHIPPED, "tol": 1e-5}
    result = reconstruct(my_share(positions, comm), mass_proxy=my_share(proxy, comm), mpicomm=comm, **options)
    on_root = reconstruct(positions, mass_proxy=np.log(proxy.filled(np.nan)), mpicomm=comm, mpiroot=0, **options)
    scores = gather_rows(result.proxy_score[~result.is_dust], comm)
    assert np.array_equal(np.isnan(scores), proxy.mask)
    assert np.array_equal(scores, gather_rows(on_root.proxy_score[~on_root.is_dust], comm), equal_nan=True)

    result.save(common_path / "result.h5")
    again = mak_mpi.remesh(common_path / "result.h5", mpicomm=comm)
    assert "with a mass proxy" in again.calibration.name
    np.testing.assert_allclose(again.delta.values, result.delta.values, atol=2e-3)
    np.testing.assert_allclose(on_root.delta.values, result.delta.values, atol=2e-3)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"redshift": 2.0}, "redshifts 0 to 1.2.*calibrate"),
        ({"bias": 5.0}, "biases that halos reach.*calibrate"),
        ({"boxsize": 2 * SIDE, "check_box": False}, "densities of.*calibrate"),
        ({"growth_rate": 0.3}, "growth rate near 0.76"),
        ({"mass_fraction": 0.2}, "their own dust"),
        ({"masses": True}, "--mass-proxy"),
        ({"masses": True, "mass_proxy": True}, "Leave out one"),
        ({"bias": None}, "give their --bias"),
    ],
)
def test_what_the_weights_do_not_suit_is_refused(changes, words):
    changes = {name: galaxies().halo_masses if value is True else value for name, value in changes.items()}
    with pytest.raises(InputError, match=words):
        reconstruct(seen(0), mpicomm=ALONE, **(SHIPPED | changes))


def test_the_commands_take_a_proxy_s_column_and_print_the_forecast(tmp_path, capsys):
    simulated_halos().save(tmp_path / "halos.h5")
    x, y, z = seen(0).T
    stars = np.ma.masked_array(10 ** galaxies().mass_proxy, x < 10)
    Table({"x": x, "y": y, "z": z, "mstar": stars, "weight": 1 + x}).write(tmp_path / "galaxies.fits")
    job = ["reconstruct", tmp_path / "galaxies.fits", "--box", SIDE, "--redshift", REDSHIFT, "--bias", BIAS]
    job += ["--estimator", "calibrated", "-o", tmp_path / "out.h5"]
    assert call(*job, "--mass-proxy", "mstr") == 2 and "Did you mean mstar" in capsys.readouterr().err
    assert call(*job, "--mass-proxy", "mstar") == 0
    assert call(*job, "--mass-proxy", "mstar", "--resume") == 0 and "already" in capsys.readouterr().out
    result = mak_mpi.read_reconstruction(tmp_path / "out.h5")
    assert np.array_equal(np.isnan(result.proxy_score[: len(x)]), x < 10)

    assert call("power", tmp_path / "out.h5", "--cross", tmp_path / "halos.h5", "-o", tmp_path / "p.txt") == 0
    printed = re.search(r"alpha_iso ([\d.]+)%", capsys.readouterr().out)
    assert float(printed[1]) == pytest.approx(100 * error_of(result.delta), abs=1e-3)


def test_the_forecast_is_the_fisher_integral_and_goes_as_one_over_r_squared(comm):
    mesh = Mesh(48, 360.0, comm)
    linear, noise = (seeded.normal(0, name, mesh.flat_indices()) for name in "ab")
    perfect = forecast_errors(Field(mesh, 3 * linear), Field(mesh, linear), "z")
    noisy = forecast_errors(Field(mesh, linear + noise), Field(mesh, linear), "z")

    k = np.linspace(0.01, 0.41, 2000)
    spectrum = LinearSpectrum.planck15()
    slope = np.gradient(np.log(spectrum(k) / spectrum.without_wiggles()(k)), np.log(k))
    information = 1e9 / (4 * np.pi**2) * np.sum(k**2 * slope**2) * (k[1] - k[0])
    assert perfect.alpha_iso == pytest.approx(information**-0.5, rel=0.03)
    assert perfect.alpha_ap == pytest.approx(perfect.alpha_iso * np.sqrt(45 / 4), rel=0.03)
    assert noisy.alpha_iso == pytest.approx(2 * perfect.alpha_iso, rel=0.05)


@pytest.mark.filterwarnings("error:.*drawn from the particles")
def test_calibrate_places_galaxies_in_halos_unless_it_cannot(monkeypatch):
    monkeypatch.setattr("mak_mpi.calibration.halo_simulations.FEWEST_GALAXIES", 500)
    sample = {"density": 2e-4, "bias": 2.6, "redshift": REDSHIFT, "boxes": 2, "mpicomm": ALONE}
    with pytest.warns(InputWarning, match="too high an amplitude.*particles at most"):
        mak_mpi.calibrate(boxsize=350, ngrid=32, **(sample | {"bias": 1.2}))
    with pytest.raises(InputError, match="can have a bias of"):
        mak_mpi.calibrate(galaxies="lrg", **(sample | {"bias": 6}))
    with pytest.raises(InputError, match="a --box of at least"):
        mak_mpi.calibrate(galaxies="lrg", boxsize=100, **sample)
    calibration = mak_mpi.calibrate(ngrid=72, **sample)
    points = mak_mpi.populate_halos(simulated_halos(), seed=1, density=2e-4, mpicomm=ALONE).positions
    field = reconstruct(points, boxsize=SIDE, redshift=REDSHIFT, calibration=calibration, mpicomm=ALONE).delta
    assert np.allclose(
        power_spectrum(field, simulated_halos().linear, kmin=0.05, kmax=0.2, dk=0.15).propagator, 1, atol=0.2
    )


def test_a_bias_that_is_a_quarter_too_low_gives_a_warning():
    with pytest.warns(UserWarning, match="times as strongly as their bias"):
        reconstruct(seen(0), mpicomm=ALONE, **(SHIPPED | {"bias": 0.75 * BIAS}))


def test_a_study_of_galaxies_asks_for_their_bias_before_it_simulates(tmp_path, capsys):
    simulation = 'format_version = 1\n[simulation]\npairs = 3\nbox = 100\nngrid = 64\ngalaxies = "lrg"\n'
    (tmp_path / "s.toml").write_text(simulation + '[spectra]\nnmesh = 32\n[mak]\nestimators = ["calibrated"]\n')
    assert call("study", tmp_path / "s.toml", "-o", tmp_path / "out") == 2
    assert "Add bias to [mak]" in capsys.readouterr().err
