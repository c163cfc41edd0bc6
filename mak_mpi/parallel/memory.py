"""Refusing a job that cannot fit, before it starts."""

import os
import re
from pathlib import Path

from mpi4py import MPI

from mak_mpi.errors import InputError
from mak_mpi.parallel.collective import Comm, fail_together

GIGABYTE = 1e9
# Between these counts of bytes, a message gives whole gigabytes and no exponent.
WHOLE_GIGABYTES_ABOVE = 1e11
WHOLE_GIGABYTES_BELOW = 1e18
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


def _in_gigabytes(byte_count: float) -> str:
    if WHOLE_GIGABYTES_ABOVE < byte_count < WHOLE_GIGABYTES_BELOW:
        return f"{byte_count / GIGABYTE:.0f} GB"
    return f"{byte_count / GIGABYTE:.3g} GB"


def require_memory(bytes_here: float, comm: Comm, remedy: str) -> None:
    """Collective. Refuse the job if the ranks of any node together need more memory than it has.

    `bytes_here` is this rank's need without the libraries: the ranks are running, so those already fit.
    """
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    needed = node.allreduce(float(bytes_here))
    node.Free()
    with fail_together(comm):
        available = _node_memory()
        if needed > available:
            raise InputError(
                f"this job needs about {_in_gigabytes(needed)} on a node that allows {_in_gigabytes(available)}. "
                f"Use more nodes, or {remedy}. If that limit is wrong, set MAK_MPI_NODE_MEMORY_GB."
            )
