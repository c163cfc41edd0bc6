"""The copy of an HDF5 file, in which a table's datasets are empty and have another number of rows.

Objects are made first. Attributes, references and dimension scales follow, once all that they may point to exists.
What lies in other files, behind external links or virtual datasets, is brought in, so that the copy stands alone.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.hdf5 import load_filters
from mak_mpi.io.outputs import checksums
from mak_mpi.io.tables.hdf5_arrays import dtype_of, member_path, selected_rows, stored_rows
from mak_mpi.io.tables.hdf5_references import (
    Identity,
    PortableReference,
    holds_references,
    identity_of,
    portable,
    resolved,
)
from mak_mpi.io.tables.table import row_ranges, rows_per_batch

PORTABLE_COMPRESSIONS = ("gzip", "lzf")  # which need no plugin
CHUNK_BYTES = 1 << 18
SCALE_ATTRIBUTES = ("DIMENSION_LIST", "REFERENCE_LIST")  # which HDF5 writes when a scale is attached
# By the conventions of netCDF. Its readers mask the values outside a valid range.
ACTUAL_RANGE = ("actual_range",)
LEGAL_RANGE = ("valid_range", "valid_min", "valid_max")
ROW_COUNT = "NROWS"  # PyTables'


@dataclass(frozen=True)
class Hdf5CopyPlan:
    """Datasets are named by their paths.

    Attributes
    ----------
    row_axes
        For each dataset that is cut to `rows`, the axis along which they lie.
    replaced
        The datasets that get new values.
    left_out
        The objects that the copy lacks.
    is_trial
        Whether to leave the other datasets without their data.
    reserves_rows
        Whether the rows get their room in the file at once, so that they can be written without HDF5.
    """

    rows: int
    drops_rows: bool
    row_axes: Mapping[str, int]
    replaced: Collection[str]
    left_out: Collection[str]
    is_trial: bool = False
    reserves_rows: bool = False

    def shape_of(self, original: h5py.Dataset, row_axis: int) -> tuple[int, ...]:
        """That of a dataset that is cut to `rows`."""
        return (*original.shape[:row_axis], self.rows, *original.shape[row_axis + 1 :])


def _tracks_order(group: h5py.Group) -> bool:
    """netCDF needs that of its groups."""
    return bool(group.id.get_create_plist().get_link_creation_order())


def file_options(source: h5py.File) -> dict[str, Any]:
    """Those with which to create the copy. Newer layouts than the earliest may hold attributes of over 64 kB."""
    superblock_version = source.id.get_create_plist().get_version()[0]
    options = {"track_order": _tracks_order(source["/"]), "userblock_size": source.userblock_size or None}
    return options | {"libver": ("v108", "latest")} if superblock_version >= 2 else options


def scales_of(dataset: h5py.Dataset, axis: int) -> list[h5py.Dataset]:
    """None, if they are broken in the input too."""
    if "DIMENSION_LIST" not in dataset.attrs:
        return []
    try:
        return dataset.dims[axis].values()
    except (RuntimeError, KeyError, ValueError):
        return []


def _storage_options(original: h5py.Dataset, shape: tuple[int, ...], row_axis: int) -> dict[str, Any]:
    """The original's, but for lossy filters and those of plugins."""
    options: dict[str, Any] = {}
    properties = original.id.get_create_plist()
    if properties.get_attr_creation_order():
        options["track_order"] = True
    if properties.fill_value_defined() == h5py.h5d.FILL_VALUE_USER_DEFINED and dtype_of(original).kind in "fiu":
        options["fillvalue"] = np.array(original.fillvalue)
    if not original.chunks or 0 in shape:
        return options
    row_bytes = original.id.get_type().get_size() * int(np.prod(shape)) // shape[row_axis]
    chunks = list(shape)
    chunks[row_axis] = max(1, min(shape[row_axis], CHUNK_BYTES // row_bytes))
    limits = zip(shape, original.maxshape, strict=True)
    options["chunks"] = tuple(chunks)
    options["maxshape"] = tuple(None if limit is None else size for size, limit in limits)
    options["fletcher32"] = original.fletcher32
    if original.compression in PORTABLE_COMPRESSIONS:
        options |= {"compression": original.compression, "shuffle": original.shuffle}
    return options


def is_filtered_in_copy(original: h5py.Dataset) -> bool:
    """Whether the chunks of its copy are compressed, or carry checksums."""
    return original.fletcher32 or original.compression in PORTABLE_COMPRESSIONS


def create_like(
    original: h5py.Dataset, group: h5py.Group, key: str, shape: tuple[int, ...], row_axis: int, reserves: bool = False
) -> h5py.Dataset:
    """With the exact HDF5 type, by which PyTables tells booleans from bytes."""
    stored_type = h5py.Datatype(original.id.get_type().copy())
    options = _storage_options(original, shape, row_axis)
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    if "fillvalue" in options:
        properties.set_fill_value(options.pop("fillvalue"))
    if reserves:
        properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    return group.create_dataset(key, shape, stored_type, dcpl=properties, **options)


def _memory_type(dataset: h5py.Dataset) -> h5py.h5t.TypeID | None:
    """Strings go as bytes: a conversion would cut the last letter off each that fills its field."""
    stored = dataset.id.get_type()
    dtype = dtype_of(dataset)
    if dtype.hasobject or dtype.itemsize != stored.get_size():
        return None
    return None if dtype.kind in "fiu" else stored


def write_dataset_rows(dataset: h5py.Dataset, row_axis: int, start: int, rows: np.ndarray) -> None:
    """The first axis of `rows` counts them, however the dataset lies."""
    if row_axis > 0:
        dataset[(*[slice(None)] * row_axis, slice(start, start + len(rows)))] = np.moveaxis(rows, 0, row_axis)
        return
    in_order = np.ascontiguousarray(rows, dtype_of(dataset).base)  # pickling may have changed the byte order
    memory_type = _memory_type(dataset) or h5py.h5t.py_create(dtype_of(dataset))
    dataset.id.write(*selected_rows(dataset, start, len(rows)), in_order, mtype=memory_type)


def _attribute_dtype(attribute: h5py.h5a.AttrID) -> np.dtype:
    try:
        return attribute.dtype
    except (TypeError, ValueError):  # NumPy has no such type
        return np.dtype("V1")


class Hdf5Copy:
    """Making one copies all but the table's rows. `path` is that of the source."""

    def __init__(self, path: Path, source: h5py.File, target: h5py.File, plan: Hdf5CopyPlan) -> None:
        self._path = path
        self._target = target
        self._plan = plan
        self._row_axes = {identity_of(source[name]): axis for name, axis in plan.row_axes.items()}
        self._replaced = {identity_of(source[name]) for name in plan.replaced}
        self._names: dict[Identity, str] = {identity_of(source["/"]): "/"}  # of the copies
        self._originals: dict[str, Any] = {"/": source["/"]}  # by the names of their copies
        self._unfilled: list[str] = []
        self._open_datasets: dict[str, h5py.Dataset] = {}
        self._copy_members("/", source["/"])
        for name, original in self._originals.items():
            self._copy_attributes(original, target[name])
        for name, original in self._originals.items():
            if isinstance(original, h5py.Dataset):
                self._attach_scales(original, target[name])
        for name in self._unfilled:
            self._fill(self._originals[name], target[name])
        self._originals.clear()

    def _copy_members(self, name: str, source: h5py.Group) -> None:
        group = self._target[name]
        for key in source:
            member = member_path(name, key)
            if member in self._plan.left_out:
                continue
            link = source.get(key, getlink=True)
            original = None if isinstance(link, h5py.SoftLink) else source.get(key)
            if original is None:
                group[key] = self._link_in_copy(link, source)
            elif identity_of(original) in self._names:
                group[key] = self._target[self._names[identity_of(original)]]
            else:
                self._names[identity_of(original)] = member
                self._originals[member] = original
                self._create(original, source, group, key)

    def _link_in_copy(self, link: Any, source: h5py.Group) -> Any:
        """Behind an external link, a soft link's path starts from the root of another file."""
        if isinstance(link, h5py.SoftLink) and source.file.filename != self._originals["/"].file.filename:
            pointed_to = source.get(link.path)
            if pointed_to is not None and identity_of(pointed_to) in self._names:
                return h5py.SoftLink(self._names[identity_of(pointed_to)])
        return link

    def _create(self, original: Any, source: h5py.Group, group: h5py.Group, key: str) -> None:
        name = member_path(group.name, key)
        if isinstance(original, h5py.Group):
            group.create_group(key, track_order=_tracks_order(original))
            self._copy_members(name, original)
        elif identity_of(original) in self._row_axes:
            axis = self._row_axes[identity_of(original)]
            create_like(original, group, key, self._plan.shape_of(original, axis), axis, self._plan.reserves_rows)
        elif not isinstance(original, h5py.Dataset) or not original.size:
            source.copy(key, group, without_attrs=True)
        elif original.is_virtual or original.external or holds_references(dtype_of(original)):
            create_like(original, group, key, original.shape, row_axis=0)
            self._unfilled.append(name)
        elif self._plan.is_trial and original.shape:
            group.create_dataset(key, original.shape, np.uint8)  # which takes no room while it is not written
        else:
            source.copy(key, group, without_attrs=True)

    def _copy_of(self, reference: PortableReference) -> Any:
        if reference.target not in self._names:
            return None
        name = self._names[reference.target]
        if reference.is_to_region and self._plan.drops_rows and reference.target in self._row_axes:
            raise InputError(
                f"{self._path} has a reference to a region of {name}, which would be wrong once the rows outside "
                "--zrange are cut. Remove the reference, or cut the table beforehand."
            )
        return self._target[name]

    def _stale_attributes(self, original: Any) -> list[str]:
        stale = [checksums.ATTRIBUTE, *SCALE_ATTRIBUTES]
        if identity_of(original) in self._replaced:
            stale += [*ACTUAL_RANGE, *LEGAL_RANGE]
        elif identity_of(original) in self._row_axes and self._plan.drops_rows:
            stale += ACTUAL_RANGE
        return stale

    def _copy_attributes(self, original: Any, copy: Any) -> None:
        stale = self._stale_attributes(original)
        for key in original.attrs:
            if key not in stale:
                self._copy_attribute(original, copy, key)
        if identity_of(original) in self._row_axes and ROW_COUNT in copy.attrs:
            copy.attrs.modify(ROW_COUNT, self._plan.rows)

    def _copy_attribute(self, original: Any, copy: Any, key: str) -> None:
        """As bytes where they hold no pointers, so that any type keeps its value."""
        old = original.attrs.get_id(key)
        stored_type = old.get_type().copy()
        new = h5py.h5a.create(copy.id, old.name, stored_type, old.get_space())
        if old.shape is None or 0 in old.shape:
            return
        dtype = _attribute_dtype(old)
        memory_type = h5py.h5t.py_create(dtype) if dtype.hasobject else stored_type
        values = np.zeros(old.shape, dtype if dtype.hasobject else f"V{stored_type.get_size()}")
        old.read(values, mtype=memory_type)
        if holds_references(dtype):
            values = resolved(portable(values, original.file), self._copy_of)
        new.write(values, mtype=memory_type)

    def _attach_scales(self, original: h5py.Dataset, copy: h5py.Dataset) -> None:
        for axis in range(len(original.shape or ())):
            for scale in scales_of(original, axis):
                if identity_of(scale) in self._names:
                    copy.dims[axis].attach_scale(self._target[self._names[identity_of(scale)]])

    def _fill(self, original: h5py.Dataset, copy: h5py.Dataset) -> None:
        """Copy the values of a dataset that HDF5 cannot copy as it is stored."""
        has_references = holds_references(dtype_of(original))
        if self._plan.is_trial and not has_references:
            return
        load_filters(self._path, original)
        if not original.shape:
            values = original[...]
            copy[...] = resolved(portable(values, original.file), self._copy_of) if has_references else values
            return
        step = rows_per_batch(len(original), original.nbytes // len(original), ranks=1)
        for start, stop in row_ranges(len(original), step):
            rows = stored_rows(self._path, original, start, stop)
            self.write_rows(copy.name, start, portable(rows, original.file) if has_references else rows)

    def dataset(self, name: str) -> h5py.Dataset:
        """It stays open, so that a chunk which two batches share is compressed only once."""
        if name not in self._open_datasets:
            self._open_datasets[name] = self._target[name]
        return self._open_datasets[name]

    def write_rows(self, name: str, start: int, rows: np.ndarray) -> None:
        """Their first axis counts the rows, however the dataset lies, and their references are portable."""
        dataset = self.dataset(name)
        if holds_references(dtype_of(dataset)):
            rows = resolved(rows, self._copy_of)
        write_dataset_rows(dataset, self._plan.row_axes.get(name, 0), start, rows)


def copy_user_block(source: Path, target: Path, size: int) -> None:
    """The bytes before HDF5's own, where MATLAB has its header."""
    if size:
        with open(source, "rb") as old, open(target, "r+b") as new:
            new.write(old.read(size))
