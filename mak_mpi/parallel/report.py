"""What rank 0 tells the user: log lines, progress, and the time per phase."""

import inspect
import logging
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

from mak_mpi.errors import InputWarning
from mak_mpi.parallel.collective import Comm, fail_together

logger = logging.getLogger("mak_mpi")


def setup_logging(level: int | str = logging.INFO, stream: TextIO | None = None, filename: str | None = None) -> None:
    """Show mak_mpi's progress messages, which come from rank 0.

    The call does not communicate, so every rank may make it, and only rank 0 has to. pyrecon's scripts begin with a
    call of this name. A later call replaces an earlier one.

    Parameters
    ----------
    level : int or str, default logging.INFO
        The least level of the messages to show, as a constant of `logging` or as a name such as "warning".
    stream : file-like, optional
        An open text stream to write to. By default it is the standard output.
    filename : str, optional
        A file to append the messages to, in place of the stream.
    """
    if filename:
        logger.handlers = [logging.FileHandler(filename, delay=True)]
    else:
        logger.handlers = [logging.StreamHandler(stream or sys.stdout)]
    if isinstance(level, str):
        level = level.upper()
    logger.setLevel(level)
    logger.propagate = False


def log(comm: Comm, message: str, progress: float | None = None) -> None:
    """Log on rank 0. A terminal shows messages that have a `progress` in [0, 1] as one moving bar."""
    if comm.rank == 0:
        logger.info(message, extra={"progress": progress})


def warn(comm: Comm, message: str) -> None:
    if comm.rank == 0:
        logger.warning(message)


class Timings:
    """Wall time per phase on this rank. Time in a nested phase counts for the inner one only."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self._nested_seconds = 0.0  # of the finished phases within the present one

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        self.seconds.setdefault(name, 0.0)
        earlier_siblings = self._nested_seconds
        self._nested_seconds = 0.0
        start = time.perf_counter()
        try:
            yield
        finally:
            elapsed = time.perf_counter() - start
            self.seconds[name] += elapsed - self._nested_seconds
            self._nested_seconds = earlier_siblings + elapsed

    def summary(self) -> str:
        rows = [*self.seconds.items(), ("total", sum(self.seconds.values()))]
        lines = [f"  {name:<18}{seconds:10.2f} s" for name, seconds in rows]
        return "\n".join(["time per phase:", *lines])


def warn_caller(comm: Comm, message: str, depth: int) -> None:
    """Issue an InputWarning on rank 0, at the user's line. `depth` counts our frames between that line and this one.

    Collective, since a filter may turn the warning into an error.
    """
    with fail_together(comm):
        if comm.rank == 0:
            warnings.warn(message, InputWarning, stacklevel=depth + 2)


def own_frames() -> int:
    """How many frames of mak_mpi lie between the user's line and here, this one included."""
    depth = 0
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("mak_mpi."):
        depth += 1
        frame = frame.f_back
    return depth


def warn_user(comm: Comm, message: str) -> None:
    """Collective. Issue an InputWarning at the nearest line that is outside mak_mpi."""
    warn_caller(comm, message, depth=own_frames() - 1)
