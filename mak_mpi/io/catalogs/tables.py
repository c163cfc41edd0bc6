"""Binary tables: .npy and .npz files, FITS tables, and HDF5 datasets, groups and compound tables.

Each is opened as a mapping from names to arrays that read their rows when sliced.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.catalogs.columns import TABLE_OPTIONS, Columns
from mak_mpi.io.catalogs.source import Chunk, Piece, Selection, Source, chunk_ranges

WIDEST_COLUMN = 1000


class Array(NamedTuple):
    """`rows(start, stop)` slices the first axis of `shape`."""

    shape: tuple[int, ...]
    dtype: np.dtype
    rows: Callable[[int, int], np.ndarray]


Opener = Callable[[], AbstractContextManager[dict[str, Array]]]


def lies_sideways(shape: tuple[int, ...]) -> bool:
    return len(shape) == 2 and ((shape[0] == 3 and shape[1] != 3) or (3 < shape[0] <= 16 and shape[1] > 256))


def fields_of(name: str, array: Array) -> dict[str, Array]:
    if not array.dtype.names:
        return {name: array}

    def field_rows(field: str, start: int, stop: int) -> np.ndarray:
        return array.rows(start, stop)[field]

    return {
        field: Array(array.shape + array.dtype[field].shape, array.dtype[field].base, partial(field_rows, field))
        for field in array.dtype.names
    }


def _read(opener: Opener, flat: list[tuple[str, int]], columns: Columns, start: int, stop: int) -> Iterator[Chunk]:
    wanted = {number: flat[number] for numbers in columns.chosen.values() for number in numbers}
    with opener() as arrays:
        for first, last in chunk_ranges(start, stop):
            read = {name: arrays[name].rows(first, last).reshape(last - first, -1) for name, _ in wanted.values()}
            yield columns.chunk({number: read[name][:, part] for number, (name, part) in wanted.items()})


def table_source(
    kind: str, path: Path, opener: Opener, selection: Selection, units: dict[str, str] | None = None
) -> Source:
    with opener() as arrays:
        shapes = {name: array.shape for name, array in arrays.items() if array.dtype.kind in "fiu"}
    if list(arrays) == [""] and (len(shapes.get("", ())) != 2 or shapes[""][1] < 3):
        raise InputError(
            f"{path} holds {arrays[''].dtype} of shape {arrays[''].shape}. Give an (N, 3) array of numbers."
        )
    widths = {name: math.prod(shape[1:]) for name, shape in shapes.items() if len(shape) in (1, 2)}
    flat = [(name, part) for name, width in widths.items() if width <= WIDEST_COLUMN for part in range(width)]
    columns = Columns(
        path, [f"{name}[{part}]" if name and widths[name] > 1 else name for name, part in flat], selection
    )
    lengths = {flat[number][0]: shapes[flat[number][0]][0] for numbers in columns.chosen.values() for number in numbers}
    if len(set(lengths.values())) > 1:
        raise InputError(f"the columns of {path} differ in length: {lengths}. Choose ones that belong together.")
    piece = Piece(path, max(lengths.values()), partial(_read, opener, flat, columns))
    source = Source(kind, [piece], TABLE_OPTIONS | (set() if kind == "npy" else {"dataset"}))
    columns.describe(source, [(units or {}).get(name, "") for name, _ in flat])
    return source


def take_metadata(source: Source, attributes: dict[str, Any]) -> None:
    lower = {name.lower(): value for name, value in attributes.items()}

    def first(*names: str) -> Any:
        return next(
            (lower[name] for name in names if name in lower and np.asarray(lower[name]).dtype.kind in "fiu"), None
        )

    if (box := first("boxsize", "box", "box_size", "lbox")) is not None:
        source.boxsize = np.ones(3) * np.ravel(box)
    source.redshift, source.omega_m, source.hubble = (
        None if value is None else float(np.ravel(value)[0])
        for value in (first("redshift"), first("omega_m", "omegam", "omega0"), first("hubbleparam", "h"))
    )
