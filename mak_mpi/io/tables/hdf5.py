"""HDF5 tables: a compound dataset, a group with a dataset for each column, a bare array, or a frame of pandas.

A copy has the whole file's groups, datasets and attributes. The datasets that have a part in each row are cut alike.
"""

import io
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.hdf5 import load_filters, open_hdf5, readable_attributes, require_stored
from mak_mpi.io.outputs.shared_files import Destination
from mak_mpi.io.tables import pandas_frames
from mak_mpi.io.tables.arrays import ArrayTable, NewValues, OpenFile, copy_of_kept, lies_sideways, replace_column
from mak_mpi.io.tables.hdf5_arrays import DatasetReader, dtype_of, member_path, rows_along
from mak_mpi.io.tables.hdf5_copy import Hdf5Copy, Hdf5CopyPlan, file_options
from mak_mpi.io.tables.hdf5_references import Identity, holds_references, identity_of, portable
from mak_mpi.io.tables.hdf5_rows import AxesByDataset, row_axes
from mak_mpi.io.tables.hdf5_search import find_table, may_lie_sideways, storage_of
from mak_mpi.io.tables.hdf5_writing import write_hdf5_copy
from mak_mpi.io.tables.table import CopyPlan, TableQuery
from mak_mpi.parallel.collective import Comm

NAME = "HDF5"
HEADER_GROUPS = ("Parameters", "Cosmology", "Header", "header")  # the later one has the last word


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
        self._row_axes: dict[str, int] = {}  # of the datasets that a copy cuts to its rows
        self._pickled_datasets: list[str] = []  # those that it should, but cannot
        self._square_datasets: list[str] = []  # those that count the rows along several axes
        self._first_name: dict[str, str] = {}  # of a dataset that hard links give several names
        self._row_dataset_bytes = 0
        super().__init__(path, _recorded_format(name, node, query), query)
        if query.is_survey and self.columns:
            self._find_row_datasets(file)

    def _find_row_datasets(self, file: h5py.File) -> None:
        node = file[self.name]
        first_column = file[self._storage[self.columns[0].array].dataset]
        rows = first_column.shape[1] if self._is_sideways else len(first_column)
        axes: AxesByDataset = {}
        if self._is_sideways:
            axes[self.name] = [1]
        elif self.is_frame:
            for name in pandas_frames.frame_row_datasets(self.name, node):
                if len(file[name]) == rows and not file[name].dtype.hasobject:
                    axes[name] = [0]
                else:
                    self._pickled_datasets.append(name)
        else:
            axes = row_axes(file, self.name, rows)

        first_names: dict[Identity, str] = {}
        for name, (axis, *further_axes) in axes.items():
            first_name = first_names.setdefault(identity_of(file[name]), name)
            self._first_name[name] = first_name
            self._row_axes[first_name] = axis
            if further_axes:
                self._square_datasets.append(name)
        datasets = [file[name] for name in self._row_axes]
        self._row_dataset_bytes = sum(each.size * dtype_of(each).itemsize for each in datasets) // max(rows, 1)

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
        def rows_of(name: str, start: int, stop: int) -> np.ndarray:
            axis = self._row_axes[name]
            if axis == 0 or self._is_sideways:
                return reader.dataset(name).rows(start, stop)
            return rows_along(axis, file, opened[name], start, stop)

        def encode(start: int, stop: int, keep: np.ndarray, new_values: NewValues) -> dict[str, np.ndarray]:
            kept = {name: copy_of_kept(rows_of(name, start, stop), keep) for name in self._row_axes}
            for column, values in new_values.items():
                where = self._storage[column.array]
                replace_column(where.view(kept[self._first_name[where.dataset]]), column.place, values)
            for name, rows in kept.items():
                if holds_references(dtype_of(opened[name])):
                    kept[name] = portable(rows, opened[name].file)
            return kept

        with open_hdf5(file) as opened:
            reader = DatasetReader(file, opened, self._may_lie_sideways)
            yield OpenFile(reader.arrays(self._storage), encode)

    def require_copyable(self, plan: CopyPlan) -> None:
        with open_hdf5(self.path) as file:
            for name in self._row_axes:
                load_filters(self.path, file[name])
                if file[name].is_virtual:  # any other may have rows that were never written, and hold its fill value
                    require_stored(self.path, file[name])
        if self._square_datasets and plan.drops_rows:
            raise InputError(
                f"{self._square_datasets[0]} of {self.path} has the table's rows along several axes, so those outside "
                "--zrange cannot be cut from it. Remove it, or cut the table beforehand."
            )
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

    def _copy_plan(self, plan: CopyPlan, is_trial: bool) -> Hdf5CopyPlan:
        # PyTables' indexes describe the old rows.
        left_out = [member_path(self.name, pandas_frames.SEARCH_INDEXES)] if self.is_frame else []
        parent, _, key = self.name.rpartition("/")
        left_out.append(f"{parent}/_i_{key}")
        return Hdf5CopyPlan(
            plan.rows,
            plan.drops_rows,
            row_axes=self._row_axes,
            replaced=[self._storage[self.columns[number].array].dataset for number in plan.replaced],
            left_out=left_out,
            is_trial=is_trial,
        )

    def try_writer(self, encoded: dict[str, np.ndarray], plan: CopyPlan) -> None:
        with open_hdf5(self.path) as source, h5py.File(io.BytesIO(), "w", **file_options(source)) as target:
            copy = Hdf5Copy(self.path, source, target, self._copy_plan(plan, is_trial=True))
            for name, rows in encoded.items():
                copy.write_rows(name, 0, rows)

    def write_copy(self, destination: Destination, plan: CopyPlan, batches: Iterable[Any], comm: Comm) -> None:
        write_hdf5_copy(self.path, destination, self._copy_plan(plan, is_trial=False), batches, comm)
