"""A calibration is applied only as it was written, and only to points that it suits."""

import json
import re
import shutil
import warnings
from dataclasses import replace
from functools import cache

import h5py
import numpy as np
import pytest
from mpi4py import MPI
from support import ROOT, call, my_share

import mak_mpi
from mak_mpi import InputError, InputWarning, calibrate, read_calibration, reconstruct, remesh
from mak_mpi.cosmology.growth import Background
from mak_mpi.estimators.calibrated.anisotropy import Anisotropy, anisotropy_of
from mak_mpi.estimators.calibrated.calibration import as_document, weights_of
from mak_mpi.estimators.calibrated.estimator import CalibratedEstimator
from mak_mpi.parallel.collective import on_root

ALONE = MPI.COMM_SELF
RELEASED = ROOT / "tests/data/v1-0.2.0"
EPOCH = {"boxsize": 126, "redshift": 1}
GROWTH_RATE = Background().growth_rate(1 / 2)
KINDS = {"real": {}, "moved": {"to_redshift_space": "z"}, "dust": {"bias": 1.1, "dust_points": 1000}}


@cache
def simulation(seed=9, axis=None):
    return mak_mpi.simulate(seed=seed, ngrid=18, steps=3, to_redshift_space=axis, mpicomm=ALONE, **EPOCH)


@cache
def fitted(kind="real"):
    return calibrate([simulation(1), simulation(2)], mpicomm=ALONE, **KINDS[kind])


def amplitude(result):
    return mak_mpi.power_spectrum(result.delta, simulation().linear, kmin=0.04, kmax=0.2, dk=0.16).propagator[0]


@pytest.fixture
def command(comm, common_path, capsys):
    """Runs reconstruct with a calibration's document, and returns the status and rank 0's errors."""

    def write(document, axis):
        unrecorded = replace(simulation(), positions=simulation(axis=axis).positions)  # as other codes' files are
        unrecorded.save(common_path / "sim.h5", overwrite=True)
        (common_path / "weights.json").write_text(json.dumps(document()))

    def run(document, *options, axis=None):
        on_root(comm, lambda: write(document, axis))
        files = [common_path / "sim.h5", "--calibration", common_path / "weights.json", "-o", common_path / "out.h5"]
        status = call("reconstruct", *files, "--overwrite", "-q", *options)
        return status, comm.bcast(capsys.readouterr().err)

    return run


def document_of(kind="real", edit=None, checksum=True):
    def make():
        document = json.loads(json.dumps(as_document(fitted(kind))))
        if edit is not None:
            edit(document)
        if not checksum:  # as version 0.2.0 wrote it
            for key in ("checksum", "tracer_bias", "quadrupoles"):
                del document[key]
        return document

    return make


def change_a_weight(document):
    document["weights"]["divergence"][0][18] = 50


def keep_one_row(document):
    document["weights"] = {name: table[:1] for name, table in document["weights"].items()}


@pytest.mark.parametrize(
    ("document", "message"),
    [
        (document_of(edit=change_a_weight), "checksum of its weights"),
        (document_of(edit=lambda found: found.update(spacing=9)), "checksum of its conditions"),
        (document_of(edit=lambda found: found["conditions"].update(redshift=0.9)), "checksum of its conditions"),
        (document_of(edit=lambda found: found["report"]["amplitude"].reverse()), "checksum of its report"),
        (document_of(edit=lambda found: found["weights"].pop("divergence")), "feature 'divergence'"),
        (document_of(edit=lambda found: found["weights"].pop("stream"), checksum=False), "feature 'stream'"),
        (document_of("dust", lambda found: found["weights"].pop("tracers"), checksum=False), "feature 'tracers'"),
        (document_of("moved", keep_one_row, checksum=False), r"1 row\(s\)"),
        (document_of("moved", lambda found: found["conditions"].pop("growth_rate"), False), "lack growth_rate"),
    ],
)
def test_an_edited_file_is_refused(document, message, command, common_path):
    status, errors = command(document)
    assert status == 2 and re.search(f"damaged: .*{message}", errors)
    assert not (common_path / "out.h5").exists()


def test_a_file_that_was_only_laid_out_again_opens(tmp_path):
    text = json.dumps(as_document(fitted()), sort_keys=True, indent=3)
    (tmp_path / "a.json").write_text(re.sub(r"(\d)\.0\b", r"\1", text))
    assert read_calibration(tmp_path / "a.json").name == fitted().name
    assert as_document(fitted())["checksum"]["weights"] in fitted().name


def test_released_files_keep_their_names():
    assert read_calibration(RELEASED / "calibrated/weights.json").name.endswith("(5f835822)")


def test_the_weights_in_a_result_are_checked_too(tmp_path):
    reconstruct(simulation().positions, calibration=fitted(), mesh=False, **EPOCH).save(tmp_path / "a.h5")
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        document = json.loads(file.attrs["calibration"])
        change_a_weight(document)
        file.attrs["calibration"] = json.dumps(document)
    with pytest.raises(InputError, match="checksum"):
        remesh(tmp_path / "a.h5")


@pytest.mark.parametrize(
    ("kind", "axis", "options", "message"),
    [
        ("real", None, "--to-redshift-space z", "for real space, but --to-redshift-space z has moved"),
        ("real", "y", "", "for real space, but these points seem to be in redshift space along y"),
        ("moved", None, "--to-redshift-space z", r"--growth-rate .* is for 0\.87"),
        ("moved", None, "--growth-rate 0.87", "moved to redshift space just once"),
        ("moved", "x", "--growth-rate 0.87", "line of sight is z, but .* along x"),
        ("moved", None, "--growth-rate 0.87 --to-redshift-space x --los z", "along x, but --los is z"),
        ("dust", None, "--bias 2", "for a bias of 1.1, not a bias of 2"),
        ("real", None, "--bias 2", "records no bias"),
        ("real", None, "--dust-points 1000", "for no dust"),
    ],
)
def test_points_and_options_that_contradict_the_weights_are_refused(kind, axis, options, message, command):
    status, errors = command(document_of(kind), *options.split(), axis=axis)
    assert status == 2 and re.search(message, errors), errors


def test_the_shipped_weights_are_refused_in_redshift_space(comm, common_path, capsys):
    on_root(comm, lambda: simulation().save(common_path / "sim.h5"))
    moved = ["reconstruct", common_path / "sim.h5", "--to-redshift-space", "z", "-o", common_path / "a.h5"]
    assert call(*moved, "--estimator", "calibrated") == 2
    assert call(*moved, "--no-mesh") == 0
    with pytest.raises(InputError, match="--to-redshift-space z has moved"):
        remesh(common_path / "a.h5", estimator="calibrated")
    with pytest.raises(InputError, match="seem to be in redshift space along x"):
        reconstruct(my_share(simulation(axis="x").positions, comm), estimator="calibrated", **EPOCH)


def test_the_quadrupole_is_kaisers(comm):
    box = mak_mpi.simulate(boxsize=600, ngrid=24, seed=1, steps=2, redshift=3, to_redshift_space="y", mpicomm=comm)
    measured = anisotropy_of(box.positions, None, box.boxsize, 25, comm)
    f = Background().growth_rate(1 / 4)
    kaiser = (4 * f / 3 + 4 * f**2 / 7) / (1 + 2 * f / 3 + f**2 / 5)
    np.testing.assert_allclose(measured.values[-1], [-kaiser / 2, kaiser, -kaiser / 2], atol=0.12)
    assert measured.unexpected_stretch("y") is None


def test_fingers_of_god_hide_no_redshift_space(monkeypatch):
    """They cancel the quadrupole in the widest band, which has the smallest error."""
    errors = np.repeat([[0.1], [0.02], [0.01]], 3, axis=1)
    galaxies = Anisotropy(np.outer([0.3, 0.2, 0], [-0.5, -0.5, 1]), errors)
    assert galaxies.unexpected_stretch(None).axis == "z" and galaxies.unexpected_stretch("z") is None

    weights = replace(weights_of(fitted("moved")), quadrupoles=galaxies.about("z"))
    estimator = CalibratedEstimator(mak_mpi.Calibration(weights), weights.conditions, ALONE)
    in_real_space = Anisotropy(np.zeros((3, 3)), errors)
    monkeypatch.setattr("mak_mpi.estimators.calibrated.estimator.anisotropy_of", lambda *_: in_real_space)
    with pytest.raises(InputError, match=r"quadrupole of 0\.20, but these have 0\.00"):
        estimator.require_space(None, None, None, "z")


def test_points_in_real_space_are_not_taken_for_others():
    for seed in range(12):
        box = mak_mpi.simulate(boxsize=40 + 10 * seed, ngrid=16, seed=seed, steps=3, mpicomm=ALONE)
        anisotropy = anisotropy_of(box.positions, None, box.boxsize, box.boxsize[0] / 16, ALONE)
        assert anisotropy.unexpected_stretch(None) is None


def test_weights_for_redshift_space_serve_any_axis():
    positions = simulation(axis="x").positions
    result = reconstruct(positions, calibration=fitted("moved"), growth_rate=GROWTH_RATE, los="x", **EPOCH)
    assert amplitude(result) == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("checksum", [True, False])
def test_the_options_of_calibrate_may_be_given_again(checksum, command, comm, common_path):
    assert command(document_of("dust", checksum=checksum), "--bias", 1.1, "--dust-points", 1000) == (0, "")
    stored = mak_mpi.read_reconstruction(common_path / "out.h5")
    positions = my_share(simulation().positions, comm)
    from_python = reconstruct(positions, calibration=common_path / "weights.json", bias=1.1, **EPOCH)
    assert from_python.settings == stored.settings
    assert stored.settings["dust"] == "uniform" and stored.settings["estimator"] == "calibrated"
    np.testing.assert_allclose(from_python.delta.values, stored.delta.values, atol=1e-3)


def test_a_calibration_implies_its_estimator_unless_another_is_named():
    cells = reconstruct(simulation().positions, mesh=False, **EPOCH)
    assert amplitude(remesh(cells, calibration=fitted())) == pytest.approx(1, abs=0.03)
    with pytest.raises(InputError, match="does not apply to zeldovich"):
        reconstruct(simulation().positions, calibration=fitted(), estimator="zeldovich", **EPOCH)


def test_cells_without_a_mesh_are_given_with_a_warning():
    with pytest.warns(InputWarning, match="remesh will refuse .* for redshifts 0 to 2") as caught:
        cells = reconstruct(simulation().positions, boxsize=126, redshift=3, mesh=False, estimator="calibrated")
    assert cells.max_volume_error < 1e-3
    assert caught[0].filename == __file__


@pytest.mark.parametrize(("fitted_smoothing", "smoothing"), [(10, 15), (15, 10)])
def test_the_default_smoothings_are_never_mixed_in_silence(fitted_smoothing, smoothing):
    released = read_calibration(RELEASED / "survey/weights.json")
    conditions = replace(weights_of(released).conditions, smoothing=fitted_smoothing)
    calibration = mak_mpi.Calibration(replace(weights_of(released), conditions=conditions), released.report)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        CalibratedEstimator(calibration, conditions, ALONE)
        with pytest.raises((InputError, InputWarning), match=f"smoothing of {fitted_smoothing} Mpc/h, not"):
            CalibratedEstimator(calibration, replace(conditions, smoothing=smoothing), ALONE)


def test_released_weights_that_failed_their_test_give_a_warning():
    report = fitted().report
    failed = replace(fitted(), report=report | {"amplitude": 3 * report["amplitude"]})
    with pytest.warns(InputWarning, match=r"left out, the weights give (2\.9|3)"):
        CalibratedEstimator(failed, weights_of(failed).conditions, ALONE)


def test_a_study_checks_its_calibration_before_any_box(tmp_path):
    def run(pair, spectra="", mak=""):
        boxes = "[simulation]\npairs = 3\nbox = 126\nngrid = 18\nsteps = 3\nredshift = 1\n[fit]\nkmax = 0.3\n"
        analysis = f'[spectra]\nnmesh = 18\n{spectra}\n[mak]\nestimators = "calibrated"\ncalibration = "a.json"\n{mak}'
        (tmp_path / "a.toml").write_text(boxes + analysis)
        mak_mpi.run_study(tmp_path / "a.toml", tmp_path / "out", pairs=[pair])

    fitted("dust").save(tmp_path / "a.json")
    with pytest.raises(InputError, match="for real space, and the study is not"):
        run(0, spectra="redshift_space = true")
    with pytest.raises(InputError, match="not a bias of 2"):
        run(0, mak="bias = 2")
    assert not (tmp_path / "out").exists()

    run(0, mak="bias = 1.1")
    shutil.copy(RELEASED / "calibrated/weights.json", tmp_path / "a.json")
    with pytest.raises(InputError, match=re.escape(f"spectra from the calibration '{fitted('dust').name}'")):
        run(1, mak="bias = 1.1")
