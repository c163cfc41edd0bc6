"""Starts MPI in a child process. Under a wrong launcher it may abort or hang, and the parent then lives to say why."""

import os
import select
import signal
import sys
from collections.abc import Callable
from importlib import import_module


class MpiDidNotStart(Exception):
    """Its text says what MPI did instead."""


def run_with_mpi(work: Callable[[], int], patience: float | None) -> int:
    """Returns the exit status of `work`. `patience` is the seconds that MPI may take to start, or None for any."""
    if "mpi4py.MPI" in sys.modules:  # too late to fork
        return work()
    listening, telling = os.pipe()
    child = os.fork()
    if child == 0:
        import_module("mpi4py.MPI")
        os.write(telling, b"started")
        raise SystemExit(work())
    os.close(telling)
    has_answered = bool(select.select([listening], [], [], patience)[0])
    has_started = has_answered and bool(os.read(listening, 1))
    os.close(listening)
    if not has_answered:
        os.kill(child, signal.SIGKILL)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    if not has_started:
        raise MpiDidNotStart("ended the process as it started" if has_answered else f"did not start in {patience:g} s")
    return status if status >= 0 else 128 - status  # as a shell reports a signal
