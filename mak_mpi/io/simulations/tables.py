"""Binary tables. A format opens each of its files as a mapping from names to arrays that read their rows on demand."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.facts import redshift_at, stated
from mak_mpi.io.simulations.columns import TABLE_OPTIONS, USUAL, Columns, Names
from mak_mpi.io.simulations.source import Chunk, Piece, ReadOptions, Source, as_sides, chunk_ranges

WIDEST_COLUMN = 1000


class Array(NamedTuple):
    """`rows(start, stop)` slices the first axis of `shape`, in rising order. `check` raises if they cannot be read."""

    shape: tuple[int, ...]
    dtype: np.dtype
    rows: Callable[[int, int], np.ndarray]
    unit: str = ""
    check: Callable[[], None] = lambda: None


Opener = Callable[[], AbstractContextManager[dict[str, Array]]]


def lies_sideways(shape: tuple[int, ...]) -> bool:
    return len(shape) == 2 and ((shape[0] == 3 and shape[1] != 3) or (3 < shape[0] <= 16 and shape[1] > 256))


def fields_of(name: str, array: Array) -> dict[str, Array]:
    if not array.dtype.names:
        return {name: array}

    def field_rows(field: str, start: int, stop: int) -> np.ndarray:
        return array.rows(start, stop)[field]

    return {
        field: array._replace(
            shape=array.shape + array.dtype[field].shape, dtype=array.dtype[field].base, rows=partial(field_rows, field)
        )
        for field in array.dtype.names
    }


class Layout:
    """The columns to read, chosen in one file of a set and then looked for in each."""

    def __init__(self, path: Path, opener: Opener, selection: ReadOptions, wanted: Names = USUAL) -> None:
        with opener() as arrays:
            shapes = {name: array.shape for name, array in arrays.items() if array.dtype.kind in "fiu"}
        if list(arrays) == [""] and (len(shapes.get("", ())) != 2 or shapes[""][1] < 3):
            raise InputError(
                f"{path} holds {arrays[''].dtype} of shape {arrays[''].shape}. Give an (N, 3) array of numbers."
            )
        widths = {name: math.prod(shape[1:]) for name, shape in shapes.items() if len(shape) in (1, 2)}
        flat = [(name, part) for name, width in widths.items() if width <= WIDEST_COLUMN for part in range(width)]
        labels = [f"{name}[{part}]" if name and widths[name] > 1 else name for name, part in flat]
        self.columns = Columns(path, labels, selection, wanted, [arrays[name].unit for name, _ in flat])
        self._places = {number: flat[number] for numbers in self.columns.chosen.values() for number in numbers}
        self._widths = {name: widths[name] for name, _ in self._places.values()}

    def array_of(self, key: str) -> str:
        return self._places[self.columns.chosen[key][0]][0]

    def piece(self, path: Path, opener: Opener) -> Piece:
        with opener() as arrays:
            for name, width in self._widths.items():
                if name not in arrays or math.prod(arrays[name].shape[1:]) != width:
                    raise InputError(f"{path} lacks the column {name} of its set's other files. Keep each set apart.")
                arrays[name].check()
            lengths = {name: arrays[name].shape[0] for name in self._widths}
        if len(set(lengths.values())) > 1:
            raise InputError(f"the columns of {path} differ in length: {lengths}. Choose ones that belong together.")
        return Piece(path, max(lengths.values()), partial(self._read, opener))

    def _read(self, opener: Opener, start: int, stop: int) -> Iterator[Chunk]:
        with opener() as arrays:
            for first, last in chunk_ranges(start, stop):
                read = {name: arrays[name].rows(first, last).reshape(last - first, -1) for name in self._widths}
                yield self.columns.chunk({number: read[name][:, part] for number, (name, part) in self._places.items()})


def table_source(kind: str, files: Mapping[Path, Opener], selection: ReadOptions, wanted: Names = USUAL) -> Source:
    layout = Layout(*next(iter(files.items())), selection, wanted)
    source = Source(kind, [layout.piece(path, opener) for path, opener in files.items()], set(TABLE_OPTIONS))
    layout.columns.describe(source)
    return source


def take_metadata(source: Source, attributes: Mapping[str, Any]) -> None:
    """The facts that the source still lacks, from attributes that have usual names."""
    lower = {str(name).lower(): value for name, value in attributes.items()}
    numeric = {name: np.ravel(value) for name, value in lower.items() if np.asarray(value).dtype.kind in "fiu"}

    def first(names: str, sizes: tuple[int, ...] = (1,)) -> Any:
        found = [numeric[name] for name in names.split() if name in numeric and len(numeric[name]) in sizes]
        return np.squeeze(found[0]).astype(np.float64) if found else None

    scale_factor = first("scale_factor scale-factor scalefactor aexp")
    source.box = source.box or stated(as_sides(first("boxsize box box_size lbox", sizes=(1, 3))))
    source.redshift = source.redshift or stated(first("redshift z")) or stated(redshift_at(scale_factor))
    source.omega_m = source.omega_m or stated(first("omega_m omegam omega0 omega_matter om0"))
    source.hubble = source.hubble or stated(first("hubbleparam h"))
