"""HDF5 catalogues: a compound dataset, or a group with a dataset for each column."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.hdf5 import attribute, load_filters, open_hdf5, require_stored
from mak_mpi.io.outputs import checksums
from mak_mpi.io.tables.base import Append, Piece, Span, Values, in_stored_type, row_spans

LONGEST_VECTOR = 3


@dataclass(frozen=True)
class _Column:
    label: str
    dataset: str
    field: str | None
    place: int | None

    def view(self, rows: np.ndarray) -> np.ndarray:
        values = rows if self.field is None else rows[self.field]
        return values if self.place is None else values[:, self.place]


def _datasets_under(node: Any, name: str) -> Iterator[tuple[str, h5py.Dataset]]:
    """With their paths in this file, which behind a link are not their own names."""
    if isinstance(node, h5py.Dataset):
        yield name, node
    elif isinstance(node, h5py.Group):
        for key in node:
            if not isinstance(node.get(key, getlink=True), h5py.SoftLink):
                yield from _datasets_under(node.get(key), f"{name.rstrip('/')}/{key}")


def _columns_in(name: str, dataset: h5py.Dataset) -> Iterator[_Column]:
    for field in dataset.dtype.names or [None]:
        dtype = dataset.dtype if field is None else dataset.dtype[field]
        shape, label = dataset.shape[1:] + dtype.shape, field or name.rpartition("/")[2]
        if dtype.base.kind not in "fiu":
            continue
        if shape == ():
            yield _Column(label, name, field, None)
        elif len(shape) == 1 and shape[0] <= LONGEST_VECTOR:
            yield from (_Column(f"{label}[{place}]", name, field, place) for place in range(shape[0]))


def _tables_in(file: h5py.File) -> dict[str, list[_Column]]:
    """Each compound dataset, and each group's plain datasets of its most common length."""
    members: dict[str, list[tuple[str, h5py.Dataset]]] = {}
    for name, dataset in _datasets_under(file, "/"):
        if dataset.shape:
            members.setdefault(name if dataset.dtype.names else name.rpartition("/")[0] or "/", []).append(
                (name, dataset)
            )
    tables = {}
    for table, datasets in members.items():
        rows = Counter(len(dataset) for _, dataset in datasets).most_common(1)[0][0]
        tables[table] = [column for name, each in datasets if len(each) == rows for column in _columns_in(name, each)]
    return tables


def _copy_attributes(source: Any, target: Any) -> None:
    for key in source.attrs:
        if key != checksums.ATTRIBUTE:
            target.attrs.create(key, source.attrs[key], dtype=source.attrs.get_id(key).dtype)


class Hdf5Table:
    def __init__(self, path: Path, dataset: str | None, ranks: int, suits: Callable[[list[str]], bool]) -> None:
        """`suits` tells from its labels whether a table could be the catalogue."""
        self.path = path
        with open_hdf5(path) as file:
            tables = _tables_in(file)
            name = self._chosen(tables, dataset, suits)
            self.format, self._columns = f"HDF5 ({name})", tables[name]
            self.labels = [column.label for column in self._columns]
            self.units = [str(attribute([file[each.dataset]], "units", "unit") or "") for each in self._columns]
            rows = len(file[self._columns[0].dataset])
            self._row_datasets = [key for key, each in _datasets_under(file[name], name) if each.shape[:1] == (rows,)]
            for key in self._row_datasets:
                require_stored(path, file[key])
            row_bytes = sum(file[key].nbytes for key in self._row_datasets) // max(rows, 1)
        self.spans = row_spans(rows, row_bytes, ranks)

    def _chosen(self, tables: dict[str, list[_Column]], dataset: str | None, suits: Callable[[list[str]], bool]) -> str:
        usable = [name for name, columns in tables.items() if len(columns) >= 3]
        if dataset is not None:
            fitting = [name for name in usable if name.strip("/") == dataset.strip("/")]
        else:
            fitting = [name for name in usable if suits([column.label for column in tables[name]])] or usable
        if len(fitting) != 1:
            found = f"its tables are {', '.join(usable[:20])}" if usable else "it has none with three numeric columns"
            raise InputError(f"cannot tell which table of {self.path} is the catalogue: {found}. Give --dataset.")
        return fitting[0]

    @contextmanager
    def reader(self, columns: Sequence[int]) -> Iterator[Callable[[Span], Piece]]:
        def read(span: Span) -> Piece:
            rows = slice(*span)
            loaded = {name: file[name][rows] for name in {self._columns[number].dataset for number in columns}}

            def rewritten(keep: np.ndarray, values: Values) -> dict[str, np.ndarray]:
                kept = {
                    name: (loaded[name] if name in loaded else file[name][rows])[keep] for name in self._row_datasets
                }
                for number, replacement in values.items():
                    stored = self._columns[number].view(kept[self._columns[number].dataset])
                    stored[...] = in_stored_type(replacement, stored.dtype)
                return kept

            views = {number: self._columns[number].view(loaded[self._columns[number].dataset]) for number in columns}
            return Piece({number: view.astype(np.float64) for number, view in views.items()}, rewritten)

        with open_hdf5(self.path) as file:
            for name in self._row_datasets:
                load_filters(self.path, file[name])
            yield read

    def _copy_layout(self, source: h5py.Group, target: h5py.Group, rows: int) -> None:
        """Everything, but with empty datasets of `rows` for the table's."""
        _copy_attributes(source, target)
        for key in source:
            name, link = f"{target.name.rstrip('/')}/{key}", source.get(key, getlink=True)
            if isinstance(link, h5py.SoftLink) or (node := source.get(key)) is None:
                target[key] = link
            elif isinstance(node, h5py.Group):
                self._copy_layout(node, target.create_group(key), rows)
            elif name in self._row_datasets:
                packed = {"compression": node.compression, "shuffle": node.shuffle} if rows else {}
                packed = packed if node.compression in ("gzip", "lzf") else {}
                _copy_attributes(node, target.create_dataset(key, (rows, *node.shape[1:]), node.dtype, **packed))
            else:
                source.copy(key, target)

    @contextmanager
    def writer(self, path: Path, rows: int) -> Iterator[Append]:
        written = 0

        def append(piece: dict[str, np.ndarray]) -> None:
            nonlocal written
            count = len(piece[self._row_datasets[0]])
            for name, values in piece.items() if count else ():
                target[name][written : written + count] = values
            written += count

        with open_hdf5(path, "w") as target:
            with open_hdf5(self.path) as source:
                self._copy_layout(source, target, rows)
            yield append
