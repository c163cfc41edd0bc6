"""HDF5 fills in what a file lacks with zeros, silently. These helpers look before reading."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.catalogs.source import truncated
from mak_mpi.io.hdf5 import open_hdf5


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
