"""Opening HDF5 files, also on file systems that have no locks."""

import errno
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.faults import error_number
from mak_mpi.io.parsing import truncated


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


def attribute(holders: Iterable[Any], *names: str) -> Any:
    """The first that is there, with arrays of one element unwrapped and bytes decoded; or None."""
    for holder in holders:
        for name in names:
            if holder is not None and name in holder.attrs:
                value = holder.attrs[name]
                value = np.ravel(value)[0] if np.size(value) == 1 else value
                return value.decode(errors="replace") if isinstance(value, bytes) else value
    return None


def require_stored(path: Path, dataset: h5py.Dataset) -> None:
    """Every element must have been written, here or in the files behind a virtual dataset."""
    if dataset.is_virtual:
        for piece in dataset.virtual_sources():
            where = path if piece.file_name == "." else path.parent / piece.file_name
            if not where.is_file():
                raise InputError(f"{where} is missing, and {path} only points to it. Copy all the snapshot's files.")
            try:
                with open_hdf5(where) as file:
                    require_stored(where, file[piece.dset_name])
            except (OSError, KeyError) as error:
                raise truncated(where, str(error)) from error
        return
    if dataset.chunks:
        needed = math.prod(-(-size // chunk) for size, chunk in zip(dataset.shape, dataset.chunks, strict=True))
        complete = dataset.id.get_num_chunks() >= needed
    else:
        file_size = Path(dataset.file.filename).stat().st_size  # behind an external link, not that of `path`
        complete = dataset.size * dataset.dtype.itemsize <= dataset.id.get_storage_size() <= file_size
    if not complete and dataset.dtype.kind != "O" and not dataset.external:
        raise truncated(path, f"{dataset.name} claims the shape {dataset.shape}, but not all of it was written")
