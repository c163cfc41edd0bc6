"""HDF5 datasets as the arrays of a table."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from mak_mpi.io.hdf5 import attribute, load_filters, require_stored
from mak_mpi.io.tables.arrays import Array, field_of, lies_sideways, read_once
from mak_mpi.io.text.astropy_meta import astropy_meta
from mak_mpi.io.units import unit_from_text

ASTROPY_META = "__table_column_meta__"


class StoredAt(NamedTuple):
    """Where an array of a table lies: in a dataset, perhaps in one field of it, and perhaps in one column of that."""

    dataset: str  # its path in the file
    field: str | None = None
    place: int | None = None

    def view(self, rows: np.ndarray) -> np.ndarray:
        """The array's part of some rows of the dataset."""
        if self.field is not None:
            rows = rows[self.field]
        if self.place is not None and rows.ndim > 1:
            rows = rows[:, self.place]
        return rows


def member_path(group: str, key: str) -> str:
    return f"{group.rstrip('/')}/{key}"


def dtype_of(dataset: h5py.Dataset) -> np.dtype:
    """NumPy has no 48-bit integers, which Gadget-4 can write, but HDF5 widens them. Other odd types are opaque."""
    try:
        return dataset.dtype
    except (TypeError, ValueError):
        stored = dataset.id.get_type()
        if stored.get_class() != h5py.h5t.INTEGER or stored.get_size() > 8:
            return np.dtype("V1")
        return np.dtype("u8" if stored.get_sign() == h5py.h5t.SGN_NONE else "i8")


def selected_rows(dataset: h5py.Dataset, start: int, count: int) -> tuple[h5py.h5s.SpaceID, h5py.h5s.SpaceID]:
    """The spaces in memory and in the file, as h5py's low-level reads and writes take them."""
    shape = (count, *dataset.shape[1:])
    corner = (start,) + (0,) * (len(shape) - 1)
    in_file = dataset.id.get_space()
    in_file.select_hyperslab(corner, shape)
    return h5py.h5s.create_simple(shape), in_file


def stored_rows(path: Path, dataset: h5py.Dataset, start: int, stop: int) -> np.ndarray:
    load_filters(path, dataset)
    dtype = dtype_of(dataset)
    if dtype.kind not in "iu":
        return dataset[start:stop]
    values = np.empty((stop - start, *dataset.shape[1:]), dtype)  # h5py's slicing refuses integers of odd sizes
    dataset.id.read(*selected_rows(dataset, start, stop - start), values)
    return values


def rows_along(axis: int, path: Path, dataset: h5py.Dataset, start: int, stop: int) -> np.ndarray:
    """A slice of that axis, which becomes the first."""
    load_filters(path, dataset)
    return np.moveaxis(dataset[(*[slice(None)] * axis, slice(start, stop))], axis, 0)


def _unit_of(dataset: h5py.Dataset) -> str:
    """A capitalised attribute often holds prose, so it counts only if it names a length."""
    unit = attribute([dataset], "units", "unit")
    if unit is not None:
        return str(unit) if np.ndim(unit) == 0 and unit else ""
    unit = attribute([dataset], "Units", "Unit", "UNITS", "UNIT")
    return unit if isinstance(unit, str) and unit_from_text(unit) else ""


def _field_units(file: h5py.File, name: str) -> dict[str, str]:
    """Those that astropy states of a compound dataset: in a dataset beside it, or in an attribute before version 3."""
    lines = file[name].attrs.get(ASTROPY_META)
    beside = file.get(f"{name}.{ASTROPY_META}")
    if isinstance(beside, h5py.Dataset):
        lines = beside[()]
    if lines is None:
        return {}
    texts = [line.decode(errors="replace") if isinstance(line, bytes) else str(line) for line in np.ravel(lines)]
    return astropy_meta("\n".join(texts)).units


def array_of(path: Path, dataset: h5py.Dataset, may_lie_sideways: bool = False) -> Array:
    unit = _unit_of(dataset)
    check = partial(require_stored, path, dataset)
    dtype = dtype_of(dataset)
    if may_lie_sideways and lies_sideways(dataset.shape):
        return Array(dataset.shape[::-1], dtype, partial(rows_along, 1, path, dataset), unit, check)
    return Array(dataset.shape + dtype.shape, dtype.base, partial(stored_rows, path, dataset), unit, check)


def dataset_storage(name: str, dataset: h5py.Dataset) -> dict[str, StoredAt]:
    """The fields of a compound dataset, or else the dataset itself under the name ""."""
    fields = dtype_of(dataset).names
    if not fields:
        return {"": StoredAt(name)}
    return {field: StoredAt(name, field) for field in fields}


def group_storage(name: str, group: h5py.Group) -> dict[str, StoredAt]:
    """The datasets of a group that have rows."""
    return {key: StoredAt(member_path(name, key)) for key, member in group.items() if getattr(member, "shape", None)}


def _stored_array(dataset: Array, where: StoredAt) -> Array:
    def rows(start: int, stop: int) -> np.ndarray:
        return where.view(dataset.rows(start, stop))

    array = dataset if where.field is None else field_of(dataset, where.field)
    if where.place is None:
        return array
    return array._replace(shape=array.shape[:1], rows=rows)


class DatasetReader:
    """The arrays of an open file. The rows of a dataset are read once, however many of a table's arrays lie in it."""

    def __init__(self, path: Path, file: h5py.File, may_lie_sideways: bool) -> None:
        self._path = path
        self._file = file
        self._may_lie_sideways = may_lie_sideways
        self._datasets: dict[str, Array] = {}

    def dataset(self, name: str) -> Array:
        if name not in self._datasets:
            self._datasets[name] = read_once(array_of(self._path, self._file[name], self._may_lie_sideways))
        return self._datasets[name]

    def arrays(self, storage: Mapping[str, StoredAt]) -> dict[str, Array]:
        compounds = {where.dataset for where in storage.values() if where.field is not None}
        field_units = {name: _field_units(self._file, name) for name in compounds}
        arrays = {}
        for name, where in storage.items():
            array = _stored_array(self.dataset(where.dataset), where)
            if where.field is not None:
                array = array._replace(unit=field_units[where.dataset].get(where.field, array.unit))
                array = self._with_astropy_mask(array, where)
            arrays[name] = array
        return arrays

    def _with_astropy_mask(self, array: Array, where: StoredAt) -> Array:
        """astropy keeps a masked column's mask in a field of its own, and leaves any number beneath it."""
        dataset = self.dataset(where.dataset)
        mask_field = f"{where.field}.mask"
        if mask_field not in (dataset.dtype.names or ()) or dataset.dtype[mask_field].base.kind != "b":
            return array
        return array._replace(missing=_stored_array(dataset, where._replace(field=mask_field)).rows)
