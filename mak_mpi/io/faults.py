"""What the operating system's errors mean for someone who reads or writes a file."""

import errno
import os
import re
from pathlib import Path

from mak_mpi.errors import MakError

_FAILING = "The file system is failing: try again, or use another one"
_REMEDIES = {
    errno.ENOSPC: "Free some space, or write elsewhere",
    errno.EDQUOT: "Free some of your quota, or write elsewhere",
    errno.EFBIG: "Raise the limit on a file's size (ulimit -f), or write elsewhere",
    errno.EACCES: "Check the permissions",
    errno.EPERM: "Check the permissions",
    errno.EROFS: "Write elsewhere",
    errno.ENAMETOOLONG: "Choose a shorter name",
    errno.EMFILE: "Raise the limit on open files (ulimit -n)",
    errno.ENFILE: "Try again when the machine is less busy",
    errno.EIO: _FAILING,
    errno.ESTALE: _FAILING,
    errno.ETIMEDOUT: _FAILING,
}


def error_number(error: Exception) -> int | None:
    """HDF5 often gives it only in its text."""
    if isinstance(error, OSError) and error.errno:
        return error.errno
    stated = re.search(r"errno = (\d+)", str(error))
    return int(stated[1]) if stated else None


def system_fault(action: str, path: Path, error: Exception) -> MakError | None:
    """The message, if the cause lies with the system and not with the file's content."""
    number = error_number(error)
    if number not in _REMEDIES:
        return None
    return MakError(f"cannot {action} {path}: {os.strerror(number)}. {_REMEDIES[number]}.")


def cannot_write(path: Path, error: Exception) -> MakError:
    if error_number(error) == errno.ENOENT:
        return MakError(
            f"cannot write {path}: its temporary file or its folder is not there. "
            "Give each job its own output, on a file system that all its ranks share."
        )
    return system_fault("write", path, error) or MakError(f"cannot write {path}: {error}. Try another file system.")
