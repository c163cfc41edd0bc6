"""The command line in real processes: results, failures, signals and resuming."""

import json
import os
import resource
import signal
import time

import h5py
import numpy as np
import pytest
from support import call, run_cli, run_python, start_python
from truth import clustered

from mak_mpi import InputError, read_power_spectrum, reconstruct
from mak_mpi.cli.main import SUBCOMMANDS, main
from mak_mpi.cli.solving import parse_petsc_options

POINTS = clustered(3000, 1, 100.0) - 50


@pytest.fixture
def job(tmp_path):
    np.save(tmp_path / "points.npy", POINTS)
    return ["reconstruct", tmp_path / "points.npy", "--box", 100, "--tol", 1e-7, "-o", tmp_path / "out.h5"]


@pytest.fixture(scope="module")
def expected():
    return reconstruct(POINTS, boxsize=100, tol=1e-7)


def assert_result(folder, expected):
    with h5py.File(folder / "out.h5") as file:
        np.testing.assert_allclose(file["particles/displacement"], expected.displacement, atol=1e-4)
        np.testing.assert_allclose(file["mesh/delta"], expected.delta.values, atol=1e-5)
        assert np.array_equal(file["particles/position"], POINTS)
        assert file.attrs["max_volume_error"] <= 1e-7
    assert sorted(path.name for path in folder.iterdir()) == ["out.h5", "points.npy"]


def assert_fails(finished, message, folder, status=2):
    assert finished.returncode == status, finished.stderr
    assert finished.stderr.count("mak_mpi: error") == 1, finished.stderr
    assert message in finished.stderr
    assert not list(folder.glob("*out.h5*"))


@pytest.mark.launches
@pytest.mark.parametrize("ranks", [1, 3, 7])
def test_reconstruct(ranks, job, tmp_path, expected):
    output = run_cli(*job, ranks=ranks).stdout
    assert_result(tmp_path, expected)
    assert output.count("time per phase") == 1
    assert "step 1: max |V/m - 1|" in output
    assert "[#" not in output
    with h5py.File(tmp_path / "out.h5") as file:
        assert file.attrs["format_version"] == 1
        assert file.attrs["box"].tolist() == [100] * 3
        assert "cells" in json.loads(file.attrs["timings"])
        assert file.attrs["diagrams"] > 1


def test_a_terminal_gets_a_progress_bar(job):
    script = "import pty, sys; pty.spawn([sys.executable, '-m', 'mak_mpi', *sys.argv[1:]])"
    assert "[####################]" in run_python("-c", script, *job).stdout


@pytest.mark.launches
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.unlink(), "does not exist"),
        (lambda path: np.save(path, np.vstack([POINTS, [0, np.nan, 0]])), "row 3000"),
    ],
)
def test_bad_input_ends_every_rank_with_one_message(spoil, message, job, tmp_path):
    spoil(tmp_path / "points.npy")
    finished = run_cli(*job, ranks=3, check=False)
    assert_fails(finished, message, tmp_path)
    assert "Traceback" not in finished.stderr


@pytest.mark.launches
def test_an_exception_on_one_rank_ends_them_all(job, tmp_path):
    script = (
        "import sys; from mpi4py import MPI; from mak_mpi.transport.hessian import Hessian\n"
        "if MPI.COMM_WORLD.rank == 1: Hessian.solve = lambda *_: 1 / 0\n"
        "from mak_mpi.cli.main import main; sys.exit(main())"
    )
    finished = run_python("-c", script, *job, ranks=2, check=False)
    assert_fails(finished, "rank 1 failed with ZeroDivisionError", tmp_path, status=1)


def test_refusals_leave_files_alone(job, tmp_path, capsys):
    def refused(arguments, message):
        return call(*arguments) == 2 and message in capsys.readouterr().err

    points = tmp_path / "points.npy"
    np.save(tmp_path / "masses.npy", np.arange(3000.0))
    assert refused([*job, "--masses", tmp_path / "masses.npy"], "Masses must be positive")
    assert refused(["reconstruct", points, "-o", tmp_path / "out.h5"], "Give --box")
    assert refused([*job, "--box", 1, 2], "one positive length, or three")
    assert refused([*job, "-o", points, "--overwrite"], "also an input")
    assert refused([*job, "-o", tmp_path / "no" / "out.h5"], "Create it first")
    assert refused([*job, "--petsc-options=-pc_type gamg"], "-mak_")
    assert refused([*job, "--nmesh", 100000], "GB on a node")
    (tmp_path / "out.h5").write_text("precious")
    assert refused(job, "--overwrite")
    assert refused([*job, "--resume"], "--overwrite")
    assert (tmp_path / "out.h5").read_text() == "precious"
    assert np.array_equal(np.load(points), POINTS)


def test_a_petsc_option_takes_at_most_one_value():
    assert parse_petsc_options("-mak_a -mak_b -1e-3 -mak_c 'x y'") == {
        "-mak_a": None,
        "-mak_b": "-1e-3",
        "-mak_c": "x y",
    }
    for text in ("gamg", "-mak_a 1 2", "-mak_a -b"):
        with pytest.raises(InputError, match="Start each option with -mak_"):
            parse_petsc_options(text)


@pytest.mark.launches
def test_max_time_checkpoints_and_resume_checks_the_input(job, tmp_path, expected, capsys):
    assert run_cli(*job, "--max-time", 0, ranks=2, check=False).returncode == 75
    assert call(*job) == 2
    assert "--resume" in capsys.readouterr().err
    assert call(*job, "--resume", "--subsample", 0.99) == 2
    assert "different input" in capsys.readouterr().err
    assert "resuming from" in run_cli(*job, "--resume", ranks=3).stdout
    assert_result(tmp_path, expected)
    assert call(*job, "--resume") == 0
    assert "already" in capsys.readouterr().out


@pytest.mark.launches
@pytest.mark.parametrize(("number", "status"), [(signal.SIGTERM, 75), (signal.SIGUSR1, 75), (signal.SIGKILL, -9)])
def test_a_signalled_run_resumes_on_other_ranks(number, status, job, tmp_path, expected):
    with start_python("-m", "mak_mpi", *job) as process:
        deadline = time.monotonic() + 60
        while not (tmp_path / "out.h5.checkpoint").exists() and time.monotonic() < deadline:
            time.sleep(0.001)
        process.send_signal(number)
        assert process.wait(60) == status
    run_cli(*job, "--resume", ranks=2)
    assert_result(tmp_path, expected)


def test_a_kill_just_before_any_rename_loses_nothing(job, tmp_path, expected):
    script = (
        "import os, sys; from mak_mpi.cli.main import main; from mak_mpi.io.outputs import hdf5_output as output\n"
        "publish, name = output.publish, os.environ['AT']\n"
        "output.publish = lambda a, b, c: os.kill(os.getpid(), 9) if b.name == name else publish(a, b, c)\n"
        "sys.exit(main())"
    )
    for name in ("out.h5.checkpoint", "out.h5"):
        assert run_python("-c", script, *job, "--resume", env={"AT": name}, check=False).returncode == -9
    assert call(*job, "--resume") == 0
    assert_result(tmp_path, expected)


def test_a_failure_to_write_leaves_the_old_result_and_the_solve(job, tmp_path, capsys, expected):
    (tmp_path / "out.h5").write_text("precious")
    soft_limit, hard_limit = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, hard_limit))
    try:
        status = call(*job, "--overwrite", "-q")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, (soft_limit, hard_limit))
    message = capsys.readouterr().err
    assert status == 1
    assert all(part in message for part in ("cannot write", "ulimit -f", "The solve is kept"))
    assert (tmp_path / "out.h5").read_text() == "precious"
    assert sorted(os.listdir(tmp_path)) == ["out.h5", "out.h5.checkpoint", "points.npy"]
    assert call(*job, "--overwrite", "--resume") == 0
    output = capsys.readouterr().out
    assert "resuming from" in output
    assert "max |V/m - 1| = " not in output.split("wrote")[0]
    assert_result(tmp_path, expected)


@pytest.mark.parametrize(
    ("command", "remedy"),
    [
        ("simulate --box 100 --ngrid 40000 --seed 1 -o out.h5", "--ngrid"),
        ("power points.npy --box 100 --nmesh 90000", "--nmesh"),
        ("power points.npy --box 100 --nmesh 9000000000", "--nmesh"),
        ("standard points.npy --box 100 --nmesh 90000 -o out.h5", "--nmesh"),
        ("remesh cells.h5 --nmesh 90000 -o out.h5", "--nmesh"),
        ("study paper -o out", "ngrid"),
    ],
)
def test_oversized_jobs_are_refused_at_the_start(command, remedy, job, tmp_path, expected, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MAK_MPI_NODE_MEMORY_GB", "24")
    expected.save("cells.h5")
    assert call(*command.split()) == 2
    message = capsys.readouterr().err
    assert "needs about" in message
    assert "allows 24 GB" in message
    assert remedy in message
    assert sorted(os.listdir()) == ["cells.h5", "points.npy"]


def test_each_stage_reads_what_the_others_write(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for command in (
        "simulate --box 200 --ngrid 24 --seed 1 --steps 3 -o sim.h5",
        "info sim.h5",
        "reconstruct sim.h5 -o mak.h5 --petsc-options=-mak_ksp_converged_reason",
        "remesh mak.h5 --estimator 2lpt --nmesh 32 -o 2lpt.h5",
        "standard sim.h5 --smoothing 15 -o standard.h5",
        *(f"power {name}.h5 --cross sim.h5 -o {name}.txt" for name in ("sim", "standard", "mak", "2lpt")),
        "power sim.h5 --xi --plot xi.png -o xi.txt",
        "power sim.h5 --to-redshift-space x --plot multipoles.png -o distorted.txt",
        "power sim.h5 --los x -o real.txt",
        "plot cells mak.h5 -o cells.png",
        "plot slice sim.h5 mak.h5 --axis x -o slice.pdf",
        "plot spectra sim.txt mak.txt -o spectra.png",
        "estimate 85e6 --ranks 512",
    ):
        assert call(*command.split()) == 0, command
    output = capsys.readouterr().out
    assert "rows:              13824" in output
    assert "memory per rank" in output
    r = {name: read_power_spectrum(f"{name}.txt").correlation[5] for name in ("sim", "standard", "mak", "2lpt")}
    assert r["sim"] < r["standard"] < min(r["mak"], r["2lpt"])
    assert r["mak"] > 0.95
    distorted, real = (read_power_spectrum(f"{name}.txt").quadrupole[:3] for name in ("distorted", "real"))
    assert np.all(distorted > real)


def test_figure_1_s_polygons_tile_the_plane(expected):
    from mak_mpi.box.settings import BoxSettings
    from mak_mpi.plots.cells import cross_sections

    window = np.array([[-10, -10, 3], [10, -10, 3], [10, 10, 3], [-10, 10, 3]], float)
    cells = (expected.position, expected.protohalo_position, expected.psi)
    polygons = cross_sections(*cells, BoxSettings(), 0.0, window).values()
    areas = [p[:, 0] @ np.roll(p[:, 1], -1) - p[:, 1] @ np.roll(p[:, 0], -1) for p in polygons]
    assert sum(areas) / 2 == pytest.approx(400, rel=0.01)


@pytest.mark.parametrize("name", SUBCOMMANDS)
def test_help(name, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([name, "--help"])
    assert "--quiet" in capsys.readouterr().out


def test_a_reconstruction_starts_without_scipy_or_matplotlib():
    script = "import sys, mak_mpi.cli.reconstruct; print(sorted({'scipy', 'matplotlib'} & sys.modules.keys()))"
    assert run_python("-c", script).stdout.strip() == "[]"
