"""The study of mock surveys: its reconstructions against the linear field that each simulation started from."""

import json
import re

import numpy as np
import pytest

from mak_mpi import read_power_spectrum, run_study
from mak_mpi.bao.study.read import SHIPPED
from mak_mpi.survey.spectra.fkp import FkpField

# A ball of 95 Mpc/h around the middle of the box, with some 3,500 galaxies.
SMALL_STUDY = """
[simulation]
pairs = 3
box = 200.0
ngrid = 24
steps = 3
[survey]
zrange = [0.005, 0.032]
observer = 100.0
density = 1e-3
randoms_factor = 5
cellsize = 9.0
mak_smoothing = 10
[mak]
tol = 0.05
[standard]
smoothing = 10
convention = "reciso"
[fit]
kmin = 0.04
kmax = 0.22
"""


class MeasuredFields:
    """The field behind each spectrum that a study measures. The study itself keeps only the spectra."""

    def __init__(self, monkeypatch):
        self.measured = []
        measure = FkpField.spectrum

        def record(field, *arguments):
            spectrum = measure(field, *arguments)
            mesh = field.grid.mesh
            self.measured.append((spectrum, mesh.backward(field.modes), mesh.cell))
            return spectrum

        monkeypatch.setattr(FkpField, "spectrum", record)

    def modes(self, file, kmin, kmax):
        """Of the field whose spectrum the file holds."""
        power = read_power_spectrum(file).power
        for spectrum, field, cell in self.measured:
            if spectrum.power.shape == power.shape and np.allclose(spectrum.power, power, rtol=1e-9):
                axes = [2 * np.pi * np.fft.fftfreq(size, step) for size, step in zip(field.shape, cell, strict=True)]
                k = np.linalg.norm(np.meshgrid(*axes, indexing="ij"), axis=0)
                return np.fft.fftn(field)[(kmin < k) & (k < kmax)]
        pytest.fail(f"{file} holds a spectrum that was not measured")

    def correlation(self, boxes, method, kmin, kmax):
        """With the initial field, over the modes of all the boxes."""
        ours = np.concatenate([self.modes(box / f"{method}.txt", kmin, kmax) for box in boxes])
        initial = np.concatenate([self.modes(box / "initial.txt", kmin, kmax) for box in boxes])
        return np.vdot(ours, initial).real / np.linalg.norm(ours) / np.linalg.norm(initial)


def large_scale_power(boxes, method):
    spectra = [read_power_spectrum(box / f"{method}.txt") for box in boxes]
    return sum(spectrum.power[(spectrum.k > 0.04) & (spectrum.k < 0.12)].mean() for spectrum in spectra)


def check_resuming_from_older_version(folder, table, monkeypatch):
    """On a finished study, whose records are made to look like those of version 0.2.0."""
    said = []
    monkeypatch.setattr("mak_mpi.bao.study.run.warn", lambda comm, message: said.append(message))
    monkeypatch.setattr("mak_mpi.bao.study.run.plot_bao_signal", lambda *_: None)
    run_study(folder / "study.toml", folder / "study", pairs=[0])
    assert not said

    for path in [folder / "study/study.json", *folder.glob("study/seed-0001/*/box.json")]:
        record = json.loads(path.read_text())
        del record["normalisation"]
        path.write_text(json.dumps(record))
    (folder / "study/seed-0002/wiggle/box.json").unlink()  # as if it had been stopped there
    measured = []
    monkeypatch.setattr("mak_mpi.bao.study.run.measure_survey", lambda _, box, methods, comm: measured.extend(methods))
    assert run_study(folder / "study.toml", folder / "study")["methods"] == table["methods"]
    assert re.match("2 surveys .* normalisation of version 0.2.0", said[0])
    assert measured == list(table["methods"])


def test_both_methods_bring_a_survey_back_towards_its_initial_field(tmp_path, monkeypatch):
    fields = MeasuredFields(monkeypatch)
    (tmp_path / "study.toml").write_text(SMALL_STUDY)
    table = run_study(tmp_path / "study.toml", tmp_path / "study")
    assert list(table["methods"]) == ["initial", "mak", "standard-10", "final"]
    boxes = sorted(tmp_path.glob("study/seed-*/*"))
    assert len(boxes) == 6

    power = {method: large_scale_power(boxes, method) for method in table["methods"]}
    correlation = {method: fields.correlation(boxes, method, 0.15, 0.25) for method in table["methods"]}
    assert 1.1 < power["final"] / power["initial"] < 1.8  # Kaiser's boost is 1.4
    for method in ("mak", "standard-10"):
        # MAK gains 0.2 and the standard method 0.1. Shifts of zero would gain nothing, and reversed ones would lose.
        assert correlation[method] > correlation["final"] + 0.05, method
        assert 0.6 < power[method] / power["final"] < 0.92, method  # RecIso takes that boost out

    check_resuming_from_older_version(tmp_path, table, monkeypatch)


def test_the_shipped_survey_runs_on_a_smaller_box(tmp_path, monkeypatch):
    """A quarter of the side, with the same spacing of particles, density of galaxies and methods."""
    text = (SHIPPED / "survey.toml").read_text()
    for key, value in {"box": 250.0, "ngrid": 40, "zrange": [0.04, 0.085]}.items():
        text, replaced = re.subn(rf"(?m)^{key} = .*$", f"{key} = {value}", text)
        assert replaced == 1
    (tmp_path / "survey.toml").write_text(text)
    fields = MeasuredFields(monkeypatch)
    assert run_study(tmp_path / "survey.toml", tmp_path / "study", pairs=[0]) is None

    boxes = sorted(tmp_path.glob("study/seed-0001/*"))
    reconstructions = ["mak", "standard-15", "standard-10", "standard-7"]
    for box in boxes:
        assert {file.stem for file in box.glob("*.txt")} == {"initial", "final", *reconstructions}
    initial = large_scale_power(boxes, "initial")
    final = large_scale_power(boxes, "final")
    assert 3 < final / initial < 7  # b^2 + 2 b f / 3 + f^2 / 5 is 5, for b = 2 and f = 0.68
    unreconstructed = fields.correlation(boxes, "final", 0.15, 0.25)
    for method in reconstructions:
        assert fields.correlation(boxes, method, 0.15, 0.25) > unreconstructed + 0.05, method
        assert large_scale_power(boxes, method) == pytest.approx(final, rel=0.2), method  # RecSym keeps the boost
