"""Launching MPI jobs from tests, and moving small arrays between one rank and many."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).resolve().parents[1]
SHARED = Path(os.environ.get("MAK_MPI_SHARED", ROOT.parent / "shared"))
UNCALIBRATED = ("zeldovich", "linear", "2lpt", "hybrid")  # the estimators that suit any points

MPI_ENVIRONMENT = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_pml": "ob1",  # probing for a fabric costs most of a short job
    "OMPI_MCA_odls_base_sigkill_timeout": "0",
}


def shared_file(relative):
    """A file of the optional reference data; skips the test where it is missing."""
    path = SHARED / relative
    if not path.exists():
        pytest.skip(f"reference data not found: {path}")
    return path


def _start(command, env=None, cwd=None):
    # A rank that yields its core while it waits would lose it to the other worker for a whole time slice.
    launches = "mpirun -n" in " ".join(command)
    assert not launches or "PYTEST_XDIST_WORKER" not in os.environ, "mark this test with pytest.mark.launches"
    # os.environ, unlike the C environment, holds nothing that this process's own MPI_Init added.
    environment = {**os.environ, **MPI_ENVIRONMENT, **(env or {})}
    environment["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{environment['PATH']}"
    return subprocess.Popen(
        command,
        env=environment,
        cwd=cwd,
        text=True,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    )


def _python_command(arguments, ranks):
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, arguments)]


def start_python(*arguments, ranks=1, **launch):
    return _start(_python_command(arguments, ranks), **launch)


def run_program(command, timeout=200, check=True, **launch):
    process = _start(command, **launch)
    try:
        stdout, stderr = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        process.terminate()  # mpirun passes this on to its ranks
        pytest.fail(f"no exit within {timeout} s:\n" + "".join(process.communicate(timeout=60)))
    assert not check or process.returncode == 0, stdout + stderr
    return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)


def run_python(*arguments, ranks=1, **options):
    return run_program(_python_command(arguments, ranks), **options)


def run_cli(*arguments, **options):
    """`python -m mak_mpi ...` in a new process, under mpirun where `ranks` > 1."""
    return run_python("-m", "mak_mpi", *arguments, **options)


def call(*arguments):
    """The command line in this process. Returns the exit status."""
    from mak_mpi.cli.main import main

    handlers = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGUSR1)}
    try:
        return main(list(map(str, arguments)))
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def my_share(rows, comm):
    return np.array_split(rows, comm.size)[comm.rank]


def gather_rows(rows, comm):
    return np.concatenate(comm.allgather(rows))
