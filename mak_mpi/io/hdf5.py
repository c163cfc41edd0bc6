"""Opening HDF5 files, also on file systems that have no locks."""

import errno
from pathlib import Path
from typing import Any

import h5py

from mak_mpi.errors import InputError
from mak_mpi.io.faults import error_number


def _cannot_lock(error: OSError) -> bool:
    return "unable to lock" in str(error).lower()


def open_hdf5(path: Path, mode: str = "r", **options: Any) -> h5py.File:
    # HDF5's default comes first: it refuses to open a file twice in one process with different locking.
    try:
        return h5py.File(path, mode, **options)
    except OSError as error:
        if not _cannot_lock(error):
            raise
        if error_number(error) == errno.EAGAIN:
            raise InputError(f"another program has {path} open for writing. Close it there, or wait.") from error
    try:
        return h5py.File(path, mode, locking=False, **options)
    except (OSError, ValueError) as error:
        if isinstance(error, OSError) and not _cannot_lock(error):
            raise
        raise InputError(
            f"HDF5 insists on locking {path}, and its file system has no locks. Set HDF5_USE_FILE_LOCKING=FALSE."
        ) from error
