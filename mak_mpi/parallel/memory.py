"""Refusing a job that cannot fit, before it starts."""

import os
import re
from pathlib import Path

from mpi4py import MPI

from mak_mpi.errors import InputError
from mak_mpi.parallel.collective import Comm, fail_together


def _node_memory() -> float:
    """The machine's memory, or a lower limit on this process's control group (Slurm, containers)."""
    if stated := os.environ.get("MAK_MPI_NODE_MEMORY_GB"):
        try:
            return float(stated) * 1e9
        except ValueError:
            raise InputError(f"MAK_MPI_NODE_MEMORY_GB is {stated!r}. Set it to a number.") from None
    limits = [float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))]
    groups = Path("/proc/self/cgroup")
    for controller, name in re.findall(r"(?m)^\d+:(memory|):/(.*)", groups.read_text() if groups.exists() else ""):
        for group in (Path(name), *Path(name).parents):
            limit = Path("/sys/fs/cgroup", controller, group, "memory.limit_in_bytes" if controller else "memory.max")
            if os.access(limit, os.R_OK) and (text := limit.read_text().strip()).isdecimal():
                limits.append(float(text))
    return min(limits)


def require_memory(bytes_here: float, comm: Comm, remedy: str) -> None:
    """Collective. `bytes_here` leaves out the libraries: the ranks are running, so those already fit."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    needed = node.allreduce(float(bytes_here))
    node.Free()
    with fail_together(comm):
        available = _node_memory()
        if needed > available:
            raise InputError(
                f"this job needs about {_gigabytes(needed)} on a node that allows {_gigabytes(available)}. "
                f"Use more nodes, or {remedy}. If that limit is wrong, set MAK_MPI_NODE_MEMORY_GB."
            )


def _gigabytes(count: float) -> str:
    return f"{count / 1e9:.0f} GB" if 1e11 < count < 1e18 else f"{count / 1e9:.3g} GB"
