"""Writing files whole or not at all, and HDF5 files from all ranks at once.

Rank 0 lays the HDF5 file out with contiguous datasets; each rank then writes its bytes in place. That needs a shared
file system, but no MPI-IO in h5py.
"""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mak_mpi.errors import InputError, MakError
from mak_mpi.mesh.grid import Field
from mak_mpi.parallel.collective import Comm, fail_together, offset_and_total, on_root
from mak_mpi.version import __version__

FORMAT_VERSION = 1


def require_writable(path: Path, overwrite: bool, inputs: Iterable[Any] = ()) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file to write.")
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a regular file. Give the name of a file to write.")
    if path.exists() and any(name and Path(name).exists() and path.samefile(name) for name in inputs):
        raise InputError(f"{path} is also an input. Write to another file.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or replace it with --overwrite.")
    if not path.parent.is_dir():
        raise InputError(f"the folder {path.parent} does not exist. Create it first.")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"the folder {path.parent} is not writable. Write elsewhere.")


def partial_name(path: Path) -> Path:
    return path.with_name(f".{path.name}.partial")


def _cannot_write(path: Path, error: Exception) -> MakError:
    reason = os.strerror(error.errno) if isinstance(error, OSError) and error.errno else error
    return MakError(f"cannot write {path}: {reason}. Free some space, or write elsewhere.")


@contextmanager
def replacing(path: Path, overwrite: bool = True) -> Iterator[Path]:
    """For one rank: a temporary name, which becomes `path` if the block succeeds."""
    require_writable(path, overwrite)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        yield partial
        partial.replace(path)
    except OSError as error:
        raise _cannot_write(path, error) from error
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str, overwrite: bool = True) -> None:
    with replacing(path, overwrite) as partial:
        partial.write_text(text, encoding="utf-8")


def _lay_out(path: Path, datasets: dict[str, tuple], attributes: Mapping[str, Mapping[str, Any]]) -> dict[str, int]:
    offsets = {}
    with h5py.File(path, "w") as file:
        for name, (shape, dtype) in datasets.items():
            settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            settings.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            settings.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            folder, _, leaf = name.rpartition("/")
            group, kind = file.require_group(folder or "/"), h5py.h5t.py_create(dtype, logical=True)
            dataset = h5py.h5d.create(group.id, leaf.encode(), kind, h5py.h5s.create_simple(shape), settings)
            offsets[name] = dataset.get_offset()
        for name, values in attributes.items():
            (file[name] if name in file else file.create_group(name)).attrs.update(values)
    return offsets


def _write_runs(path: Path, runs: Iterable[tuple[int, np.ndarray]]) -> None:
    with open(path, "r+b") as file:
        for offset, values in runs:
            file.seek(offset)
            file.write(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)
        file.flush()
        os.fsync(file.fileno())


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
    datasets, runs = {}, []
    for name, segments in rows.items():
        total, row_bytes = 0, segments[0].itemsize * int(np.prod(segments[0].shape[1:]))
        for segment in segments:
            offset, count = offset_and_total(len(segment), comm)
            runs.append((name, (total + offset) * row_bytes, segment))
            total += count
        datasets[name] = (total, *segments[0].shape[1:]), segments[0].dtype
    header = {"format_version": FORMAT_VERSION, "kind": kind, "mak_mpi_version": __version__, **attributes}
    described = {"/": header, **(groups or {})}
    if delta is not None:
        datasets["mesh/delta"] = delta.nmesh, delta.values.dtype
        described["mesh/delta"] = {"growth": delta.growth, "window": delta.window, "shotnoise": delta.shotnoise}
        for row, plane in enumerate(delta.values, start=delta.slices[0].start):
            first = (row * delta.nmesh[1] + delta.slices[1].start) * delta.nmesh[2]
            runs.append(("mesh/delta", int(first) * plane.itemsize, plane))
    partial = partial_name(path)

    @contextmanager
    def reported() -> Iterator[None]:
        with fail_together(comm):
            try:
                yield
            except (OSError, RuntimeError) as error:
                raise _cannot_write(path, error) from error

    try:
        with reported():
            offsets = _lay_out(partial, datasets, described) if comm.rank == 0 else None
        offsets = comm.bcast(offsets)
        with reported():
            _write_runs(partial, ((offsets[name] + start, values) for name, start, values in runs if values.size))
        with reported():
            if comm.rank == 0:
                require_writable(path, overwrite)
                partial.replace(path)
    finally:
        if comm.rank == 0:
            partial.unlink(missing_ok=True)
