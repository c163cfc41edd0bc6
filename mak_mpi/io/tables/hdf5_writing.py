"""Filling in the rows of an HDF5 file's copy from all ranks.

Where each row's place in the file can be known beforehand, rank 0 lays the file out and all ranks write. That is so
unless rows are compressed, or hold texts or lists of varying length, or references. Then only the HDF5 library can
write them, and it does so on rank 0. The ranks still compress their chunks side by side.
"""

import io
import math
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from mak_mpi.io.hdf5 import open_hdf5
from mak_mpi.io.outputs.blocks import synchronise
from mak_mpi.io.outputs.checksums import ByteRun, bytes_of
from mak_mpi.io.outputs.hdf5_output import reporting_write_faults
from mak_mpi.io.outputs.shared_files import Destination, SharedFiles
from mak_mpi.io.parsing import parsing
from mak_mpi.io.tables.arrays import EncodedRows, numbered_batches
from mak_mpi.io.tables.hdf5_arrays import dtype_of
from mak_mpi.io.tables.hdf5_copy import (
    Hdf5Copy,
    Hdf5CopyPlan,
    copy_user_block,
    create_like,
    file_options,
    is_filtered_in_copy,
    write_dataset_rows,
)
from mak_mpi.io.tables.writing import Append, write_in_turn
from mak_mpi.parallel.collective import Comm, fail_together, on_root


@contextmanager
def _new_copy(source: Path, path: Path, plan: Hdf5CopyPlan) -> Iterator[Hdf5Copy]:
    with open_hdf5(source) as original:
        user_block_bytes = original.userblock_size
        with open_hdf5(path, "w", **file_options(original)) as target:
            yield Hdf5Copy(source, original, target, plan)
    copy_user_block(source, path, user_block_bytes)


class _Places(NamedTuple):
    """Where a dataset's rows lie in the file. One without chunks counts as a single chunk."""

    dtype: np.dtype
    row_axis: int
    rows_per_chunk: int
    chunk_offsets: list[int]

    def runs(self, first_row: int, rows: np.ndarray) -> Iterator[ByteRun]:
        """A chunk holds its rows once for each index of the axes that come before theirs."""
        in_order = np.moveaxis(rows.astype(self.dtype, copy=False), 0, self.row_axis)
        row_bytes = math.prod(in_order.shape[self.row_axis + 1 :]) * self.dtype.itemsize
        for layer, index in enumerate(np.ndindex(in_order.shape[: self.row_axis])):
            data = bytes_of(in_order[index])
            row = first_row
            while len(data):
                chunk, row_in_chunk = divmod(row, self.rows_per_chunk)
                count = self.rows_per_chunk - row_in_chunk
                start = self.chunk_offsets[chunk] + (layer * self.rows_per_chunk + row_in_chunk) * row_bytes
                yield ByteRun(start, data[: count * row_bytes])
                data = data[count * row_bytes :]
                row += count


def _places_of(dataset: h5py.Dataset, row_axis: int) -> _Places:
    dtype = dtype_of(dataset).base
    if not dataset.chunks:
        return _Places(dtype, row_axis, dataset.shape[row_axis], [dataset.id.get_offset()])
    chunks: list[h5py.h5d.StoreInfo] = []
    if hasattr(dataset.id, "chunk_iter"):
        dataset.id.chunk_iter(chunks.append)
    else:  # before HDF5 1.12.3, which searches from the start for each
        chunks = [dataset.id.get_chunk_info(number) for number in range(dataset.id.get_num_chunks())]
    chunks.sort(key=lambda chunk: chunk.chunk_offset)
    return _Places(dtype, row_axis, dataset.chunks[row_axis], [chunk.byte_offset for chunk in chunks])


def _is_stored_as_in_memory(dataset: h5py.Dataset) -> bool:
    dtype = dtype_of(dataset)
    stored_type = dataset.id.get_type()
    if dtype.hasobject or dtype.itemsize != stored_type.get_size():
        return False
    return dtype.kind not in "fiu" or stored_type == h5py.h5t.py_create(dtype, logical=True)


def _all_have_places(source: Path, plan: Hdf5CopyPlan) -> bool:
    with parsing(source), open_hdf5(source) as file:
        originals = [file[name] for name in plan.row_axes]
        if file.userblock_size and any(original.chunks for original in originals):
            return False  # versions of HDF5 disagree on whether a chunk's offset counts the user block
        return all(_is_stored_as_in_memory(original) and not is_filtered_in_copy(original) for original in originals)


def _lay_out(source: Path, path: Path, plan: Hdf5CopyPlan) -> dict[str, _Places]:
    """For one rank. Write all but the rows."""
    with _new_copy(source, path, replace(plan, reserves_rows=True)) as copy:
        places = {name: _places_of(copy.dataset(name), axis) for name, axis in plan.row_axes.items()}
    synchronise(path)  # so that none of our cached pages outlives the others' writes
    return places


def _write_at_places(
    source: Path, destination: Destination, plan: Hdf5CopyPlan, batches: Iterable[EncodedRows | None], comm: Comm
) -> None:
    with reporting_write_faults(destination.name, comm):
        places = _lay_out(source, destination.path, plan) if comm.rank == 0 else {}
    places = comm.bcast(places)
    file = SharedFiles([destination.path], destination.name, comm)
    for first_row, batch in numbered_batches(batches, comm):
        file.write([run for name, rows in batch.items() for run in places[name].runs(first_row, rows)])
    file.finish()


class _Rows(NamedTuple):
    dataset: str
    first_row: int
    values: np.ndarray


class _Chunk(NamedTuple):
    dataset: str
    corner: tuple[int, ...]
    skipped_filters: int  # a bit for each
    stored: bytes


def _with_compressed_chunks(original: h5py.Dataset, plan: Hdf5CopyPlan, rows: _Rows) -> list[_Rows | _Chunk]:
    """The chunks that these rows fill, as a like dataset in memory stores them, and the rows before and after."""
    if not is_filtered_in_copy(original) or dtype_of(original).hasobject or not rows.values.size:
        return [rows]
    name, first_row, values = rows
    axis = plan.row_axes[name]
    with h5py.File(io.BytesIO(), "w") as scratch:
        dataset = create_like(original, scratch, "rows", plan.shape_of(original, axis), axis)
        step = dataset.chunks[axis]
        before = min(-first_row % step, len(values))
        after = len(values) - (len(values) - before) % step
        parts: list[_Rows | _Chunk] = [_Rows(name, first_row, values[:before])]
        for first in range(before, after, step):
            write_dataset_rows(dataset, axis, first_row + first, values[first : first + step])
            corner = tuple(first_row + first if each == axis else 0 for each in range(dataset.ndim))
            dataset.flush()
            parts.append(_Chunk(name, corner, *dataset.id.read_direct_chunk(corner)))
    return [*parts, _Rows(name, first_row + after, values[after:])]


def _compressed_batches(
    source: Path, plan: Hdf5CopyPlan, batches: Iterable[EncodedRows | None], comm: Comm
) -> Iterator[list[_Rows | _Chunk]]:
    with ExitStack() as files:
        with fail_together(comm), parsing(source):
            file = files.enter_context(open_hdf5(source))
        for first_row, batch in numbered_batches(batches, comm):
            parts = []
            with fail_together(comm), parsing(source):
                for name, values in batch.items():
                    parts += _with_compressed_chunks(file[name], plan, _Rows(name, first_row, values))
            yield parts


@contextmanager
def _library_writer(source: Path, path: Path, plan: Hdf5CopyPlan) -> Iterator[Append]:
    def append(parts: list[_Rows | _Chunk]) -> None:
        for part in parts:
            if isinstance(part, _Chunk):
                copy.dataset(part.dataset).id.write_direct_chunk(part.corner, part.stored, part.skipped_filters)
            elif len(part.values):
                copy.write_rows(*part)

    with _new_copy(source, path, plan) as copy:
        yield append
        for name in plan.row_axes:
            copy.dataset(name).flush()  # which reports a full disk, as closing the file may not


def write_hdf5_copy(
    source: Path, destination: Destination, plan: Hdf5CopyPlan, batches: Iterable[EncodedRows | None], comm: Comm
) -> None:
    """Collective. Copy the file, with the rows of a batch or None of each rank in every round."""
    if on_root(comm, lambda: _all_have_places(source, plan)):
        _write_at_places(source, destination, plan, batches, comm)
    else:
        compressed = _compressed_batches(source, plan, batches, comm)
        write_in_turn(destination.name, lambda: _library_writer(source, destination.path, plan), compressed, comm)
