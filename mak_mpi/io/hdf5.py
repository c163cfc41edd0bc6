"""Opening HDF5 files, also where there are no locks, and looking before reading: HDF5 fills gaps with zeros."""

import errno
import math
from collections.abc import Iterable
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.faults import error_number
from mak_mpi.io.parsing import optional_module, truncated


def _cannot_lock(error: OSError) -> bool:
    """The second is said of a file that this process already has open without a lock."""
    return any(words in str(error).lower() for words in ("unable to lock", "locking flag values don't match"))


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


def readable_attributes(holder: Any) -> dict[str, Any]:
    """Without those of types that NumPy lacks."""
    found = {}
    for name in holder.attrs:
        with suppress(TypeError, OSError):
            found[name] = holder.attrs[name]
    return found


def _missing_filters(dataset: h5py.Dataset) -> list[int]:
    properties = dataset.id.get_create_plist()
    numbers = (properties.get_filter(place)[0] for place in range(properties.get_nfilters()))
    return [number for number in numbers if not h5py.h5z.filter_avail(number)]


def load_filters(path: Path, dataset: h5py.Dataset) -> None:
    """Each process must, before it reads a dataset that Blosc, Zstandard or the like has compressed."""
    if dataset.is_virtual:  # `require_stored` has looked at what it points to
        with suppress(ImportError):
            import_module("hdf5plugin")
    elif _missing_filters(dataset):
        optional_module("hdf5plugin", "compressed", path)
        if missing := _missing_filters(dataset):
            raise InputError(
                f"{dataset.name} of {path} is compressed with HDF5's filter {missing[0]}, which hdf5plugin lacks. "
                "Set HDF5_PLUGIN_PATH to that filter's folder, or repack the file with gzip."
            )


def _holds_objects(dataset: h5py.Dataset) -> bool:
    return dataset.id.get_type().get_class() != h5py.h5t.INTEGER and dataset.dtype.kind == "O"


def require_stored(path: Path, dataset: h5py.Dataset) -> None:
    """Every element must have been written, here or in the files behind a virtual dataset."""
    load_filters(path, dataset)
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
        complete = dataset.size * dataset.id.get_type().get_size() <= dataset.id.get_storage_size() <= file_size
    if not complete and not dataset.external and not _holds_objects(dataset):
        raise truncated(path, f"{dataset.name} claims the shape {dataset.shape}, but not all of it was written")
