"""Writing an HDF5 file from all ranks at once.

Rank 0 lays the file out with contiguous datasets, and closes it. The ranks then fill those in, and read them back
against their checksums. That needs a shared file system, but neither locks nor MPI-IO.
"""

from __future__ import annotations  # so that naming h5py's types does not load it

import math
import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mak_mpi.errors import MakError
from mak_mpi.io.faults import cannot_write, not_as_written
from mak_mpi.io.hdf5 import open_hdf5
from mak_mpi.io.outputs import checksums
from mak_mpi.io.outputs.atomic import partial_name, publish, require_writable
from mak_mpi.io.outputs.blocks import deal_by_block, synchronise, write_runs
from mak_mpi.io.outputs.checksums import ByteRun, bytes_of
from mak_mpi.io.outputs.clearing import clear_partials
from mak_mpi.io.outputs.format_version import FORMAT_VERSION
from mak_mpi.io.outputs.reservation import is_reserved
from mak_mpi.mesh.field import Field
from mak_mpi.parallel.collective import Comm, fail_together, offset_and_total, on_root
from mak_mpi.version import __version__

MESH_DATASET = "mesh/delta"
MESH_ATTRIBUTES = ("growth", "window", "shotnoise")  # of its Field


@dataclass
class _PlannedDataset:
    """The shape and type of a whole dataset, and this rank's runs of it, counted from the dataset's first byte."""

    shape: tuple[int, ...]
    dtype: np.dtype
    runs: list[ByteRun]

    @property
    def total_bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def share_of_checksum(self) -> int:
        return checksums.share_of_checksum(self.runs, self.total_bytes)


def _plan_rows(segments: Sequence[np.ndarray], comm: Comm) -> _PlannedDataset:
    """Collective. Every rank's first segment, then every rank's second, and so on."""
    row_shape = segments[0].shape[1:]
    dtype = segments[0].dtype
    bytes_per_row = math.prod(row_shape) * dtype.itemsize
    row_count = 0
    runs = []
    for segment in segments:
        rows_on_lower_ranks, rows_on_all_ranks = offset_and_total(len(segment), comm)
        first_row = row_count + rows_on_lower_ranks
        runs.append(ByteRun(first_row * bytes_per_row, bytes_of(segment)))
        row_count += rows_on_all_ranks
    return _PlannedDataset((row_count, *row_shape), dtype, runs)


def _plan_field(field: Field) -> _PlannedDataset:
    """A rank's block spans the whole z axis, so its part of each plane of constant x is one run."""
    own_x, own_y, _ = field.slices
    _, nodes_along_y, nodes_along_z = field.nmesh
    runs = []
    for x, plane in enumerate(field.values, start=own_x.start):
        first_node = (x * nodes_along_y + int(own_y.start)) * nodes_along_z
        runs.append(ByteRun(first_node * plane.itemsize, bytes_of(plane)))
    return _PlannedDataset(field.nmesh, field.values.dtype, runs)


def _allocate(file: h5py.File, name: str, dataset: _PlannedDataset) -> int:
    """Make room for a contiguous dataset without filling it, and give the offset of its first byte in the file."""
    settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    settings.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    settings.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    group_name, _, own_name = name.rpartition("/")
    group = file.require_group(group_name or "/")
    stored_type = h5py.h5t.py_create(dataset.dtype, logical=True)
    space = h5py.h5s.create_simple(dataset.shape)
    created = h5py.h5d.create(group.id, own_name.encode(), stored_type, space, settings)
    return created.get_offset() or 0  # an empty dataset has none


def _lay_out(
    path: Path, datasets: dict[str, _PlannedDataset], attributes: Mapping[str, Mapping[str, Any]]
) -> dict[str, int]:
    """For one rank. Write all but the datasets' values, and give each dataset's offset in the file."""
    # From its format 1.8 on, HDF5 keeps checksums of its own structures.
    with open_hdf5(path, "w", libver=("v108", "v108")) as file:
        offsets = {name: _allocate(file, name, dataset) for name, dataset in datasets.items()}
        for name, values in attributes.items():
            holder = file[name] if name in file else file.create_group(name)
            holder.attrs.update(values)
    synchronise(path)  # so that none of our cached pages outlives the others' writes
    return offsets


def _checksums_in(path: Path, names: Iterable[str]) -> dict[str, int]:
    with open_hdf5(path) as file:
        return {name: int(file[name].attrs[checksums.ATTRIBUTE]) for name in names}


def _runs_in_file(datasets: dict[str, _PlannedDataset], offsets: dict[str, int]) -> Iterator[ByteRun]:
    for name, dataset in datasets.items():
        for run in dataset.runs:
            yield ByteRun(offsets[name] + run.start, run.data)


@contextmanager
def reporting_write_faults(path: Path, comm: Comm) -> Iterator[None]:
    """Collective. A block that fails to write `path` on any rank ends them all, with the cause."""
    with fail_together(comm):
        try:
            yield
        except (OSError, RuntimeError) as error:
            raise cannot_write(path, error) from error


def _require_read_back(
    path: Path, partial: Path, datasets: dict[str, _PlannedDataset], offsets: dict[str, int], comm: Comm
) -> None:
    """Collective. Compare the values in `partial` with the checksums that it holds. Only rank 0 has to load HDF5."""
    with reporting_write_faults(path, comm), open(partial, "rb") as file:
        shares = [
            checksums.share_at_offset(file, offsets[name], dataset.total_bytes, comm)
            for name, dataset in datasets.items()
        ]
    found = dict(zip(datasets, checksums.whole_checksums(shares, comm), strict=True))
    with reporting_write_faults(path, comm):
        if comm.rank == 0 and found != _checksums_in(partial, datasets):
            raise not_as_written(path)


@contextmanager
def _shared_partial(path: Path, comm: Comm) -> Iterator[Path]:
    """Collective. One temporary name for all ranks, which is gone afterwards."""
    partial = on_root(comm, lambda: partial_name(path))
    try:
        yield partial
    finally:
        if comm.rank == 0:
            with suppress(OSError):
                partial.unlink()


def _require_free_space(path: Path, partial: Path, size: float) -> None:
    disk = shutil.disk_usage(partial)
    states_size = disk.total > 0  # some file systems do not
    if states_size and disk.free < size:
        raise MakError(
            f"{path} needs about {size / 1e6:.0f} MB, and its file system has {disk.free / 1e6:.0f} MB free. "
            "Free some space, or write elsewhere."
        )


def require_shared_space(path: Path, size: float, comm: Comm) -> None:
    """Collective. Check, before the work, that every rank can write beside `path` and that `size` bytes are free."""
    with _shared_partial(path, comm) as partial:
        with reporting_write_faults(path, comm):
            if comm.rank == 0:
                _lay_out(partial, datasets={}, attributes={})
                _require_free_space(path, partial, size)
        with reporting_write_faults(path, comm):
            synchronise(partial)


def require_shared_folder(path: Path, comm: Comm) -> None:
    """Collective. Check only that every rank can write beside `path`."""
    require_shared_space(path, 0, comm)


def _make_way(path: Path, overwrite: bool) -> None:
    require_writable(path, overwrite)
    if not is_reserved(path):  # a command clears its outputs' partials as it reserves them
        clear_partials(path)


def write_hdf5(
    path: Path,
    kind: str,
    comm: Comm,
    overwrite: bool,
    attributes: Mapping[str, Any],
    rows: Mapping[str, Sequence[np.ndarray]],
    delta: Field | None = None,
    groups: Mapping[str, Mapping[str, Any]] | None = None,
) -> None:
    """Collective. Write one of our files, whole or not at all.

    Parameters
    ----------
    kind
        What the file holds, such as "checkpoint". `open_stored` can ask for it.
    attributes
        Those of the file's top level.
    rows
        By each dataset's name, this rank's arrays for it. The dataset holds every rank's first array, then every rank's
        second, and so on.
    delta
        A field to store as the file's mesh.
    groups
        The attributes of groups or datasets, by their names.
    """
    on_root(comm, lambda: _make_way(path, overwrite))
    datasets = {name: _plan_rows(segments, comm) for name, segments in rows.items()}
    header = {"format_version": FORMAT_VERSION, "kind": kind, "mak_mpi_version": __version__, **attributes}
    attributes_by_name = {"/": header, **(groups or {})}
    if delta is not None:
        datasets[MESH_DATASET] = _plan_field(delta)
        attributes_by_name[MESH_DATASET] = {name: getattr(delta, name) for name in MESH_ATTRIBUTES}

    intended_shares = [dataset.share_of_checksum() for dataset in datasets.values()]
    intended = checksums.whole_checksums(intended_shares, comm)
    for name, checksum in zip(datasets, intended, strict=True):
        others = attributes_by_name.get(name, {})
        attributes_by_name[name] = {**others, checksums.ATTRIBUTE: np.uint32(checksum)}

    with _shared_partial(path, comm) as partial:
        with reporting_write_faults(path, comm):
            offsets = _lay_out(partial, datasets, attributes_by_name) if comm.rank == 0 else None
        shared_offsets = comm.bcast(offsets)
        to_write = deal_by_block(_runs_in_file(datasets, shared_offsets), comm)
        with reporting_write_faults(path, comm):
            write_runs(partial, to_write)
        _require_read_back(path, partial, datasets, shared_offsets, comm)

        with reporting_write_faults(path, comm):
            if comm.rank == 0:
                publish(partial, path, overwrite)
