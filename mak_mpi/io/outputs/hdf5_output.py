"""Writing an HDF5 file from all ranks at once.

Rank 0 lays the file out with contiguous datasets, and closes it. The ranks then fill those in, and read them back
against their checksums. That needs a shared file system, but neither locks nor MPI-IO.
"""

import math
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mak_mpi.errors import MakError
from mak_mpi.io.faults import cannot_write
from mak_mpi.io.hdf5 import open_hdf5
from mak_mpi.io.outputs import checksums
from mak_mpi.io.outputs.atomic import FORMAT_VERSION, partial_name, publish, remove_partials, require_writable
from mak_mpi.io.outputs.blocks import deal_by_block, write_runs
from mak_mpi.io.outputs.checksums import Run, bytes_of
from mak_mpi.mesh.field import Field
from mak_mpi.parallel.collective import Comm, fail_together, offset_and_total, on_root
from mak_mpi.version import __version__


@dataclass
class _Dataset:
    """`runs` are this rank's, counted from the dataset's first byte."""

    shape: tuple[int, ...]
    dtype: np.dtype
    runs: list[Run]

    def share_of_checksum(self) -> int:
        return checksums.share_of_checksum(self.runs, math.prod(self.shape) * self.dtype.itemsize)


def _of_rows(segments: Sequence[np.ndarray], comm: Comm) -> _Dataset:
    row_shape, dtype = segments[0].shape[1:], segments[0].dtype
    total, runs = 0, []
    for segment in segments:
        offset, count = offset_and_total(len(segment), comm)
        runs.append(((total + offset) * math.prod(row_shape) * dtype.itemsize, bytes_of(segment)))
        total += count
    return _Dataset((total, *row_shape), dtype, runs)


def _of_field(field: Field) -> _Dataset:
    runs = []
    for row, plane in enumerate(field.values, start=field.slices[0].start):
        first = (row * field.nmesh[1] + int(field.slices[1].start)) * field.nmesh[2]
        runs.append((first * plane.itemsize, bytes_of(plane)))
    return _Dataset(field.nmesh, field.values.dtype, runs)


def _lay_out(path: Path, datasets: dict[str, _Dataset], attributes: Mapping[str, Mapping[str, Any]]) -> dict[str, int]:
    offsets = {}
    # From its format 1.8 on, HDF5 keeps checksums of its own structures.
    with open_hdf5(path, "w", libver=("v108", "v108")) as file:
        for name, dataset in datasets.items():
            settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            settings.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            settings.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            folder, _, leaf = name.rpartition("/")
            group, kind = file.require_group(folder or "/"), h5py.h5t.py_create(dataset.dtype, logical=True)
            space = h5py.h5s.create_simple(dataset.shape)
            offsets[name] = h5py.h5d.create(group.id, leaf.encode(), kind, space, settings).get_offset() or 0
        for name, values in attributes.items():
            (file[name] if name in file else file.create_group(name)).attrs.update(values)
    write_runs(path, [])  # so that none of our cached pages outlives the others' writes
    return offsets


@contextmanager
def reported(path: Path, comm: Comm) -> Iterator[None]:
    """Collective. A block that fails to write `path` on any rank ends them all, with the cause."""
    with fail_together(comm):
        try:
            yield
        except (OSError, RuntimeError) as error:
            raise cannot_write(path, error) from error


@contextmanager
def shared_partial(path: Path, comm: Comm) -> Iterator[Path]:
    """Collective. One temporary name for all ranks, which is gone afterwards."""
    partial = on_root(comm, lambda: partial_name(path))
    try:
        yield partial
    finally:
        if comm.rank == 0:
            with suppress(OSError):
                partial.unlink()


def require_shared_space(path: Path, size: float, comm: Comm) -> None:
    """Collective. Before the work: every rank can write beside `path`, where about `size` bytes are free."""
    with shared_partial(path, comm) as partial:
        with reported(path, comm):
            if comm.rank == 0:
                _lay_out(partial, {}, {})
                disk = shutil.disk_usage(partial)
                if disk.total and disk.free < size:  # some file systems state no size
                    raise MakError(
                        f"{path} needs about {size / 1e6:.0f} MB, and its file system has {disk.free / 1e6:.0f} MB "
                        "free. Free some space, or write elsewhere."
                    )
        with reported(path, comm):
            write_runs(partial, [])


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
    """Collective. A dataset of `rows` holds every rank's first array, then every rank's second, and so on."""
    on_root(comm, lambda: require_writable(path, overwrite))
    datasets = {name: _of_rows(segments, comm) for name, segments in rows.items()}
    header = {"format_version": FORMAT_VERSION, "kind": kind, "mak_mpi_version": __version__, **attributes}
    described = {"/": header, **(groups or {})}
    if delta is not None:
        datasets["mesh/delta"] = _of_field(delta)
        described["mesh/delta"] = {"growth": delta.growth, "window": delta.window, "shotnoise": delta.shotnoise}
    intended = checksums.whole_checksums([dataset.share_of_checksum() for dataset in datasets.values()], comm)
    for name, checksum in zip(datasets, intended, strict=True):
        described[name] = {**described.get(name, {}), checksums.ATTRIBUTE: np.uint32(checksum)}

    with shared_partial(path, comm) as partial:
        with reported(path, comm):
            offsets = _lay_out(partial, datasets, described) if comm.rank == 0 else None
        offsets = comm.bcast(offsets)
        runs = ((offsets[name] + start, data) for name in datasets for start, data in datasets[name].runs)
        mine = deal_by_block(runs, comm)
        with reported(path, comm):
            write_runs(partial, mine)
        with reported(path, comm):
            shares = checksums.shares_in_file(partial, datasets, comm)
        if checksums.whole_checksums(shares, comm) != intended:
            raise MakError(f"cannot write {path}: what reads back is not what was written. Use another file system.")
        with reported(path, comm):
            if comm.rank == 0:
                publish(partial, path, overwrite)
                remove_partials(path)
