"""Warning of weights or simulations that can be used, from checks that are reached along several paths."""

import inspect

from mak_mpi.parallel.collective import Comm
from mak_mpi.parallel.report import warn_caller


def warn_user(comm: Comm, message: str) -> None:
    """Collective. Issue an InputWarning at the nearest line that is outside mak_mpi."""
    depth = 0
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("mak_mpi."):
        depth += 1
        frame = frame.f_back
    warn_caller(comm, message, depth)
