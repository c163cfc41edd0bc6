"""HDF5 datasets as the arrays of a table."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from mak_mpi.io.hdf5 import attribute, load_filters, open_hdf5, require_stored
from mak_mpi.io.simulations.tables import Array, fields_of, lies_sideways


def dtype_of(dataset: h5py.Dataset) -> np.dtype:
    """NumPy has no 48-bit integers, which Gadget-4 can write, but HDF5 widens them. Other odd types are opaque."""
    try:
        return dataset.dtype
    except (TypeError, ValueError):
        stored = dataset.id.get_type()
        if stored.get_class() != h5py.h5t.INTEGER or stored.get_size() > 8:
            return np.dtype("V1")
        return np.dtype("u8" if stored.get_sign() == h5py.h5t.SGN_NONE else "i8")


def _rows(path: Path, dataset: h5py.Dataset, start: int, stop: int) -> np.ndarray:
    load_filters(path, dataset)
    values = np.empty((stop - start, *dataset.shape[1:]), dtype_of(dataset))
    if values.dtype.kind not in "iu":
        return dataset[start:stop]
    wanted = dataset.id.get_space()
    wanted.select_hyperslab((start,) + (0,) * (values.ndim - 1), values.shape)
    dataset.id.read(h5py.h5s.create_simple(values.shape), wanted, values)
    return values


def _rows_of_sideways(path: Path, dataset: h5py.Dataset, start: int, stop: int) -> np.ndarray:
    load_filters(path, dataset)
    return dataset[:, start:stop].T


def array_of(path: Path, dataset: h5py.Dataset, may_lie_sideways: bool = False) -> Array:
    unit, check = str(attribute([dataset], "units", "unit") or ""), partial(require_stored, path, dataset)
    if may_lie_sideways and lies_sideways(dataset.shape):
        return Array(dataset.shape[::-1], dtype_of(dataset), partial(_rows_of_sideways, path, dataset), unit, check)
    return Array(dataset.shape, dtype_of(dataset), partial(_rows, path, dataset), unit, check)


@contextmanager
def open_table(path: Path, name: str, may_lie_sideways: bool = False) -> Iterator[dict[str, Array]]:
    """A dataset, or the datasets of a group; nothing if the file has neither of that name."""
    with open_hdf5(path) as file:
        node = file.get(name)
        if isinstance(node, h5py.Dataset):
            yield fields_of("", array_of(path, node, may_lie_sideways))
        else:
            datasets = {key: item for key, item in (node or {}).items() if getattr(item, "shape", None)}
            yield {key: array_of(path, item, may_lie_sideways) for key, item in datasets.items()}
