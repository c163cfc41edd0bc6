"""What rank 0 tells the user: log lines, progress, and the time per phase."""

import logging
import resource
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
    """Show mak_mpi's progress from rank 0, on standard output by default. pyrecon's scripts begin with this call."""
    handler = logging.FileHandler(filename, delay=True) if filename else logging.StreamHandler(stream or sys.stdout)
    logger.handlers = [handler]
    logger.setLevel(level.upper() if isinstance(level, str) else level)
    logger.propagate = False


def log(comm: Comm, message: str, progress: float | None = None) -> None:
    """Log on rank 0. A terminal shows messages that have a `progress` in [0, 1] as one moving bar."""
    if comm.rank == 0:
        logger.info(message, extra={"progress": progress})


def warn(comm: Comm, message: str) -> None:
    if comm.rank == 0:
        logger.warning(message)


def peak_memory_bytes() -> int:
    """This process's peak resident size."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


class Timings:
    """Wall time per phase on this rank. Time in a nested phase counts for the inner one only."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self._inner = 0.0

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        self.seconds.setdefault(name, 0.0)
        start, outer, self._inner = time.perf_counter(), self._inner, 0.0
        try:
            yield
        finally:
            elapsed = time.perf_counter() - start
            self.seconds[name] += elapsed - self._inner
            self._inner = outer + elapsed

    def summary(self) -> str:
        rows = [*self.seconds.items(), ("total", sum(self.seconds.values()))]
        return "\n".join(["time per phase:", *(f"  {name:<18}{seconds:10.2f} s" for name, seconds in rows)])


def warn_caller(comm: Comm, message: str, depth: int) -> None:
    """Collective, since a filter may turn the warning into an error. `depth` counts our frames above this one."""
    with fail_together(comm):
        if comm.rank == 0:
            warnings.warn(message, InputWarning, stacklevel=depth + 2)
