"""What `calibrate` refuses: linear fields that are not their catalogues', weights that fail, and oversized jobs."""

import re
import shutil
import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from mpi4py import MPI
from scipy.ndimage import fourier_shift
from support import call

import mak_mpi
from mak_mpi import InputError, InputWarning, calibrate
from mak_mpi.calibration.field_checks import Expectation, require_own_field
from mak_mpi.calibration.sample import TrainingSample
from mak_mpi.calibration.surveys import MockSettings, SurveySampler
from mak_mpi.cosmology.growth import Background
from mak_mpi.parallel.collective import on_root
from mak_mpi.simulation.run import as_catalog

ALONE = MPI.COMM_SELF
BOX = {"boxsize": 120, "ngrid": 16, "redshift": 0.5}
GROWTH_RATE = Background().growth_rate(1 / 1.5)
SURVEY = ["--zrange", 0.005, 0.02, "--bias", 1]


@cache
def simulation(seed=1, **options):
    return mak_mpi.simulate(seed=seed, steps=3, mpicomm=ALONE, **BOX | options)


def with_field(box, values):
    return as_catalog(box), replace(box.linear, values=np.ascontiguousarray(values))


def moved_by_voxels(values, shift):
    return np.fft.ifftn(fourier_shift(np.fft.fftn(values), shift)).real


@pytest.fixture
def no_solve(monkeypatch):
    monkeypatch.delattr("mak_mpi.calibration.boxes.run_job")
    monkeypatch.delattr("mak_mpi.calibration.surveys.reconstruct_mock")


def expect_refusal(comm, capsys, message, *command):
    assert call(*command) == 2
    errors = capsys.readouterr().err
    assert comm.rank > 0 or re.search(message, errors), errors


WRONG_FIELDS = {
    "swapped": (lambda values: simulation(2).linear.values, 9, "only r = .* in the order of the simulations"),
    "transposed": (np.transpose, 9, r"once it is transposed to the axes \(2, 1, 0\)\."),
    "shifted": (lambda values: np.roll(values, 8, (0, 1, 2)), 9, r"once it is moved by about \(60, 60, 60\) Mpc/h"),
    "negated": (np.negative, 9, "opposite sign"),
    "another redshift": (np.copy, 0, r"0\.1\d times the amplitude of Planck.*--linear-redshift"),
    "zero": (np.zeros_like, 9, "uniform"),
}


@pytest.mark.parametrize("kind", [[], SURVEY], ids=["box", "survey"])
@pytest.mark.parametrize("way", WRONG_FIELDS)
def test_the_command_refuses_a_wrong_field_before_any_solve(way, kind, comm, common_path, capsys, no_solve):
    spoil, redshift, message = WRONG_FIELDS[way]
    files = [common_path / name for name in ("1.h5", "1.npy")]

    def write():
        simulation().save(files[0])
        np.save(files[1], spoil(simulation().linear.values))

    on_root(comm, write)
    inputs = [files[0], files[0], "--linear", files[1], files[1], "--linear-redshift", redshift]
    output = common_path / "weights.json"
    expect_refusal(comm, capsys, rf"simulation 1 \(.*1\.h5\): .*{message}", "calibrate", *inputs, *kind, "-o", output)
    assert not output.exists()


def evolved(values):
    box = simulation()
    return mak_mpi.paint(box.positions, boxsize=120, nmesh=16, mpicomm=ALONE).values * box.linear.growth


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda values: np.roll(values[:, ::-1], 1, axis=1), r"once it is mirrored along y\."),
        (lambda values: values.transpose(1, 2, 0), r"transposed to the axes \(2, 0, 1\)\."),
        (lambda values: moved_by_voxels(values, -0.5), r"or \(0\.5, 0\.5, 0\.5\) voxels, beyond"),
        (lambda values: values * 1.3, r"a bias of 0\.[78]"),  # scaled to z = 0, and said to be at z = 0.5
        (lambda values: values / 1.5, r"a bias of 1\.5"),
        (lambda values: values * 1e6, "--linear-redshift"),
        (evolved, "skewness"),
        (lambda values: np.where(values > 0.2, np.nan, values), "not finite"),
    ],
)
def test_relatives_of_those_are_refused_from_python(spoil, message, no_solve):
    wrong = with_field(simulation(), spoil(simulation().linear.values))
    with pytest.raises(InputError, match=message):
        calibrate([wrong, simulation(2)])


def test_a_wrong_field_is_found_among_right_ones():
    with pytest.raises(InputError, match=r"simulation 2: .*opposite sign"):
        calibrate([simulation(), with_field(simulation(2), -simulation(2).linear.values), simulation(3)])


@pytest.mark.parametrize(
    ("axis", "options", "message"),
    [
        ("y", {}, "in redshift space along y.*--growth-rate and --los y"),
        ("y", {"to_redshift_space": "y"}, "in redshift space along y.*without --to-redshift-space"),
        ("y", {"growth_rate": GROWTH_RATE}, "the line of sight is z. Give --los y"),
        ("y", {"survey": {"zrange": (0.005, 0.02)}, "bias": 1}, "Give points in real space"),
        (None, {"growth_rate": GROWTH_RATE}, "not stretched along it. Give --to-redshift-space z"),
        (None, {"growth_rate": 0, "to_redshift_space": "z"}, "contradicts"),
    ],
)
def test_points_in_another_space_than_is_said_are_refused(axis, options, message, no_solve):
    with pytest.raises(InputError, match=message):
        calibrate([simulation(to_redshift_space=axis)] * 2, **options)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"boxsize": 30, "redshift": 0}, Expectation()),
        ({"boxsize": 500, "redshift": 2}, Expectation()),
        ({"boxsize": (240, 120, 60), "ngrid": (32, 16, 8)}, Expectation()),
        ({"boxsize": 200, "ngrid": 20, "subsample": 0.06, "redshift": 0}, Expectation()),
        ({"ngrid": 24, "subsample": 0.05, "tracer_bias": 2}, Expectation(bias=2)),
        ({"ngrid": 24, "subsample": 0.05, "tracer_bias": 2}, Expectation(are_tracers=True)),
        ({"to_redshift_space": "x"}, Expectation(growth_rate=GROWTH_RATE, los="x")),
    ],
)
def test_right_fields_pass_without_a_word(options, expected):
    for seed in (1, 2, 3):
        box = simulation(seed, **options)
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            require_own_field(as_catalog(box), box.linear, expected, "a box", ALONE)


def test_another_cosmology_passes_and_the_bias_is_measured_on_any_ranks(comm):
    planck = mak_mpi.LinearSpectrum.planck15()
    weak = mak_mpi.LinearSpectrum(planck.k, 0.7**2 * planck.power)
    box = mak_mpi.simulate(seed=1, steps=3, spectrum=weak, mpicomm=comm, **BOX)
    agreement = require_own_field(as_catalog(box), box.linear, Expectation(), "a box", comm)
    assert agreement.strength.value == pytest.approx(0.7, abs=0.05)
    assert agreement.bias.value == pytest.approx(1, abs=0.05)
    assert agreement.correlation.value > 0.99


def test_a_bias_that_was_misstated_spoils_no_weights_and_only_warns():
    box = simulation()
    with pytest.warns(InputWarning, match=r"a bias of (1|0\.9\d) against its linear field, where 2 is expected"):
        require_own_field(as_catalog(box), box.linear, Expectation(bias=2), "a box", ALONE)


def test_the_mean_of_a_field_stays_out_of_a_survey():
    def truth(points, linear):
        sampler = SurveySampler(MockSettings(zrange=(0.005, 0.015), cellsize=15), 1, 0, 1e-2, "mpi4py-fft")
        return sampler.sample(points, linear, None, ALONE).truth

    values = simulation().linear.values
    np.testing.assert_allclose(
        truth(*with_field(simulation(), 1 + values)), truth(*with_field(simulation(), values)), atol=1e-6
    )


@pytest.mark.parametrize(
    ("spoil", "message"),
    [(lambda truth: truth / 2, r"give (1\.9|2\.\d)\d* times the linear field"), (np.conj, "r = .* at best")],
)
def test_weights_that_fail_on_the_box_left_out_are_not_written(spoil, message, comm, common_path, capsys, monkeypatch):
    report_on = TrainingSample.report_on
    monkeypatch.setattr(
        TrainingSample, "report_on", lambda self, weights: report_on(replace(self, truth=spoil(self.truth)), weights)
    )
    command = ["calibrate", "--density", 1e-3, "--lattice", "--ngrid", 12, "--boxes", 2, "-o", common_path / "a.json"]
    expect_refusal(comm, capsys, f"left out, the weights .*{message}", *command)
    comm.Barrier()
    assert not list(common_path.glob("a.*"))


def test_what_has_no_effect_is_named():
    with pytest.warns(InputWarning) as caught:
        calibrate([simulation()] * 2, boxes=3, to_redshift_space="x", los="y")
    text = " ".join(str(warning.message) for warning in caught)
    assert "boxes counts" in text and "not y" in text and "simulation 2 repeats simulation 1" in text
    assert {warning.filename for warning in caught} == {__file__}


SKY = "--zrange 0.04 0.1 --ra-range 0 90 --dec-range 0 60 --density 4e-4 --bias 1 --ngrid 32"


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        (f"{SKY} --randoms-factor 1e7", "a smaller --randoms-factor"),
        (f"{SKY} --zrange 0.1 5 --randoms-factor 2", "a narrower --zrange or footprint, or a larger --cellsize"),
        (f"{SKY} --cellsize 0.1", "a larger --cellsize"),
        ("--density 1e-3 --ngrid 4000", r"a smaller --box or --ngrid\."),
        ("--density 1e-3 --lattice --ngrid 220", r"a smaller --box or --ngrid\."),  # the simulation alone would fit
        ("--density 1e-3 --bias 2 --dust-points 1000000000", "fewer --dust-points"),
    ],
)
def test_an_oversized_job_is_refused_before_any_simulation(options, remedy, comm, common_path, capsys, monkeypatch):
    monkeypatch.setenv("MAK_MPI_NODE_MEMORY_GB", "4")
    monkeypatch.delattr("mak_mpi.calibration.simulations.simulate")
    command = ["calibrate", *options.split(), "-o", common_path / "a.json"]
    expect_refusal(comm, capsys, f"needs about .*{remedy}", *command)


def test_an_oversized_survey_of_given_simulations_is_refused(no_solve):
    with pytest.raises(InputError, match=r"needs about .*--randoms-factor"):
        calibrate([simulation(), simulation(2)], survey={"zrange": (0.005, 0.02), "randoms_factor": 1e12}, bias=1)


def test_a_survey_that_cannot_be_cut_is_refused_before_any_simulation(comm, monkeypatch):
    monkeypatch.delattr("mak_mpi.calibration.simulations.simulate")
    survey = {"zrange": (0.005, 0.02), "density": 1e-3, "mask": "mask.fits", "ra_range": (0, 90)}
    with pytest.raises(InputError, match="both set the footprint"):
        calibrate(survey=survey, bias=1, mpicomm=comm)


def test_a_full_disk_is_found_before_the_work(comm, common_path, capsys, monkeypatch):
    full = shutil.disk_usage(common_path)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: full)
    monkeypatch.delattr("mak_mpi.calibration.simulations.simulate")
    assert call("calibrate", "--density", 1e-3, "-o", common_path / "a.json") == 1
    assert comm.rank > 0 or "Free some space" in capsys.readouterr().err
