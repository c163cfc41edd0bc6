"""Fitting weights: to fields whose best weights are known, to tracers, in redshift space and to mock surveys."""

import json
from functools import cache

import h5py
import numpy as np
import pytest
from mpi4py import MPI
from scipy.ndimage import gaussian_filter, map_coordinates
from support import call
from truth import correlation_at

import mak_mpi
from mak_mpi import InputError, calibrate, read_calibration, reconstruct
from mak_mpi.calibration.fit import fit_weights
from mak_mpi.calibration.spectra import measure_spectra
from mak_mpi.calibration.surveys import MockSettings, SurveySampler
from mak_mpi.cosmology.growth import Background
from mak_mpi.estimators.calibrated.weights import K_NODES
from mak_mpi.mesh.mesh import Mesh
from mak_mpi.parallel.collective import on_root
from mak_mpi.points import seeded
from mak_mpi.simulation.run import as_catalog

TRACERS = {"boxsize": 200, "ngrid": 40}
DUST = {"dust_points": 12000}


class KnownFeatures:
    """Stands for the features: the truth through a filter, plus a noise; and half of that noise."""

    def __init__(self, comm, leftover):
        self.mesh = Mesh(40, 40 / 1.5, comm)
        self.spacing = 1.0
        self.truth, noise, own = (self.mesh.forward(seeded.normal(0, name, self.mesh.flat_indices())) for name in "abc")
        k, mu2 = self.wavenumbers()
        self.fields = {"divergence": self.truth * self.response(k, mu2) + noise + leftover * own, "shape": noise / 2}

    @staticmethod
    def response(k, mu2):
        return np.exp(-0.05 * k**2) * (1 + 0.3 * mu2)

    def wavenumbers(self):
        mu2 = self.mesh.wavenumbers()[0] ** 2 * self.mesh.inverse_k_squared()
        return np.sqrt(self.mesh.k_squared()), mu2

    def usual_names(self):
        return list(self.fields)

    def named(self, names):
        return ((name, self.fields[name]) for name in names)


@pytest.mark.parametrize(("leftover", "tolerance"), [(0.02, 0.01), (0.3, 0.05)])
def test_the_fit_cancels_the_noise_and_undoes_the_filter(leftover, tolerance, comm):
    known = KnownFeatures(comm, leftover)
    weights = fit_weights(measure_spectra(known, known.truth, 3.0))
    inside = (K_NODES > 1.2) & (K_NODES < 2.6)
    right = 1 / KnownFeatures.response(K_NODES, np.linspace(0, 1, 5)[:, None])
    np.testing.assert_allclose(weights["divergence"][:, inside], right[:, inside], rtol=tolerance)
    np.testing.assert_allclose(weights["shape"][:, inside], -2 * right[:, inside], rtol=2 * tolerance)
    assert not weights["divergence"][:, K_NODES > 3.6].any()


def test_the_fit_fades_out_what_is_only_noise():
    known = KnownFeatures(MPI.COMM_SELF, leftover=40)
    weights = fit_weights(measure_spectra(known, known.truth, 3.0))["divergence"]
    assert np.abs(weights[:, (K_NODES > 1.5) & (K_NODES < 3)]).mean() < 0.01  # unbiased ones would be about 1


def tracers(seed, **options):
    return mak_mpi.simulate(seed=seed, subsample=0.1, tracer_bias=1.5, steps=5, **TRACERS, **options)


@cache
def for_tracers(los=None):
    return calibrate((tracers(seed) for seed in (1, 2, 3)), bias=1.5, to_redshift_space=los, **DUST)


@pytest.mark.parametrize("los", [None, "x"])
def test_tracers_beat_the_standard_method_with_the_right_amplitude(los):
    box = tracers(9, to_redshift_space=los)
    space = {"growth_rate": Background().growth_rate(1), "los": los} if los else {}
    result = reconstruct(box.positions, boxsize=200, estimator="calibrated", calibration=for_tracers(los), **space)
    assert result.settings["mass_fraction"] == pytest.approx(1 / 1.5)
    assert result.is_dust.any()
    standard = [
        mak_mpi.standard_reconstruction(box.positions, boxsize=200, nmesh=40, smoothing=radius, bias=1.5, **space).delta
        for radius in (4, 7, 10)
    ]
    best = np.max([correlation_at(field, box.linear, [0.2, 0.3]) for field in standard], axis=0)
    assert np.all(correlation_at(result.delta, box.linear, [0.2, 0.3]) > best)
    spectrum = mak_mpi.power_spectrum(result.delta, box.linear, kmin=0.05, kmax=0.25, dk=0.2)
    assert spectrum.propagator[0] == pytest.approx(1, abs=0.07)


def test_the_report_is_what_a_user_measures_on_the_last_box():
    box = tracers(3)
    report = for_tracers().report
    delta = reconstruct(box.positions, boxsize=200, estimator="calibrated", calibration=for_tracers()).delta
    spectrum = mak_mpi.power_spectrum(delta, box.linear)
    np.testing.assert_allclose(report["k"][:8], spectrum.k[:8], rtol=1e-4)
    np.testing.assert_allclose(report["correlation"][:8], spectrum.correlation[:8], atol=1e-3)
    np.testing.assert_allclose(report["amplitude"][:8], spectrum.propagator[:8], atol=1e-3)


def test_a_file_gives_the_same_field_and_a_result_remembers_it(tmp_path, capsys):
    for_tracers().save(tmp_path / "a.json")
    tracers(9).save(tmp_path / "sim.h5")
    command = ["reconstruct", tmp_path / "sim.h5", "--calibration", tmp_path / "a.json", "-o", tmp_path / "out.h5"]
    assert call(*command) == 0
    assert call(*command, "--resume") == 0
    assert "already" in capsys.readouterr().out
    assert call(*command, "--estimator", "hybrid", "--overwrite") == 2
    assert "does not apply" in capsys.readouterr().err
    (tmp_path / "a.json").unlink()
    stored = mak_mpi.read_reconstruction(tmp_path / "out.h5")
    assert stored.calibration.name == for_tracers().name
    np.testing.assert_allclose(mak_mpi.remesh(stored).delta.values, stored.delta.values, atol=1e-6)


def test_a_study_takes_a_calibration_and_its_dust(tmp_path):
    for_tracers().save(tmp_path / "a.json")
    simulation = "[simulation]\npairs = 3\nbox = 200\nngrid = 40\nsteps = 3\nsubsample = 0.1\ntracer_bias = 1.5\n"
    analysis = '[spectra]\nnmesh = 32\n[mak]\nestimators = ["zeldovich", "calibrated"]\ncalibration = "a.json"\n'
    (tmp_path / "a.toml").write_text(f"keep_files = true\n{simulation}{analysis}")
    mak_mpi.run_study(tmp_path / "a.toml", tmp_path / "out", pairs=[0])
    box = tmp_path / "out/seed-0001/wiggle"
    assert json.loads((box / "box.json").read_text())["calibration"] == for_tracers().name
    assert mak_mpi.read_reconstruction(box / "mak.h5").is_dust.any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"redshift": 1}, "redshift 0, not redshift 1"),
        ({"growth_rate": 0.5}, "real space, not redshift space"),
        ({"dust": "uniform", "mass_fraction": 0.3}, "mass fraction of 0.667, not a mass fraction of 0.3"),
        ({"dust": "smoothed", "bias": 2, "mass_fraction": 0.6}, "uniform dust, not smoothed dust"),
        ({"rows": 2000}, r"a mean spacing of 10\.\d Mpc/h, not a mean spacing of 15.9"),
    ],
)
def test_other_points_are_refused(options, message):
    positions = np.random.default_rng(0).random((options.pop("rows", 6400), 3)) * 200
    with pytest.raises(InputError, match=f"{message}.*run calibrate"):
        reconstruct(positions, boxsize=200, estimator="calibrated", calibration=for_tracers(), **options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 9}, "Upgrade"),
        ({"kind": "survey"}, "not a calibration"),
        ({"k": [0.1, 0.2]}, "differ in length"),
        ({"spacing": 0}, "damaged"),
        ({"spacing": float("nan")}, "damaged"),
        ({"weights": {"__import__('os')": [[0.0] * len(K_NODES)]}}, "a feature"),
        ({"conditions": {"spacing": "5"}}, "damaged"),
        ({"conditions": None}, "not laid out"),
    ],
)
def test_bad_files_are_refused(change, message, tmp_path):
    for_tracers().save(tmp_path / "a.json")
    (tmp_path / "a.json").write_text(json.dumps(json.loads((tmp_path / "a.json").read_text()) | change))
    with pytest.raises(InputError, match=message):
        read_calibration(tmp_path / "a.json")


def test_the_command_makes_boxes_and_agrees_with_the_function_on_one_rank(comm, common_path):
    options = ["--density", 1e-3, "--lattice", "--ngrid", 16, "--boxes", 2, "--redshift", 1, "-q"]
    assert call("calibrate", *options, "-o", common_path / "a.json") == 0
    comm.Barrier()
    report = read_calibration(common_path / "a.json").report
    assert (common_path / "a.png").stat().st_size > 1e4
    assert np.all(report["correlation"][:5] > 0.99)
    np.testing.assert_allclose(report["amplitude"][:5], 1, atol=0.02)

    def fit_alone():
        alone = calibrate(density=1e-3, lattice=True, ngrid=16, boxes=2, redshift=1, mpicomm=MPI.COMM_SELF)
        alone.save(common_path / "alone.json", mpicomm=MPI.COMM_SELF)

    on_root(comm, fit_alone)
    together, alone = (json.loads((common_path / name).read_text()) for name in ("a.json", "alone.json"))
    assert together["conditions"] == alone["conditions"]
    assert together["weights"].keys() == alone["weights"].keys()
    # Two solves differ within their tolerance, which moves the weights of the weakest features by about 0.2%.
    for name, table in alone["weights"].items():
        np.testing.assert_allclose(together["weights"][name], table, atol=0.01 * np.abs(table).max(), err_msg=name)
    for name in ("k", "modes", "linear", "correlation", "amplitude"):
        np.testing.assert_allclose(together["report"][name], alone["report"][name], rtol=1e-3, err_msg=name)


def test_the_command_takes_fields_from_other_files(tmp_path, capsys):
    for seed in (1, 2):
        box = mak_mpi.simulate(boxsize=160, ngrid=16, seed=seed, redshift=1, steps=3)
        box.save(tmp_path / f"{seed}.h5")
        np.save(tmp_path / f"{seed}.npy", box.linear.values)
    command = ["calibrate", tmp_path / "1.h5", tmp_path / "2.h5", "--overwrite", "-o"]
    fields = ["--linear", tmp_path / "1.npy", tmp_path / "2.npy"]
    assert call(*command, tmp_path / "a.json") == 0
    assert call(*command, tmp_path / "b.json", *fields, "--linear-redshift", 9) == 0
    first, second = (
        json.loads((tmp_path / name).read_text())["weights"]["divergence"] for name in ("a.json", "b.json")
    )
    np.testing.assert_allclose(first, second, atol=1e-3)
    swapped = ["--linear", tmp_path / "2.npy", tmp_path / "1.npy", "--linear-redshift", 9]
    for more, message in (
        (fields, "--linear-redshift"),
        (swapped, "its simulation's own"),
        (["--boxes", 3], "Leave it"),
    ):
        assert call(*command, tmp_path / "c.json", *more) == 2
        assert message in capsys.readouterr().err
    assert not (tmp_path / "c.json").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "nothing to fit to"),
        ({"density": 1e-3, "boxes": 1}, "at least 2"),
        ({"density": 1e-3, "lattice": True, "bias": 2}, "matter itself"),
        ({"density": 1e-1, "boxsize": 500, "ngrid": 16}, "Leave out --ngrid or --box"),
        ({"survey": {"zrange": (0.1, 0.2)}, "density": 1e-3}, "Give --bias"),
        ({"survey": {"zrange": (0.1, 0.2), "nside": 4}, "bias": 2}, "a key of the survey"),
        ({"survey": {"zrange": (0.1, 0.2)}, "bias": 2, "dust": "uniform"}, "applies to boxes"),
        ({"survey": {"density": 1e-3}, "bias": 2}, "range of redshift"),
        ({"simulations": [None] * 2, "density": 1e-3}, "density describes simulations to make"),
        ({"simulations": [None]}, "at least two"),
        ({"simulations": [np.zeros(3)] * 2}, "a Snapshot, or a pair"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        calibrate(**options)


def test_a_mock_survey_gives_the_same_spectra_on_any_ranks(comm):
    def spectra(ranks):
        box = mak_mpi.simulate(boxsize=240, ngrid=16, seed=1, steps=2, mpicomm=ranks)
        settings = MockSettings(zrange=(0.01, 0.035), cellsize=15, smoothing=20)
        sampler = SurveySampler(settings, bias=1.3, next_seed=0, tol=1e-5, fft="mpi4py-fft")
        sample = sampler.sample(as_catalog(box), box.linear, None, ranks)
        return sample.summary().spectra.products.sum(axis=0)

    ours = spectra(comm)
    alone = on_root(comm, lambda: spectra(MPI.COMM_SELF))
    norms = np.sqrt(np.outer(np.diag(alone), np.diag(alone)))
    np.testing.assert_allclose(ours / norms, alone / norms, atol=5e-3)
    assert (ours / norms)[0, -1] > 0.5  # the divergence and the truth


def test_a_survey_writes_the_linear_field_under_its_window(tmp_path):
    selection = ["--zrange", 0.02, 0.06, "--dec-range", 20, 90, "--density", 4e-4, "--randoms-factor", 10, "-q"]
    fit = ["calibrate", *selection, "--bias", 1.5, "--redshift", 0, "--box", 360, "--ngrid", 40, "--boxes", 2]
    fit += ["--galaxies", "poisson"]
    assert call(*fit, "--cellsize", 10, "-o", tmp_path / "a.json") == 0
    box = mak_mpi.simulate(boxsize=360, ngrid=40, seed=7, subsample=0.3, tracer_bias=1.5, steps=4)
    box.save(tmp_path / "sim.h5")
    assert call("mock", tmp_path / "sim.h5", *selection, "-o", tmp_path) == 0
    files = [tmp_path / "galaxies.fits", "--randoms", tmp_path / "randoms.fits", "-q"]
    options = ["--calibration", tmp_path / "a.json", "--box", 450, "--nmesh", 45, "--boxcenter", 0, 0, 90]
    assert call("survey", *files, *options, "--bias", 2.5, "-o", tmp_path / "out") == 2
    assert call("survey", *files, *options, "--bias", 1.5, "-o", tmp_path / "out") == 0
    truth = box.linear.values / box.linear.growth
    with h5py.File(tmp_path / "out/linear.h5") as file, h5py.File(tmp_path / "out/window.h5") as window:
        found = file["mesh/delta"][:]
        corner = file.attrs["offset"]
        weight = window["mesh/delta"][:]
    cell = 450 / 45
    truth_cell = 360 / 40
    nodes = (np.indices(found.shape).T * cell + corner).T / truth_cell
    expected = map_coordinates(truth, nodes, mode="grid-wrap") * weight
    found, expected = (gaussian_filter(values, 1.2) for values in (found, expected))
    assert np.vdot(found, expected) / np.linalg.norm(found) / np.linalg.norm(expected) > 0.8
    assert np.vdot(found, expected) / np.vdot(expected, expected) == pytest.approx(1, abs=0.2)
    assert np.abs(found[weight < 0.01]).mean() < 0.1 * np.abs(found[weight > 0.5]).mean()
