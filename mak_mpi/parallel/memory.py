"""Refusing a job that cannot fit, before it starts, and keeping a job within its estimate."""

import ctypes
import os
import re
from functools import cache
from pathlib import Path

import numpy as np
from mpi4py import MPI

from mak_mpi.errors import InputError
from mak_mpi.parallel.collective import Comm, fail_together
from mak_mpi.parallel.limits import GIGABYTE, in_words, memory_limits

# What Python and the libraries take: their data in each rank, and their code, which the ranks of a node share.
LIBRARY_BYTES_PER_RANK = 35e6
LIBRARY_BYTES_PER_NODE = 80e6
BLAS_BUFFER_BYTES = 136e6  # OpenBLAS reserves up to 128 MiB, and touches little of it
# A line of /proc/self/cgroup. Version 1 of control groups names the controller, and version 2 has none.
_MEMBERSHIP = re.compile(r"^\d+:(memory|):/(.*)", re.MULTILINE)


def _control_group_limits() -> list[float]:
    """The memory limits, in bytes, of this process's control groups and of all those above them."""
    memberships = Path("/proc/self/cgroup")
    if not memberships.exists():
        return []
    limits = []
    for controller, name in _MEMBERSHIP.findall(memberships.read_text()):
        file_name = "memory.limit_in_bytes" if controller else "memory.max"
        for group in (Path(name), *Path(name).parents):
            path = Path("/sys/fs/cgroup", controller, group, file_name)
            if not os.access(path, os.R_OK):
                continue
            text = path.read_text().strip()
            if text.isdecimal():  # or else it is "max"
                limits.append(float(text))
    return limits


def _node_memory() -> float:
    """The machine's memory in bytes, or a lower limit on this process's control group (Slurm, containers)."""
    stated = os.environ.get("MAK_MPI_NODE_MEMORY_GB")
    if stated:
        try:
            return float(stated) * GIGABYTE
        except ValueError:
            raise InputError(f"MAK_MPI_NODE_MEMORY_GB is {stated!r}. Set it to a number.") from None
    physical = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return min([physical, *_control_group_limits()])


def return_freed_memory() -> None:
    """Have the allocator give back what it has kept of freed arrays. Only the GNU C library needs or offers that."""
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
    if trim is not None:
        trim(ctypes.c_size_t(0))


@cache
def _start_blas() -> None:
    if any(limit.room < BLAS_BUFFER_BYTES for limit in memory_limits()):
        raise MemoryError("the libraries leave no room for the job")
    np.linalg.inv(np.eye(2))


def reserve_blas_buffer() -> None:
    """Under a limit, make BLAS take its buffer now. Later there may be no room, and OpenBLAS then tries for ever."""
    if memory_limits():
        _start_blas()


def _require_room_on_node(needed: float, remedy: str) -> None:
    available = _node_memory()
    if needed > available:
        raise InputError(
            f"this job needs about {in_words(needed)} on a node that allows {in_words(available)}. "
            f"Use more nodes, or {remedy}. If that limit is wrong, set MAK_MPI_NODE_MEMORY_GB."
        )


def _require_room_in_process(needed: float, remedy: str) -> None:
    for limit in memory_limits():
        if needed > limit.room:
            raise InputError(
                f"this job needs about {in_words(needed)} in a process for which {limit.command} allows "
                f"{in_words(limit.allowed)}, of which {in_words(limit.taken)} are taken already. "
                f"Raise that limit, or use more ranks, or {remedy}."
            )


def require_memory(bytes_here: float, comm: Comm, remedy: str) -> None:
    """Collective. Refuse the job if the ranks of a node together need more than it has, or one more than its limit.

    `bytes_here` is this rank's need without the libraries. `remedy` ends a sentence that begins with "Use".
    """
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    needed_on_node = LIBRARY_BYTES_PER_NODE + node.allreduce(LIBRARY_BYTES_PER_RANK + bytes_here)
    node.Free()
    with fail_together(comm):
        _require_room_on_node(needed_on_node, remedy)
        reserve_blas_buffer()
        _require_room_in_process(bytes_here, remedy)
