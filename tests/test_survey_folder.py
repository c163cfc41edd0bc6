"""The commands after a kill or an earlier run: they reach an undisturbed run's result, and leave nothing stale."""

import json
import os
import shutil
from contextlib import nullcontext

import h5py
import numpy as np
import pytest
from astropy.table import Table
from mpi4py import MPI
from steps import content_of, in_view, killed_copies
from support import ROOT, call
from surveys import sky_points
from test_survey_files import write_mask

import mak_mpi
from mak_mpi.parallel.collective import on_root

TOKEN = "0123456789abcdef"
SMALL = ["--growth-rate", 0.7, "--nmesh", 8, "--box", 480, "--boxcenter", 250, 0, 0, "--dust-spacing", 60, "-q"]
SMALL += ["--tol", 1e-3]  # so that a resumed run ends just where an undisturbed one does
ALWAYS = {"displacements.h5", "survey.json", "survey.png"}


@pytest.fixture(autouse=True)
def without_a_real_picture(monkeypatch):
    """It would take most of the time."""
    monkeypatch.setattr("mak_mpi.survey.job.outputs.draw_survey", lambda path, *_, **__: path.write_text("picture"))


def write_inputs(folder):
    for seed, (name, count) in enumerate([("g.fits", 200), ("r.fits", 2000)]):
        Table(sky_points(count, seed), names=["RA", "DEC", "Z"]).write(folder / name)
    shutil.copy(folder / "r.fits", folder / "other.fits")


@pytest.fixture
def home(comm, common_path, monkeypatch):
    on_root(comm, lambda: write_inputs(common_path))
    monkeypatch.chdir(common_path)
    return common_path


@pytest.fixture
def alone(tmp_path, monkeypatch):
    write_inputs(tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def survey(folder, *options, method="standard", bias=2, selection=("--randoms", "r.fits")):
    status = call("survey", "g.fits", *selection, "--method", method, "--bias", bias, *SMALL, "-o", folder, *options)
    MPI.COMM_WORLD.Barrier()
    return status


def result_in(folder):
    """Every name, hidden or not, with all that does not depend on the clock."""
    files = content_of(folder)
    if "survey.json" in files:
        files["survey.json"] = json.loads(files["survey.json"])["settings"]
    if "displacements.h5" in files:
        with h5py.File(folder / "displacements.h5") as file:
            files["displacements.h5"] = file["galaxies/shift"][:].tobytes()
    MPI.COMM_WORLD.Barrier()
    return files


def without_hidden(files):
    return {name: content for name, content in files.items() if name[0] != "." and name != "survey.checkpoint"}


def killed_at_each_step(folder, comm, run):
    with killed_copies(folder, folder.parent) if comm.rank == 0 else nullcontext() as copies:
        assert run() == 0
    return comm.bcast(copies)


def test_an_overwriting_run_that_is_killed_at_any_step(comm, home):
    out = home / "out"
    assert survey(out, bias=1, selection=("--randoms", "other.fits")) == 0
    old = result_in(out)
    copies = killed_at_each_step(out, comm, lambda: survey(out, "--overwrite"))
    new = result_in(out)
    assert set(new) == {"g.fits", "r.fits", *ALWAYS} and new["g.fits"] != old["g.fits"]

    unfinished = 0
    for number, copy in enumerate(copies):
        left = result_in(copy)
        seen = without_hidden(left)
        if "survey.json" in seen:
            assert seen in (old, new)
        else:
            assert any(seen == {name: run.get(name) for name in seen} for run in (old, new))
            unfinished += 1
        has_begun = ".survey.json.journal" in left
        flags = ["--resume"] if has_begun and number % 3 else ["--overwrite"]
        assert survey(copy, *flags) == 0
        assert result_in(copy) == new
    assert unfinished >= 7


@pytest.mark.parametrize("method", ["standard", "mak"])
def test_a_first_run_that_is_killed_at_any_step(method, alone):
    out = alone / "out"
    copies = killed_at_each_step(out, MPI.COMM_SELF, lambda: survey(out, method=method))
    positions = Table.read(out / "g.fits").as_array().tolist()
    assert any((copy / "survey.checkpoint").exists() for copy in copies) == (method == "mak")
    for copy in copies:
        assert survey(copy, "--resume", method=method) == 0
        assert set(os.listdir(copy)) == set(os.listdir(out))
        np.testing.assert_allclose(Table.read(copy / "g.fits").as_array().tolist(), positions, atol=1e-3)


def test_resume_replaces_a_finished_result_only_for_the_run_that_was_allowed_to(alone, capsys):
    out = alone / "out"
    assert survey(out, bias=1) == 0
    old = result_in(out)
    copies = killed_at_each_step(out, MPI.COMM_SELF, lambda: survey(out, "--overwrite"))
    begun = next(copy for copy in copies if (copy / ".survey.json.journal").exists())
    assert survey(begun, "--resume", bias=3) == 2 and "--overwrite" in capsys.readouterr().err
    assert survey(begun, "--resume", bias=1) == 0 and result_in(begun) == old

    assert survey(begun, "--overwrite", "--max-time", 0, method="mak") == 75
    assert survey(begun, "--resume") == 2 and without_hidden(result_in(begun)) == old
    assert survey(begun, "--resume", method="mak") == 0


def test_a_checkpoint_gives_no_leave_to_replace_a_later_file_and_does_not_outlive_another_run(alone):
    out = alone / "out"
    assert survey(out, "--max-time", 0, method="mak") == 75
    os.utime(out / "survey.checkpoint", (0, 0))
    (out / "r.fits").write_text("mine")
    assert survey(out, "--resume", method="mak") == 2 and (out / "r.fits").read_text() == "mine"
    (out / "r.fits").unlink()
    assert survey(out, "--resume") == 0 and set(os.listdir(out)) == {"g.fits", "r.fits", *ALWAYS}


def full_while_there_is(path, monkeypatch):
    usage = shutil.disk_usage(".")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=0) if path.exists() else usage)


@pytest.mark.parametrize("flags", [[], ["--resume"], ["--overwrite"]])
def test_a_dead_run_s_hidden_files_make_room_for_the_next(flags, comm, home, monkeypatch):
    def plant():
        out.mkdir()
        (out / ".survey.json.claim").write_text("process 1 on another-host\n")
        for name in ("g.fits", "other.fits", "survey.checkpoint", f".displacements.h5.{TOKEN}.partial"):
            (out / f".{name}.{TOKEN}.partial").touch()

    out = home / "out"
    on_root(comm, plant)
    full_while_there_is(out / f".other.fits.{TOKEN}.partial", monkeypatch)
    assert survey(out, *flags) == 0
    assert set(result_in(out)) == {"g.fits", "r.fits", *ALWAYS}


def test_half_of_a_result_makes_room_too(alone, monkeypatch):
    copies = killed_at_each_step(alone / "out", MPI.COMM_SELF, lambda: survey(alone / "out"))
    half = next(copy for copy in copies if "r.fits" in in_view(copy))
    full_while_there_is(half / "r.fits", monkeypatch)
    assert survey(half, "--resume") == 0


@pytest.mark.parametrize("name", ["out.h5", "out.h5.checkpoint"])
def test_a_single_file_s_partials_make_room_too(name, comm, home, monkeypatch):
    partial = home / f".{name}.{TOKEN}.partial"
    on_root(comm, lambda: (partial.touch(), np.save("points.npy", np.random.default_rng(0).random((200, 3)) * 100)))
    full_while_there_is(partial, monkeypatch)
    assert call("reconstruct", "points.npy", "--box", 100, "-o", home / "out.h5", "-q") == 0


def test_no_output_of_an_earlier_run_stays_even_in_a_copy_of_its_folder(comm, home):
    on_root(comm, lambda: write_mask(home / "mask.fits"))
    assert survey("first", "--force", selection=("--mask", "mask.fits")) == 0
    out = on_root(comm, lambda: shutil.copytree(home / "first", home / "out", copy_function=shutil.copyfile))
    on_root(comm, lambda: (out / "linear.h5").write_text("mine"))
    assert survey(out, "--overwrite") == 0
    assert set(result_in(out)) == {"g.fits", "r.fits", "linear.h5", *ALWAYS}


def test_an_earlier_output_that_is_an_input_stays_with_a_warning(alone, capsys):
    assert survey("out") == 0
    (alone / "link.fits").symlink_to("out/r.fits")
    assert survey("out", "--overwrite", "--force", selection=("--randoms", "link.fits")) == 0
    assert "r.fits is an input" in capsys.readouterr().err and (alone / "link.fits").exists()


def test_the_outputs_of_a_released_version_go_and_its_record_is_only_text(alone, capsys):
    out = shutil.copytree(ROOT / "tests/data/v1-0.2.0/survey/finished", alone / "out")
    record = json.loads((out / "survey.json").read_text())
    record["randoms"] += [{"output": name} for name in ("../other.fits", str(alone / "other.fits"), "..", ".", "", 3)]
    (out / "survey.json").write_text(json.dumps(record))
    (out / "randoms.fits").write_text("put here later")
    later = (out / "survey.json").stat().st_mtime + 100
    os.utime(out / "randoms.fits", (later, later))
    assert survey(out, "--overwrite") == 0
    assert set(os.listdir(out)) == {"g.fits", "r.fits", "randoms.fits", *ALWAYS}
    assert (alone / "other.fits").exists() and "randoms.fits is an input of this run, or has" in capsys.readouterr().err


def test_a_mock_that_is_killed_at_any_step(comm, home):
    def mock(folder, seed):
        selection = ["--zrange", 0.01, 0.02, "--ra-range", 0, 90, "--dec-range", 0, 90, "--density", 1e-3]
        status = call("mock", "box.h5", *selection, "--seed", seed, "-o", folder, "--overwrite", "-q")
        comm.Barrier()
        return status

    mak_mpi.simulate(boxsize=100, ngrid=12, seed=1, steps=2).save(home / "box.h5")
    out = home / "out"
    assert mock(out, seed=1) == 0
    old = result_in(out)
    copies = killed_at_each_step(out, comm, lambda: mock(out, seed=2))
    new = result_in(out)
    assert all(old[name] != new[name] for name in ("galaxies.fits", "randoms.fits"))
    for copy in copies:
        seen = without_hidden(result_in(copy))
        assert seen in (old, new) or list(seen) == ["galaxies.fits"]
        assert mock(copy, seed=2) == 0 and result_in(copy) == new
