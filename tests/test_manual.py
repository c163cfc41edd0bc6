"""The README's and the manual's code runs as it is written."""

import re

import numpy as np
import pytest
from manual import TUTORIALS, code_blocks, pictures_of, run_blocks
from support import ROOT, run_python

import mak_mpi
from mak_mpi.cli.main import SUBCOMMANDS


def follow(tutorial, folder):
    page = TUTORIALS / f"{tutorial}.md"
    output = run_blocks(code_blocks(page), folder)
    assert "warning" not in output.lower(), output
    pictures = pictures_of(page, folder)
    assert pictures and all(drawn.stat().st_size > 20_000 for drawn in pictures.values())


@pytest.mark.launches
def test_the_readme(tmp_path):
    (_, quick_start), *examples = code_blocks(ROOT / "README.md")
    assert [line.split("#")[0].strip() for line in quick_start.splitlines()] == ["make demo", "make test"]
    demo = re.search(r"\$\(RUN\) (mpirun .* demo .*)", (ROOT / "Makefile").read_text())[1]
    (tmp_path / ".venv/bin").mkdir(parents=True)
    (tmp_path / ".venv/bin/activate").touch()  # the tests' environment is active already
    output = run_blocks([("sh", demo), *examples], tmp_path)
    before, after = map(float, re.search(r"(\S+) before, (\S+) after", output).groups())
    shifts = float(re.search(r"shifts with the true ones: (\S+)", output)[1])
    assert before < 0.5 and after > 0.9 and shifts > 0.5
    assert (tmp_path / "demo-output/demo.png").stat().st_size > 1e5 and (tmp_path / "recon/survey.json").exists()


@pytest.mark.launches
def test_the_snapshot_tutorial(tmp_path):
    follow("snapshot", tmp_path)
    truth, linear = (mak_mpi.read_field(tmp_path / name) for name in ("snapshot.h5", "linear.h5"))
    spectrum = mak_mpi.power_spectrum(linear, truth)
    assert np.interp(0.3, spectrum.k, spectrum.correlation) > 0.9


def test_the_halo_tutorial(tmp_path):
    follow("halos", tmp_path)
    result, truth = mak_mpi.read_reconstruction(tmp_path / "protohalos.h5"), np.load(tmp_path / "true_centres.npy")
    today, found = (
        np.std((positions[~result.is_dust] - truth + 100) % 200 - 100)
        for positions in (result.position, result.protohalo_position)
    )
    assert found < 0.7 * today


def test_the_survey_tutorial(tmp_path):
    follow("survey", tmp_path)
    before, after = (mak_mpi.read_power_spectrum(tmp_path / name) for name in ("before.txt", "after.txt"))
    large_scales = before.k < 0.1
    assert after.power[large_scales].mean() == pytest.approx(before.power[large_scales].mean(), rel=0.2)


@pytest.mark.launches
def test_the_pyrecon_script():
    ((_, script),) = code_blocks(ROOT / "docs/pyrecon.md")
    finished = run_python("-c", script, ranks=2)
    assert "Warning" not in finished.stderr and finished.stdout.count("points of dust") == 1


def test_the_manual_lists_every_command_and_one_version():
    listed = re.findall(r"^\| `([a-z]+)", (ROOT / "docs/cli.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(SUBCOMMANDS)
    assert f"\nversion: {mak_mpi.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    assert re.search(r"^## (\S+)", (ROOT / "CHANGELOG.md").read_text(), re.MULTILINE)[1] == mak_mpi.__version__
