"""HDF5 tables: a compound dataset, a group with a dataset for each column, a bare array, or a frame of pandas.

A copy has the whole file's groups, datasets and attributes. The datasets that have a part in each row are cut alike.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.hdf5 import open_hdf5, readable_attributes, require_stored
from mak_mpi.io.outputs import checksums
from mak_mpi.io.tables import pandas_frames
from mak_mpi.io.tables.arrays import ArrayTable, NewValues, OpenFile, lies_sideways, replace_column
from mak_mpi.io.tables.hdf5_arrays import DatasetReader, member_path
from mak_mpi.io.tables.hdf5_search import find_table, may_lie_sideways, nodes_under, storage_of
from mak_mpi.io.tables.table import Append, CopyPlan, TableQuery

NAME = "HDF5"
HEADER_GROUPS = ("Parameters", "Cosmology", "Header", "header")  # the later one has the last word
PORTABLE_COMPRESSIONS = ("gzip", "lzf")  # which need no plugin


def recognises(path: Path, head: bytes) -> bool:
    return bool(h5py.is_hdf5(path))


def table_in(path: Path, query: TableQuery) -> "Hdf5Table":
    with open_hdf5(path) as file:
        choice = find_table(path, file, query)
        table = Hdf5Table(path, file, choice.name, query)
    table.choice_note = choice.note
    return table


def _recorded_format(name: str, node: Any, query: TableQuery) -> str:
    """Stored results hold these texts, which is why those of boxes and surveys differ."""
    is_frame = pandas_frames.is_frame(node)
    if query.is_survey:
        if is_frame and not pandas_frames.is_fixed(node):
            name = member_path(name, pandas_frames.RECORDS)
        return f"HDF5 ({name})"
    relative_name = name.strip("/") or "/"
    if is_frame:
        return f"pandas HDF5 ({relative_name})"
    return f"HDF5 table ({query.dataset or relative_name})"


def _copy_attributes(source: Any, target: Any) -> None:
    for key in source.attrs:
        if key != checksums.ATTRIBUTE:
            target.attrs.create(key, source.attrs[key], dtype=source.attrs.get_id(key).dtype)


class Hdf5Table(ArrayTable):
    """`name` is the table's path in its file."""

    takes_dataset = True

    def __init__(self, path: Path, file: h5py.File, name: str, query: TableQuery) -> None:
        node = file[name]
        self.name = name
        self.is_frame = pandas_frames.is_frame(node)
        self._storage = storage_of(path, name, node, query)
        self._may_lie_sideways = may_lie_sideways(node, query)
        self._is_sideways = isinstance(node, h5py.Dataset) and lies_sideways(node.shape or ())
        self._row_datasets: list[str] = []  # those that a copy cuts to its rows
        self._pickled_datasets: list[str] = []  # those that it should, but cannot
        self._row_dataset_bytes = 0
        super().__init__(path, _recorded_format(name, node, query), query)
        if query.is_survey and self.columns:
            self._find_row_datasets(file)

    def _find_row_datasets(self, file: h5py.File) -> None:
        node = file[self.name]
        first_column = file[self._storage[self.columns[0].array].dataset]
        rows = first_column.shape[1] if self._is_sideways else len(first_column)
        if self._is_sideways:
            self._row_datasets = [self.name]
        elif self.is_frame:
            for name in pandas_frames.frame_row_datasets(self.name, node):
                if len(file[name]) == rows and not file[name].dtype.hasobject:
                    self._row_datasets.append(name)
                else:
                    self._pickled_datasets.append(name)
        else:
            for name, member in nodes_under(node, self.name, follow_external=True):
                if isinstance(member, h5py.Dataset) and (member.shape or ())[:1] == (rows,):
                    self._row_datasets.append(name)
        for name in self._row_datasets:
            require_stored(self.path, file[name])
        self._row_dataset_bytes = sum(file[name].nbytes for name in self._row_datasets) // max(rows, 1)

    def attributes(self) -> Mapping[str, Any]:
        """Those of the file, of its header and of the table. The nearest to the table has the last word."""
        with open_hdf5(self.path) as file:
            node = file[self.name]
            holders = [file]
            if not self.is_frame:
                holders += [file[key] for key in HEADER_GROUPS if key in file]
                holders.append(node.parent)
            holders.append(node)
            return {key: value for holder in holders for key, value in readable_attributes(holder).items()}

    def row_bytes(self) -> int:
        return self._row_dataset_bytes

    @contextmanager
    def open_file(self, file: Path) -> Iterator[OpenFile]:
        def encode(start: int, stop: int, keep: np.ndarray, new_values: NewValues) -> dict[str, np.ndarray]:
            kept = {name: reader.dataset(name).rows(start, stop)[keep] for name in self._row_datasets}
            for column, values in new_values.items():
                where = self._storage[column.array]
                replace_column(where.view(kept[where.dataset]), column.place, values)
            return kept

        with open_hdf5(file) as opened:
            reader = DatasetReader(file, opened, self._may_lie_sideways)
            yield OpenFile(reader.arrays(self._storage), encode)

    def require_copyable(self, plan: CopyPlan) -> None:
        if not self.is_frame:
            return
        for number in plan.replaced:
            if self.columns[number].array in pandas_frames.INDEX_NAMES:
                raise InputError(f"column {number} of {self.path} is its frame's index. Give --columns by name.")
        if self._pickled_datasets and plan.drops_rows:
            raise InputError(
                f"{self.path} keeps columns of text or objects as a pickle, from which the rows outside --zrange "
                "cannot be cut. Save the frame with format='table' or as Parquet, or cut it beforehand."
            )

    def _create_row_dataset(self, original: h5py.Dataset, group: h5py.Group, key: str, rows: int) -> None:
        if self.is_frame:
            dataset = pandas_frames.create_frame_dataset(original, group, key, rows)
        else:
            shape = (len(original), rows) if self._is_sideways else (rows, *original.shape[1:])
            packing = {}
            if rows and original.compression in PORTABLE_COMPRESSIONS:
                packing = {"compression": original.compression, "shuffle": original.shuffle}
            dataset = group.create_dataset(key, shape, original.dtype, **packing)
        _copy_attributes(original, dataset)
        if self.is_frame and "NROWS" in dataset.attrs:
            dataset.attrs.modify("NROWS", rows)

    def _copy_layout(self, source: h5py.Group, target: h5py.Group, rows: int) -> None:
        """Copy everything, but leave the table's datasets empty, with room for this many rows."""
        _copy_attributes(source, target)
        for key in source:
            if self.is_frame and target.name == self.name and key == pandas_frames.SEARCH_INDEXES:
                continue  # they describe the old rows
            link = source.get(key, getlink=True)
            node = None if isinstance(link, h5py.SoftLink) else source.get(key)
            if node is None:
                target[key] = link
            elif isinstance(node, h5py.Group):
                self._copy_layout(node, target.create_group(key), rows)
            elif member_path(target.name, key) in self._row_datasets:
                self._create_row_dataset(node, target, key, rows)
            else:
                source.copy(key, target)

    def _write_rows(self, dataset: h5py.Dataset, start: int, rows: np.ndarray) -> None:
        if self.is_frame:
            pandas_frames.write_frame_rows(dataset, start, rows)
        elif self._is_sideways:
            dataset[:, start : start + len(rows)] = rows.T
        else:
            dataset[start : start + len(rows)] = rows

    @contextmanager
    def writer(self, path: Path, plan: CopyPlan) -> Iterator[Append]:
        written = 0

        def append(encoded: dict[str, np.ndarray]) -> None:
            nonlocal written
            count = len(encoded[self._row_datasets[0]])
            if count:
                for name, rows in encoded.items():
                    self._write_rows(target[name], written, rows)
            written += count

        with open_hdf5(path, "w") as target:
            with open_hdf5(self.path) as source:
                self._copy_layout(source, target, plan.rows)
            yield append
