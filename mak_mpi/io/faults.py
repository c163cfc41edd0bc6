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
    errno.ENOTDIR: "One of the folders in that path is a file, so give another path",
    errno.ENAMETOOLONG: "Choose a shorter name",
    errno.EMFILE: "Raise the limit on open files (ulimit -n)",
    errno.ENFILE: "Try again when the machine is less busy",
    errno.ENOMEM: "Raise the limit on memory (ulimit -v), or use more nodes",
    errno.EIO: _FAILING,
    errno.ESTALE: _FAILING,
    errno.ETIMEDOUT: _FAILING,
}


def error_number(error: Exception) -> int | None:
    """The errno behind an error, which HDF5 often gives only in its text."""
    if isinstance(error, OSError) and error.errno:
        return error.errno
    in_text = re.search(r"errno = (\d+)", str(error))
    return int(in_text[1]) if in_text else None


def system_fault(action: str, path: Path, error: Exception) -> MakError | None:
    """The error to raise if the cause lies with the system, and not with the file. `action` is read or write."""
    number = error_number(error)
    if number not in _REMEDIES:
        return None
    return MakError(f"cannot {action} {path}: {os.strerror(number)}. {_REMEDIES[number]}.")


def not_as_written(path: Path) -> MakError:
    return MakError(f"cannot write {path}: what reads back is not what was written. Use another file system.")


def cannot_write(path: Path, error: Exception) -> MakError:
    if error_number(error) == errno.ENOENT:
        return MakError(
            f"cannot write {path}: its temporary file or its folder is not there. "
            "Give each job its own output, on a file system that all its ranks share."
        )
    fault = system_fault("write", path, error)
    if fault is not None:
        return fault
    return MakError(f"cannot write {path}: {error}. Try another file system.")
