"""Files that released versions wrote must keep opening. Never write those in data/ again: add a folder instead."""

import json
import re
import shutil

import h5py
import numpy as np
import pytest
from support import ROOT, call

import mak_mpi
from mak_mpi.cli.main import main
from mak_mpi.parallel.report import logger

DATA = ROOT / "tests/data"


def copies_of(pattern):
    @pytest.fixture(params=sorted(str(folder.relative_to(DATA)) for folder in DATA.glob(pattern)))
    def copy(request, tmp_path):
        return shutil.copytree(DATA / request.param, tmp_path / "files")

    return copy


files, calibrated, survey = copies_of("v*"), copies_of("v*/calibrated"), copies_of("v*/survey")


def test_a_result_opens_whole_with_its_own_window_and_is_meshed_again(files):
    result = mak_mpi.read_reconstruction(files / "result.h5")
    with h5py.File(files / "result.h5") as file:
        for name, stored in file["particles"].items():
            np.testing.assert_allclose(getattr(result, name), stored[:], atol=1e-12)
        np.testing.assert_array_equal(result.delta.values, file["mesh/delta"])
        assert result.delta.window == file["mesh/delta"].attrs["window"]
    again = mak_mpi.remesh(result).delta
    assert again.nmesh == result.delta.nmesh
    assert again.growth == pytest.approx(result.delta.growth, rel=1e-15, abs=0)  # libraries round differently
    assert mak_mpi.power_spectrum(again, result.delta).correlation[0] > 0.95  # the first release's window aliased


def error_after_first_step(output):
    return float(re.search(r"step \d+: .* rms ([^,]+),", output)[1])


def test_a_checkpoint_resumes(files, capsys):
    command = ["reconstruct", files / "snapshot.h5", "-o", files / "stopped.h5", "--no-mesh", "--tol", 1e-8, "--resume"]
    assert main(list(map(str, command))) == 0
    resumed_output = capsys.readouterr().out
    assert "resuming from" in resumed_output
    resumed = mak_mpi.read_reconstruction(files / "stopped.h5")
    assert main(list(map(str, [*command[:-1], "--overwrite"]))) == 0
    afresh = mak_mpi.read_reconstruction(files / "stopped.h5")
    np.testing.assert_allclose(resumed.displacement, afresh.displacement, atol=1e-5)
    assert error_after_first_step(resumed_output) < error_after_first_step(capsys.readouterr().out) / 3


def test_meshes_and_tables_agree_as_they_did(files):
    stored = mak_mpi.read_power_spectrum(files / "power.txt")
    again = mak_mpi.power_spectrum(*(mak_mpi.read_field(files / name) for name in ("result.h5", "snapshot.h5")))
    for column in ("k", "modes", "power", "quadrupole", "hexadecapole", "correlation", "propagator"):
        np.testing.assert_allclose(getattr(stored, column), getattr(again, column), rtol=1e-9)
    assert mak_mpi.read_field(files / "standard.h5").values.shape == (8, 8, 8)
    spectra = [mak_mpi.read_power_spectrum(path) for path in files.glob("study/*/wiggle/final.txt")]
    np.testing.assert_allclose(
        mak_mpi.read_covariance(files / "covariance.txt").matrix, mak_mpi.power_covariance(spectra, kmax=0.07).matrix
    )


def test_a_study_is_concluded_from_its_folder(files, caplog, monkeypatch):
    monkeypatch.setattr(logger, "propagate", True)
    stored, records = json.loads((files / "study/table.json").read_text()), sorted(files.glob("study/*/*/box.json"))
    before = [record.read_text() for record in records]
    table = mak_mpi.run_study(files / "study.toml", files / "study")
    assert [record.read_text() for record in records] == before
    assert ("ngp window" in caplog.text) == ("window" not in before[0])
    for method, row in stored["methods"].items():
        assert table["methods"][method]["alpha"] == pytest.approx(row["alpha"], abs=1e-3)


def test_a_calibration_still_gives_the_mesh_that_it_gave(calibrated):
    result = mak_mpi.read_reconstruction(calibrated / "result.h5")
    weights = mak_mpi.read_calibration(calibrated / "weights.json")
    assert result.calibration.name == weights.name
    again = mak_mpi.remesh(result, calibration=weights).delta.values
    np.testing.assert_allclose(again, result.delta.values, atol=1e-3 * again.std())


def test_a_survey_resumes_and_ends_as_it_did(survey, monkeypatch, capsys):
    monkeypatch.chdir(survey)
    job = "galaxies.fits --randoms randoms.fits --bias 1.5 --calibration weights.json --velocities --tol 1e-6"
    mesh = "--box 320 --nmesh 20 --boxcenter 0 0 60 --dust-spacing 16"
    assert call("survey", *job.split(), *mesh.split(), "-o", "stopped", "--resume") == 0
    assert "resuming from" in capsys.readouterr().out
    with h5py.File("finished/displacements.h5") as stored, h5py.File("stopped/displacements.h5") as resumed:
        for name, values in stored["galaxies"].items():
            np.testing.assert_allclose(resumed["galaxies"][name], values, atol=1e-3 * np.std(values), err_msg=name)
    for name in ("linear.h5", "window.h5"):
        stored, resumed = (mak_mpi.read_field(survey / folder / name).values for folder in ("finished", "stopped"))
        np.testing.assert_allclose(resumed, stored, atol=1e-2 * stored.std(), err_msg=name)


def test_a_later_version_is_refused(files):
    with h5py.File(files / "result.h5", "r+") as file:
        file.attrs["format_version"] = 1000
    with pytest.raises(mak_mpi.InputError, match="Upgrade"):
        mak_mpi.read_reconstruction(files / "result.h5")
