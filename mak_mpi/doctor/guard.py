"""Starts MPI in a child process. Under a wrong launcher it may abort or hang, and the parent then lives to say why."""

import os
import select
import signal
import sys
from collections.abc import Callable
from importlib import import_module

SIGNALLED = 128  # a shell reports a death by a signal as this plus the signal's number


class MpiDidNotStart(Exception):
    """Its text says what MPI did instead."""


def run_with_mpi(work: Callable[[], int], patience: float | None) -> int:
    """Run `work` once MPI has started, and return its exit status.

    `patience` is the seconds that MPI may take to start, or None for any.
    """
    if "mpi4py.MPI" in sys.modules:  # too late to fork
        return work()
    listening, telling = os.pipe()
    child = os.fork()
    if child == 0:
        import_module("mpi4py.MPI")
        os.write(telling, b"started")
        raise SystemExit(work())
    os.close(telling)
    readable, _, _ = select.select([listening], [], [], patience)
    has_answered = bool(readable)
    has_started = has_answered and bool(os.read(listening, 1))  # a child that has died gives no byte
    os.close(listening)
    if not has_answered:
        os.kill(child, signal.SIGKILL)
    _, wait_status = os.waitpid(child, 0)
    if not has_answered:
        raise MpiDidNotStart(f"did not start in {patience:g} s")
    if not has_started:
        raise MpiDidNotStart("ended the process as it started")
    status = os.waitstatus_to_exitcode(wait_status)
    if status < 0:
        return SIGNALLED + abs(status)
    return status
