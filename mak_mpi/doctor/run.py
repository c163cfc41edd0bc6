"""The doctor's order of work. Libraries are probed before MPI starts, as some networks forbid a fork after that."""

import os
import platform
import sys
import time
from pathlib import Path

from mak_mpi.doctor.guard import MpiDidNotStart, run_with_mpi
from mak_mpi.doctor.libraries import MPI4PY, check_libraries, check_mpirun, loads, probe
from mak_mpi.doctor.probe import Facts
from mak_mpi.doctor.report import Report
from mak_mpi.parallel.tasks import LAUNCHER_REMEDY, launched_tasks, task_number
from mak_mpi.version import __version__

LINGER = 15  # seconds that a failing task waits for the first one's report
START_PATIENCE = 120  # seconds that MPI may take to start


def _fail_without_mpi(fault: str, report: Report) -> int:
    """A launcher ends all tasks when one fails, so the others wait for the first one's report."""
    if not report.speaks:
        time.sleep(LINGER)
        print(f"mak_mpi: error: on {platform.node()}, {fault}", file=sys.stderr)
    report.conclude()
    return 1


def _on_all_ranks(usable: list[str], folder: Path, report: Report) -> int:
    """Collective. The checks that need MPI to have started. Returns the exit status."""
    from mpi4py import MPI

    from mak_mpi.parallel.launcher import launcher_fault

    fault = launcher_fault()
    if fault is not None:
        report.fail("launcher", fault)
        return _fail_without_mpi(fault, report)
    launch = launched_tasks(os.environ)
    if launch is not None:
        report.ok("launcher", launch)
    # Only the task that speaks has probed the libraries, and it need not be MPI's rank 0. The others' lists are empty.
    usable, report.failures = max(MPI.COMM_WORLD.allgather((usable, report.failures)))
    if "numpy" in usable:
        from mak_mpi.doctor.trials import run_trials

        run_trials(usable, folder, MPI.COMM_WORLD, report)
    return report.conclude()


def _start_mpi(usable: list[str], mpi4py: Facts, folder: Path, report: Report) -> int:
    """The other tasks wait in MPI's start until the one that speaks has probed every library, so they set no limit."""
    patience = START_PATIENCE if report.speaks else None
    try:
        return run_with_mpi(lambda: _on_all_ranks(usable, folder, report), patience)
    except MpiDidNotStart as outcome:
        fault = f"{mpi4py.get('mpi', 'MPI')} {outcome}."
        launch = launched_tasks(os.environ)
        if launch is not None:
            fault = f"{launch}, and {fault} The two probably do not suit each other. {LAUNCHER_REMEDY}"
        else:
            fault = f"{fault} It may need a launcher. {LAUNCHER_REMEDY}"
        report.fail("launcher", fault)
        return _fail_without_mpi(fault, report)


def examine(folder: Path, quiet: bool) -> int:
    """Check the installation, and try writing into `folder`. Returns the exit status, the same for every task."""
    launch = launched_tasks(os.environ)
    report = Report(speaks=launch is None or task_number(os.environ) == 0, quiet=quiet)
    if not report.speaks:
        mpi4py = probe(MPI4PY)
        if loads(mpi4py):
            return _start_mpi([], mpi4py, folder, report)
        return _fail_without_mpi(f"mpi4py does not load. {MPI4PY.if_broken}", report)
    report.ok("mak_mpi", f"{__version__}, in {Path(__file__).parents[1]}")
    report.ok("Python", f"{platform.python_version()}, {sys.executable}, on {platform.platform()}")
    usable = check_libraries(report)
    if MPI4PY.name not in usable:
        return report.conclude()
    mpi4py = usable[MPI4PY.name]
    if launch is None:
        check_mpirun(mpi4py.get("mpi", "its MPI"), report)
    return _start_mpi(list(usable), mpi4py, folder, report)
