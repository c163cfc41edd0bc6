"""NumPy's .npy and .npz files."""

import math
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.parsing import truncated
from mak_mpi.io.simulations.probe import Probe
from mak_mpi.io.simulations.source import ReadOptions, Source
from mak_mpi.io.simulations.tables import Array, fields_of, lies_sideways, table_source, take_metadata

NPY_MAGIC, _ZIP_MAGIC = b"\x93NUMPY", b"PK\x03\x04"


def recognises(probe: Probe) -> bool:
    return probe.head.startswith((NPY_MAGIC, _ZIP_MAGIC))


def npy_array(path: Path, stream: IO[bytes], size: int) -> Array:
    """A .npy file, or a member of a .npz file, of `size` bytes."""
    version = np.lib.format.read_magic(stream)
    read_header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, fortran, dtype = read_header(stream)
    offset = stream.tell()
    if dtype.hasobject:
        raise InputError(f"{path} holds pickled Python objects. Save a plain array of numbers.")
    if min(shape, default=0) < 0 or offset + math.prod(shape) * dtype.itemsize > size:
        raise truncated(path, f"its header claims the shape {shape}, but it has {size} bytes")
    by_column = len(shape) == 2 and fortran != lies_sideways(shape)
    shape = shape[::-1] if lies_sideways(shape) else shape

    def run(first: int, count: int) -> np.ndarray:
        stream.seek(offset + first * dtype.itemsize)
        return np.frombuffer(stream.read(count * dtype.itemsize), dtype, count)

    def rows(start: int, stop: int) -> np.ndarray:
        if by_column:
            return np.column_stack([run(column * shape[0] + start, stop - start) for column in range(shape[1])])
        width = math.prod(shape[1:])
        return run(start * width, (stop - start) * width).reshape(stop - start, *shape[1:])

    return Array(shape, dtype, rows)


@contextmanager
def _open_npy(path: Path) -> Iterator[dict[str, Array]]:
    with open(path, "rb") as stream:
        yield fields_of("", npy_array(path, stream, path.stat().st_size))


@contextmanager
def _open_npz(path: Path, dataset: str | None) -> Iterator[dict[str, Array]]:
    with zipfile.ZipFile(path) as archive, ExitStack() as streams:
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
        if dataset is not None and dataset not in members:
            raise InputError(f"{path} has no array {dataset}. Choose among {', '.join(members)} with --dataset.")
        arrays: dict[str, Any] = {}
        for name in members if dataset is None else [dataset]:
            array = npy_array(path, streams.enter_context(archive.open(members[name])), members[name].file_size)
            arrays |= fields_of(name if dataset is None and len(members) > 1 else "", array)
        yield arrays


def describe(path: Path, selection: ReadOptions) -> Source:
    if Probe(path).head.startswith(NPY_MAGIC):
        return table_source("npy", {path: partial(_open_npy, path)}, selection)
    source = table_source("npz", {path: partial(_open_npz, path, selection.dataset)}, selection)
    source.honours.add("dataset")
    with _open_npz(path, None) as arrays:
        rows = source.pieces[0].size
        small = [
            name
            for name, array in arrays.items()
            if math.prod(array.shape) <= 3 and (name, array.shape) != ("z", (rows,))
        ]
    with np.load(path) as archive:
        take_metadata(source, {name: archive[name] for name in small if name in archive})
    return source
