"""One array in NumPy's .npy format, which is also that of the members of an .npz file, read and written by rows."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.outputs.checksums import ByteRun, bytes_of
from mak_mpi.io.parsing import truncated
from mak_mpi.io.tables.arrays import Array, lies_sideways

NPY_MAGIC = b"\x93NUMPY"
MOST_STREAMS = 16  # for one array: further columns share them
_SHAPE = re.compile(rb"""(?<=shape["']:) *\([^)]*\)""")


@dataclass(frozen=True)
class NpyHeader:
    """`shape` has the rows first, also for an array that `is_sideways` in its file. `text` is the header as stored."""

    shape: tuple[int, ...]
    dtype: np.dtype
    is_sideways: bool
    is_by_column: bool  # each column lies in one piece, rather than each row
    text: bytes

    @property
    def width(self) -> int:
        return math.prod(self.shape[1:])

    @property
    def file_bytes(self) -> int:
        return self.offset_of(math.prod(self.shape))

    def offset_of(self, element: int) -> int:
        return len(self.text) + element * self.dtype.itemsize


def read_npy_header(path: Path, stream: IO[bytes], size: int) -> NpyHeader:
    """From the start of a stream of `size` bytes."""
    version = np.lib.format.read_magic(stream)
    read_header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, is_fortran, dtype = read_header(stream)
    header_bytes = stream.tell()
    if dtype.hasobject:
        raise InputError(f"{path} holds pickled Python objects. Save a plain array of numbers.")
    if min(shape, default=0) < 0 or header_bytes + math.prod(shape) * dtype.itemsize > size:
        raise truncated(path, f"its header claims the shape {shape}, but it has {size} bytes")
    stream.seek(0)
    is_sideways = lies_sideways(shape)
    return NpyHeader(
        shape=shape[::-1] if is_sideways else shape,
        dtype=dtype,
        is_sideways=is_sideways,
        is_by_column=len(shape) >= 2 and is_fortran != is_sideways,
        text=stream.read(header_bytes),
    )


def npy_rows(header: NpyHeader, stream_of: Callable[[int], IO[bytes]]) -> Array:
    """`stream_of(number)` gives one of several streams of the same bytes.

    In an archive, seeking backwards means reading again from the start. With a stream per column, none has to.
    """

    def elements(stream: IO[bytes], first: int, count: int) -> np.ndarray:
        stream.seek(header.offset_of(first))
        return np.frombuffer(stream.read(count * header.dtype.itemsize), header.dtype, count)

    def column_rows(column: int, start: int, stop: int) -> np.ndarray:
        stream = stream_of(column * MOST_STREAMS // header.width)
        return elements(stream, column * header.shape[0] + start, stop - start)

    def rows(start: int, stop: int) -> np.ndarray:
        shape = (stop - start, *header.shape[1:])
        if not header.is_by_column:
            return elements(stream_of(0), start * header.width, math.prod(shape)).reshape(shape)
        columns = [column_rows(column, start, stop) for column in range(header.width)]
        return np.column_stack(columns).reshape(shape, order="F")

    return Array(header.shape, header.dtype, rows)


def npy_array(path: Path, stream: IO[bytes], size: int) -> Array:
    """The array in a stream of `size` bytes."""
    return npy_rows(read_npy_header(path, stream, size), lambda _: stream)


def with_rows(header: NpyHeader, rows: int) -> NpyHeader:
    """That of an array in the same order and orientation, with no more rows than this one has."""
    shape = (rows, *header.shape[1:])
    stored_shape = shape[::-1] if header.is_sideways else shape
    # The new shape is no longer than the old one, so the header keeps its length.
    spelled = repr(stored_shape).replace(" ", "").encode()
    return replace(header, shape=shape, text=_SHAPE.sub(lambda old: spelled.rjust(len(old[0])), header.text))


def runs_of_rows(header: NpyHeader, first_row: int, rows: np.ndarray) -> list[ByteRun]:
    """These rows as the array's file stores them."""
    rows = rows.astype(header.dtype, copy=False)  # NumPy may have changed the byte order
    if not header.is_by_column:
        return [ByteRun(header.offset_of(first_row * header.width), bytes_of(rows))]
    columns = rows.reshape(len(rows), header.width, order="F").T
    starts = [header.offset_of(column * header.shape[0] + first_row) for column in range(header.width)]
    return [ByteRun(start, bytes_of(values)) for start, values in zip(starts, columns, strict=True)]
