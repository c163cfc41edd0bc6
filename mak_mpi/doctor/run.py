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

LINGER, START_PATIENCE = 15, 120  # seconds


def _fail_without_mpi(fault: str, report: Report) -> int:
    """A launcher ends all tasks when one fails, so the others wait for the first one's report."""
    if not report.speaks:
        time.sleep(LINGER)
        print(f"mak_mpi: error: on {platform.node()}, {fault}", file=sys.stderr)
    report.conclude()
    return 1


def _on_all_ranks(usable: list[str], folder: Path, report: Report) -> int:
    from mpi4py import MPI

    from mak_mpi.parallel.launcher import launcher_fault

    if fault := launcher_fault():
        report.fail("launcher", fault)
        return _fail_without_mpi(fault, report)
    if launch := launched_tasks(os.environ):
        report.ok("launcher", launch)
    # The task that speaks need not be MPI's rank 0.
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
        if launch := launched_tasks(os.environ):
            fault = f"{launch}, and {fault} The two probably do not suit each other. {LAUNCHER_REMEDY}"
        else:
            fault = f"{fault} It may need a launcher. {LAUNCHER_REMEDY}"
        report.fail("launcher", fault)
        return _fail_without_mpi(fault, report)


def examine(folder: Path, quiet: bool) -> int:
    """Returns the exit status, which is the same for every task."""
    launch = launched_tasks(os.environ)
    report = Report(speaks=not launch or task_number(os.environ) == 0, quiet=quiet)
    if not report.speaks:
        if loads(mpi4py := probe(MPI4PY)):
            return _start_mpi([], mpi4py, folder, report)
        return _fail_without_mpi(f"mpi4py does not load. {MPI4PY.if_broken}", report)
    report.ok("mak_mpi", f"{__version__}, in {Path(__file__).parents[1]}")
    report.ok("Python", f"{platform.python_version()}, {sys.executable}, on {platform.platform()}")
    usable = check_libraries(report)
    if MPI4PY.name not in usable:
        return report.conclude()
    mpi4py = usable[MPI4PY.name]
    if not launch:
        check_mpirun(mpi4py.get("mpi", "its MPI"), report)
    return _start_mpi(list(usable), mpi4py, folder, report)
