"""The doctor's order of work. Libraries are probed before MPI starts, as some networks forbid a fork after that."""

import os
import platform
import sys
import time
from pathlib import Path

from mak_mpi.doctor.libraries import MPI4PY, check_libraries, check_mpirun, loads, probe
from mak_mpi.doctor.report import Report
from mak_mpi.parallel.tasks import LAUNCHER_REMEDY, launched_tasks, task_number
from mak_mpi.version import __version__

LINGER = 15  # seconds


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
    # The task that speaks need not be MPI's rank 0.
    usable, report.failures = max(MPI.COMM_WORLD.allgather((usable, report.failures)))
    if "numpy" in usable:
        from mak_mpi.doctor.trials import run_trials

        run_trials(usable, folder, MPI.COMM_WORLD, report)
    return report.conclude()


def examine(folder: Path, quiet: bool) -> int:
    """Returns the exit status, which is the same for every task."""
    launch = launched_tasks(os.environ)
    report = Report(speaks=not launch or task_number(os.environ) == 0, quiet=quiet)
    if not report.speaks:
        if loads(probe(MPI4PY)):
            return _on_all_ranks([], folder, report)
        return _fail_without_mpi(f"mpi4py does not load. {MPI4PY.if_broken}", report)
    report.ok("mak_mpi", f"{__version__}, in {Path(__file__).parents[1]}")
    report.ok("Python", f"{platform.python_version()}, {sys.executable}, on {platform.platform()}")
    usable = check_libraries(report)
    if MPI4PY.name not in usable:
        return report.conclude()
    mpi = usable[MPI4PY.name].get("mpi", "its MPI")
    if launch:  # MPI may end the process as it starts
        report.note("launcher", f"{launch}. If the report ends here, that does not suit {mpi}. {LAUNCHER_REMEDY}")
    else:
        check_mpirun(mpi, report)
    return _on_all_ranks(list(usable), folder, report)
