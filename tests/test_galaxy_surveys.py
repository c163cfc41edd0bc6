"""A survey's linear field from the shipped weights, with a mass proxy, several tracers and an estimated bias."""

import json
from functools import cache

import numpy as np
import pytest
from astropy.table import Table
from galaxy_boxes import GROWTH_RATE, REDSHIFT, SIDE, simulated_halos
from mpi4py import MPI
from support import call, my_share

import mak_mpi
from mak_mpi import InputError, IterativeFFTReconstruction, MAKReconstruction
from mak_mpi.cosmology.distances import Distances
from mak_mpi.cosmology.growth import Background
from mak_mpi.mesh.field import Field, mesh_of, modes_on
from mak_mpi.points.sky import to_sky
from mak_mpi.survey.recon.sketch import Sketch

ALONE = MPI.COMM_SELF
BIAS = 1.9
CORNER = np.array([1200.0, -100.0, -100.0])  # of the simulation's box, which so lies at the redshift 0.5
BOX = {"boxsize": SIDE, "boxcenter": CORNER + SIDE / 2, "nmesh": 32}
SHIPPED = {"estimator": "calibrated", "redshift": REDSHIFT}


def is_observed(positions, rng):
    """A ball whose density falls threefold from its near side to its far one."""
    from_centre = positions - BOX["boxcenter"]
    chance = np.minimum(1, np.exp(-(from_centre[:, 0] + 20) / 100))
    return (np.linalg.norm(from_centre, axis=1) < 92) & (rng.random(len(positions)) < chance)


@cache
def survey():
    """The galaxies, their proxy and the randoms."""
    galaxies = mak_mpi.populate_halos(simulated_halos(), seed=3, density=4.5e-4, proxy_scatter=0.1, mpicomm=ALONE)
    rng = np.random.default_rng(0)
    positions = CORNER + galaxies.positions + galaxies.velocities * [0.01136, 0, 0]
    randoms = CORNER + rng.random((100_000, 3)) * SIDE
    is_seen = is_observed(positions, rng)
    return positions[is_seen], galaxies.mass_proxy[is_seen], randoms[is_observed(randoms, rng)]


def reconstructed(tracers, bias=BIAS, method=MAKReconstruction, comm=ALONE, **run):
    """`tracers` gives the arguments of `assign_data` and the randoms, by name."""
    reconstruction = method(f=GROWTH_RATE, bias=bias, check_catalogs=False, mpicomm=comm, **BOX)
    for name, (positions, weights, randoms, *proxy) in tracers.items():
        own = [my_share(rows, comm) for rows in (positions, weights, *proxy)]
        reconstruction.assign_data(*own[:2], tracer=name, mass_proxy=own[2] if proxy else None)
        reconstruction.assign_randoms(my_share(randoms, comm), tracer=name)
    reconstruction.set_density_contrast(smoothing_radius=10)
    reconstruction.run(**run)
    return reconstruction


def tracer_of(rows=slice(None), weight=1.0):
    positions, _, randoms = survey()
    return positions[rows], np.full(len(positions[rows]), weight), randoms


def against_truth(reconstruction):
    mesh = mesh_of(reconstruction.linear)
    linear = simulated_halos().linear
    truth = mesh.backward(modes_on(mesh, linear)) / linear.growth * reconstruction.window.values
    return mak_mpi.power_spectrum(reconstruction.linear, Field(mesh, truth), kmin=0.05, kmax=0.25, dk=0.2)


def test_the_field_follows_the_linear_one_with_its_amplitude():
    spectrum = against_truth(reconstructed({None: tracer_of()}, **SHIPPED))
    assert spectrum.propagator.item() == pytest.approx(1, abs=0.2) and spectrum.correlation.item() > 0.6


def test_two_halves_as_two_tracers_give_the_whole_whatever_their_weights():
    halves = {"even": tracer_of(slice(0, None, 2), 7.0), "odd": tracer_of(slice(1, None, 2), 0.01)}
    positions = survey()[0]
    for method in (IterativeFFTReconstruction, MAKReconstruction):
        whole = reconstructed({None: tracer_of()}, method=method).read_shifts(positions)
        joined = reconstructed(halves, dict.fromkeys(halves, BIAS), method).read_shifts(positions)
        assert np.std(joined - whole) < 0.04 * np.std(whole)  # twice the randoms move the edge that ran_min sets
    both = against_truth(reconstructed(halves, dict.fromkeys(halves, BIAS), **SHIPPED))
    assert both.correlation > against_truth(reconstructed({None: halves["odd"]}, **SHIPPED)).correlation + 0.03


def test_each_tracer_has_its_own_bias_where_it_is_alone():
    positions, weights, randoms = tracer_of()
    sides = {"left": lambda rows: rows[:, 1] < -30, "right": lambda rows: rows[:, 1] > 30}
    tracers = {
        name: (positions[on(positions)], weights[on(positions)], randoms[on(randoms)]) for name, on in sides.items()
    }

    def spread(bias, side):
        shifts = reconstructed(tracers, bias, IterativeFFTReconstruction).read_shifts(tracers[side][0], "disp")
        return shifts.std(axis=0)[2]

    equal = {"left": 2.0, "right": 2.0}
    unequal = {"left": 2.0, "right": 4.0}
    assert spread(unequal, "left") == pytest.approx(spread(equal, "left"), rel=0.1)
    assert spread(unequal, "right") == pytest.approx(0.55 * spread(equal, "right"), rel=0.15)


def test_the_field_of_two_tracers_with_a_proxy_is_the_same_on_any_ranks(comm, monkeypatch):
    monkeypatch.setattr("mak_mpi.estimators.mass_proxy.SIGNIFICANT_ERRORS", 0)  # these galaxies are few
    positions, proxy, randoms = comm.bcast(survey() if comm.rank == 0 else None)
    weights = np.ones(len(proxy))
    tracers = {
        "a": (positions[100:], weights[100:], randoms, proxy[100:]),
        "b": (positions[:100], weights[:100], randoms),
    }
    options = {"bias": {"a": BIAS, "b": 1.5}, "tol": 1e-5, **SHIPPED}
    together = reconstructed(tracers, comm=comm, **options)
    whole = together.linear.gather()
    assert together.statistics["proxy_strength"] > 0.03
    if comm.rank == 0:
        np.testing.assert_allclose(whole, reconstructed(tracers, **options).linear.values, atol=0.02)


@pytest.mark.parametrize(
    ("tracer", "options", "words"),
    [
        (None, {"estimator": "calibrated"}, "Give redshift"),
        (None, {"redshift": 0.5}, "only the shipped weights"),
        (None, {"estimator": "2lpt"}, "Choose one of calibrated"),
        (None, {**SHIPPED, "redshift": 2.5}, "redshifts 0 to 1.2"),
        (None, {**SHIPPED, "dust_spacing": 40}, "Leave out --dust-spacing"),
        ("lrg", {}, "dictionary"),
        ("lrg", {"bias": {"elg": 1.2}}, "have a bias: elg"),
        ("lrg", {"bias": {"elg": 1.2, "lrg": 2.0}}, "no galaxies of the tracer 'elg'"),
    ],
)
def test_mistakes_are_named(tracer, options, words):
    with pytest.raises(InputError, match=words):
        reconstructed({tracer: tracer_of()}, **options)


def test_the_standard_method_refuses_a_proxy():
    with pytest.raises(InputError, match="Use MAKReconstruction"):
        reconstructed({None: (*tracer_of(), survey()[1])}, method=IterativeFFTReconstruction)


def write_catalog(path, positions, **others):
    ra, dec, distance = to_sky(positions)
    Table({"RA": ra, "DEC": dec, "Z": Distances.flat(Background()).redshift(distance), **others}).write(path)
    return path


@pytest.fixture
def job(tmp_path):
    positions, proxy, randoms = survey()
    galaxies = write_catalog(tmp_path / "g.fits", positions, MSTAR=proxy)
    return ["survey", galaxies, "--randoms", write_catalog(tmp_path / "r.fits", randoms), "--angle-unit", "deg"]


def test_the_catalogue_of_the_field_has_the_spectrum_of_its_mesh(job, tmp_path, capsys):
    job += ["--bias", BIAS, "--estimator", "calibrated", "--mass-proxy", "mstar", "-o", tmp_path / "out"]
    assert call(*job) == 0
    assert call(*job, "--resume") == 0 and "already" in capsys.readouterr().out
    bins = ["--kmin", 0.05, "--kmax", 0.25, "--dk", 0.1]
    assert call("multipoles", tmp_path / "out", "--linear", *bins, "-o", tmp_path / "p.txt") == 0
    linear, window = (mak_mpi.read_field(tmp_path / "out" / name) for name in ("linear.h5", "window.h5"))
    of_mesh = mak_mpi.power_spectrum(linear, kmin=0.05, kmax=0.25, dk=0.1).power / np.mean(window.values**2)
    np.testing.assert_allclose(mak_mpi.read_power_spectrum(tmp_path / "p.txt").power, of_mesh, rtol=0.04)
    table = Table.read(tmp_path / "out/linear_at_randoms.fits")
    assert len(table) == len(survey()[2]) and np.allclose(table["WEIGHT_DATA"], table["WEIGHT"] * (1 + table["DELTA"]))


def test_the_command_takes_a_table_of_the_bias_and_another_tracer(job, tmp_path, capsys):
    positions, _, randoms = survey()
    (tmp_path / "bias.txt").write_text("0.4 1.5\n0.6 2.5\n")
    other = [
        write_catalog(tmp_path / "g2.fits", positions[::2] + 1),
        1.4,
        write_catalog(tmp_path / "r2.fits", randoms + 1),
    ]
    job += ["--method", "standard", "--bias", tmp_path / "bias.txt", "--tracer", *other]
    assert call(*job, "-o", tmp_path / "out") == 0
    record = json.loads((tmp_path / "out/survey.json").read_text())
    assert record["bias"] == pytest.approx(1.95, abs=0.1) and record["other_tracers"][0]["bias"] == 1.4
    assert len(Table.read(tmp_path / "out/r2.fits")) == len(randoms)
    assert call("multipoles", tmp_path / "out", "-o", tmp_path / "first.txt") == 0
    by_name = [tmp_path / "out/g2.fits", "--randoms", other[2], "--shifted-randoms", tmp_path / "out/r2.fits"]
    assert call("multipoles", *by_name, "--angle-unit", "deg", "-o", tmp_path / "second.txt") == 0

    (tmp_path / "bias.txt").write_text("0.1 1.5\n0.3 2.5\n")
    assert call(*job, "-o", tmp_path / "short") == 2 and "Extend the table" in capsys.readouterr().err
    assert call(*job[:-1], "-o", tmp_path / "short") == 2 and "their randoms" in capsys.readouterr().err


def test_a_bias_that_is_not_given_is_estimated_aloud_or_refused(job, tmp_path, capsys):
    assert call(*job, "--method", "standard", "-o", tmp_path / "out") == 0
    assert "estimated from the galaxies' clustering" in capsys.readouterr().out
    assert json.loads((tmp_path / "out/survey.json").read_text())["bias"] == pytest.approx(BIAS, rel=0.25)
    rng = np.random.default_rng(5)
    unclustered = CORNER + rng.random((4000, 3)) * SIDE
    job[1] = write_catalog(tmp_path / "flat.fits", unclustered[is_observed(unclustered, rng)])
    assert (
        call(*job, "--method", "standard", "-o", tmp_path / "no") == 2
        and "Give it with --bias" in capsys.readouterr().err
    )


def test_a_bias_that_the_clustering_contradicts_gives_a_warning(job, tmp_path, capsys):
    assert call(*job, "--estimator", "calibrated", "--bias", 1.05, "-o", tmp_path / "out") == 0
    assert "clustering suggests a bias of" in capsys.readouterr().err


def test_voxels_that_would_inflate_the_field_are_refused(job, tmp_path, capsys):
    job += ["--estimator", "calibrated", "--bias", BIAS, "--cellsize", 19, "--smoothing", 20]
    assert call(*job, "-o", tmp_path / "out") == 2 and "Give a --cellsize of about" in capsys.readouterr().err


def test_a_bias_with_a_comma_is_named(job, tmp_path, capsys):
    assert call(*job, "--bias", "1,9", "-o", tmp_path / "out") == 2
    assert "neither a number nor a file" in capsys.readouterr().err


def test_the_classes_check_the_bias_too():
    positions, _, randoms = survey()
    with pytest.warns(mak_mpi.InputWarning, match="clustering suggests a bias of"):
        MAKReconstruction(
            GROWTH_RATE, 1.05, data_positions=positions, randoms_positions=randoms, mpicomm=ALONE, **BOX, **SHIPPED
        )


def test_galaxies_in_two_tracers_are_refused(comm):
    positions, _, randoms = comm.bcast(survey() if comm.rank == 0 else None)
    parts = {"a": positions[:700], "b": 1.0002 * positions[500:900][::-1]}
    tracers = {name: (rows, np.ones(len(rows)), randoms) for name, rows in parts.items()}
    with pytest.raises(InputError, match=r"a and b have galaxies in common, about (49|50)%"):
        reconstructed(tracers, dict.fromkeys(parts, BIAS), IterativeFFTReconstruction, comm)


def test_a_sketch_finds_the_shared_points_of_large_catalogues():
    points = np.random.default_rng(0).uniform(-500, 500, (200_000, 3))
    large = Sketch().with_points(points[:50_000]).with_points(points[50_000:160_000])
    assert large.shared_with(Sketch().with_points(points[150_000:])) == pytest.approx(0.2, abs=0.05)
    assert large.shared_with(Sketch().with_points(points[160_000:])) == 0


def test_a_bad_proxy_is_named_by_its_tracer():
    odd = tracer_of(slice(1, None, 2))
    tracers = {"even": tracer_of(slice(0, None, 2)), "odd": (*odd, odd[1])}
    with pytest.raises(InputError, match="in the tracer odd, the mass proxy is the same"):
        reconstructed(tracers, dict.fromkeys(tracers, BIAS))


def test_another_tracer_may_lack_the_proxy_and_have_the_same_file_names(tmp_path, capsys):
    """Its randoms' weights have another unit too, which must not let them outweigh the first's in the catalogue."""
    positions, proxy, randoms = survey()
    for name in "ab":
        (tmp_path / name).mkdir()
    job = ["survey", write_catalog(tmp_path / "a/g.fits", positions[::2], MSTAR=proxy[::2])]
    job += ["--randoms", write_catalog(tmp_path / "a/r.fits", randoms[::2])]
    job += ["--tracer", write_catalog(tmp_path / "b/g.fits", positions[1::2]), BIAS]
    job += [write_catalog(tmp_path / "b/r.fits", randoms[1::2], WEIGHT=np.full(len(randoms[1::2]), 1000.0))]
    job += ["--angle-unit", "deg", "--bias", BIAS, "--estimator", "calibrated", "--mass-proxy", "mstar"]
    assert call(*job, "-o", tmp_path / "out") == 0
    assert "gets no mass proxy" in capsys.readouterr().err
    assert len(Table.read(tmp_path / "out/tracer2_g.fits")) == len(positions[1::2])
    first, second = np.array_split(Table.read(tmp_path / "out/linear_at_randoms.fits")["WEIGHT"], 2)
    assert first.sum() == pytest.approx(second.sum(), rel=0.05)

    shifted = [tmp_path / "out/tracer2_g.fits", "--randoms", tmp_path / "b/r.fits", "--angle-unit", "deg"]
    assert call("multipoles", *shifted, "-o", tmp_path / "p.txt") == 2
    assert "no --shifted-randoms" in capsys.readouterr().err
    assert call("multipoles", *shifted, "--shifted-randoms", tmp_path / "out/r.fits", "-o", tmp_path / "p.txt") == 2
    assert "tracer 2" in capsys.readouterr().err
    shifted += ["--shifted-randoms", tmp_path / "out/tracer2_r.fits"]
    assert call("multipoles", *shifted, "--zrange", 0.45, 0.52, "-o", tmp_path / "p.txt") == 0
    assert call("multipoles", tmp_path / "out", "--tracer", 2, "--zrange", 0.45, 0.52, "-o", tmp_path / "q.txt") == 0
    assert (tmp_path / "p.txt").read_text() == (tmp_path / "q.txt").read_text()
