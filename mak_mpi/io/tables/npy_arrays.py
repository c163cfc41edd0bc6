"""One array in NumPy's .npy format, which is also that of the members of an .npz file, read and written by rows."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from mak_mpi.errors import InputError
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


class NpyWriter:
    """Writes an array like that of `header`, in the same order and orientation, but with fewer rows."""

    def __init__(self, stream: IO[bytes], header: NpyHeader, rows: int) -> None:
        self._stream = stream
        self._header = header
        self._rows = rows
        self._written = 0
        shape = (rows, *header.shape[1:])
        if header.is_sideways:
            shape = shape[::-1]
        # The new shape is no longer than the old one, so the header keeps its length.
        spelled = repr(shape).replace(" ", "").encode()
        stream.write(_SHAPE.sub(lambda old: spelled.rjust(len(old[0])), header.text))

    def append(self, rows: np.ndarray) -> None:
        rows = rows.astype(self._header.dtype, copy=False)  # pickling may have changed the byte order
        if self._header.is_by_column:
            columns = rows.reshape(len(rows), self._header.width, order="F").T
            for column, values in enumerate(columns):
                self._stream.seek(self._header.offset_of(column * self._rows + self._written))
                self._stream.write(values.tobytes())
        else:
            self._stream.write(rows.tobytes())
        self._written += len(rows)
