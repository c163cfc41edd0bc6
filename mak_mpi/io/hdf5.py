"""Opening HDF5 files, also where there are no locks, and looking before reading: HDF5 fills gaps with zeros."""

from __future__ import annotations  # so that naming h5py's types does not load it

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
from mak_mpi.io.parsing import optional_module, parsing


def _cannot_lock(error: OSError) -> bool:
    message = str(error).lower()
    is_open_here_without_lock = "locking flag values don't match" in message
    return "unable to lock" in message or is_open_here_without_lock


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


def _plain(value: Any) -> Any:
    if np.size(value) == 1:
        value = np.ravel(value)[0]
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value


def attribute(holders: Iterable[Any], *names: str) -> Any:
    """The first that is there, with arrays of one element unwrapped and bytes decoded; or None."""
    for holder in holders:
        for name in names:
            if holder is not None and name in holder.attrs:
                return _plain(holder.attrs[name])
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
    filters = [properties.get_filter(place) for place in range(properties.get_nfilters())]
    return [number for number, *_ in filters if not h5py.h5z.filter_avail(number)]


def load_filters(path: Path, dataset: h5py.Dataset) -> None:
    """Each process must, before it reads a dataset that Blosc, Zstandard or the like has compressed."""
    if dataset.is_virtual:  # `require_stored` has looked at what it points to
        with suppress(ImportError):
            import_module("hdf5plugin")
    elif _missing_filters(dataset):
        optional_module("hdf5plugin", "compressed", path)
        missing = _missing_filters(dataset)
        if missing:
            raise InputError(
                f"{dataset.name} of {path} is compressed with HDF5's filter {missing[0]}, which hdf5plugin lacks. "
                "Set HDF5_PLUGIN_PATH to that filter's folder, or repack the file with gzip."
            )


def _holds_objects(dataset: h5py.Dataset) -> bool:
    return dataset.id.get_type().get_class() != h5py.h5t.INTEGER and dataset.dtype.kind == "O"


def _require_sources_stored(path: Path, virtual: h5py.Dataset) -> None:
    for source in virtual.virtual_sources():
        source_path = path if source.file_name == "." else path.parent / source.file_name
        if not source_path.is_file():
            raise InputError(f"{source_path} is missing, and {path} only points to it. Copy all the snapshot's files.")
        with parsing(source_path), open_hdf5(source_path) as file:
            if source.dset_name not in file:
                raise InputError(
                    f"{path} points to {source.dset_name} of {source_path}, which has no such dataset. "
                    "Keep it with the files that it was made for."
                )
            require_stored(source_path, file[source.dset_name])


def _is_complete(dataset: h5py.Dataset) -> bool:
    if dataset.chunks:
        chunks_per_axis = [-(-size // chunk) for size, chunk in zip(dataset.shape, dataset.chunks, strict=True)]
        return dataset.id.get_num_chunks() >= math.prod(chunks_per_axis)
    needed_bytes = dataset.size * dataset.id.get_type().get_size()
    file_bytes = Path(dataset.file.filename).stat().st_size  # behind an external link, this is another file
    return needed_bytes <= dataset.id.get_storage_size() <= file_bytes


def require_stored(path: Path, dataset: h5py.Dataset) -> None:
    """Every element must have been written, here or in the files behind a virtual dataset."""
    load_filters(path, dataset)
    if dataset.is_virtual:
        _require_sources_stored(path, dataset)
    elif not _is_complete(dataset) and not dataset.external and not _holds_objects(dataset):
        raise InputError(
            f"{dataset.name} of {path} has the shape {dataset.shape}, but not all of it was written. "
            "Let its program finish, or write every row, also those that hold the fill value."
        )
