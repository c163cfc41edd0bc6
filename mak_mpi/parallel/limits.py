"""The limits that `ulimit` sets on each process, and the errors that running out of memory takes.

This works where NumPy and MPI do not load, which under a low limit they may not.
"""

import errno
import re
import resource
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from mak_mpi.errors import MakError

GIGABYTE = 1e9
MEGABYTE = 1e6
KIBIBYTE = 1024
# Between these counts of bytes, a message gives whole gigabytes and no exponent.
WHOLE_GIGABYTES_ABOVE = 1e11
WHOLE_GIGABYTES_BELOW = 1e18
# For each command, the resource that it limits, and the entry of /proc/self/status that the kernel holds against it.
_MEMORY_LIMITS = {"ulimit -v": (resource.RLIMIT_AS, "VmSize"), "ulimit -d": (resource.RLIMIT_DATA, "VmData")}
# The loader's words for a library that it has no room for.
_LOADER_OUT_OF_MEMORY = re.compile("failed to map segment|cannot map zero-fill pages|Cannot allocate memory")
PETSC_OUT_OF_MEMORY = 55  # PETSC_ERR_MEM


class MemoryLimit(NamedTuple):
    """The command that set a limit, and the bytes that it allows this process and that are taken already."""

    command: str
    allowed: float
    taken: float

    @property
    def room(self) -> float:
        return self.allowed - self.taken


def in_words(byte_count: float) -> str:
    if byte_count < GIGABYTE / 10:
        return f"{byte_count / MEGABYTE:.3g} MB"
    if WHOLE_GIGABYTES_ABOVE < byte_count < WHOLE_GIGABYTES_BELOW:
        return f"{byte_count / GIGABYTE:.0f} GB"
    return f"{byte_count / GIGABYTE:.3g} GB"


def _soft_limit(kind: int) -> float | None:
    soft, _ = resource.getrlimit(kind)
    return None if soft == resource.RLIM_INFINITY else float(soft)


def process_bytes(file_name: str, entry: str) -> float:
    """An entry of that file in /proc/self, or 0 on a system that does not say."""
    with suppress(OSError, MemoryError):
        found = re.search(rf"^{entry}:\s*(\d+) kB", Path("/proc/self", file_name).read_text(), re.MULTILINE)
        if found:
            return float(found[1]) * KIBIBYTE
    return 0.0


def memory_limits() -> list[MemoryLimit]:
    """Those that are set on this process."""
    limits = []
    for command, (kind, entry) in _MEMORY_LIMITS.items():
        allowed = _soft_limit(kind)
        if allowed is not None:
            limits.append(MemoryLimit(command, allowed, process_bytes("status", entry)))
    return limits


def file_size_limit() -> float | None:
    """The bytes that `ulimit -f` allows in one file, if it is set."""
    return _soft_limit(resource.RLIMIT_FSIZE)


def is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, MemoryError):
        return True
    if isinstance(error, OSError) and error.errno == errno.ENOMEM:
        return True
    if isinstance(error, ImportError | OSError) and _LOADER_OUT_OF_MEMORY.search(str(error)):
        return bool(memory_limits())  # a file system that forbids running programs gives the same words
    is_from_petsc = type(error).__module__.startswith("petsc4py")
    return is_from_petsc and getattr(error, "ierr", None) == PETSC_OUT_OF_MEMORY


def out_of_memory(error: BaseException) -> MakError:
    """What to tell the user of such an error."""
    cause = "out of memory"
    detail = str(error).strip().partition("\n")[0]
    if isinstance(error, ImportError):
        cause += " while loading a library"
    elif detail:
        cause += f" ({detail})"
    limits = memory_limits()
    if not limits:
        return MakError(f"{cause}. Use more nodes, or fewer points or voxels.")
    tightest = min(limits, key=lambda limit: limit.room)
    return MakError(
        f"{cause}. The limit {tightest.command} allows each process {in_words(tightest.allowed)}. "
        "Raise it, or use more ranks, or fewer points or voxels."
    )
