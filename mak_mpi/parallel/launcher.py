"""Notices a launcher that does not match the MPI library, under which each task believes that it is alone."""

import logging
import os
from functools import cache

from mpi4py import MPI

from mak_mpi.parallel.tasks import LAUNCHER_REMEDY, launched_tasks, library_name


def mpi_library() -> str:
    return library_name(MPI.Get_library_version())


def launcher_fault() -> str | None:
    """The cause and its remedy, or None if all is well."""
    if MPI.COMM_WORLD.size > 1:
        return None
    launch = launched_tasks(os.environ)
    if launch is None:
        return None
    return (
        f"{launch}, but MPI's world has one rank, so each task does the whole job alone. The MPI library that was "
        f"loaded is {mpi_library()}. {LAUNCHER_REMEDY}"
    )


@cache
def _warn_once(fault: str) -> None:
    logging.getLogger("mak_mpi").warning(fault)


def warn_of_wrong_launcher() -> None:
    fault = launcher_fault()
    if fault is not None:
        _warn_once(fault)
