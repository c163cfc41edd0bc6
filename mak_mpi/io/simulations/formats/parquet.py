"""Parquet tables: one file, or a folder of them."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from mak_mpi.io.parquet import MAGIC, Cursor, attributes_of, numbers_of, numeric_widths, open_parquet, stated_units
from mak_mpi.io.parsing import parsing
from mak_mpi.io.simulations.probe import Probe
from mak_mpi.io.simulations.source import ReadOptions, Source
from mak_mpi.io.simulations.tables import Array, table_source, take_metadata


def _files_in(folder: Path) -> list[Path]:
    """Shorter names come first, so that part.2 is before part.10."""
    return sorted(
        (name for name in folder.glob("*.parquet") if name.is_file()), key=lambda name: (len(name.name), name)
    )


def recognises(probe: Probe) -> bool:
    return bool(_files_in(probe.path)) if probe.is_folder else probe.head.startswith(MAGIC)


@contextmanager
def _open(path: Path) -> Iterator[dict[str, Array]]:
    def rows(name: str, start: int, stop: int) -> np.ndarray:
        if name not in cursors:
            cursors[name] = Cursor(path, file, [name])
        return numbers_of(path, cursors[name].read(start, stop), name, widths[name])

    with parsing(path), open_parquet(path) as file:
        cursors: dict[str, Cursor] = {}
        widths, units, count = numeric_widths(path, file), stated_units(file), file.metadata.num_rows
        yield {
            name: Array((count, width or 1), np.dtype(np.float64), partial(rows, name), units[name])
            for name, width in widths.items()
        }


def _count(path: Path) -> int:
    with parsing(path), open_parquet(path) as file:
        return int(file.metadata.num_rows)


def describe(path: Path, selection: ReadOptions) -> Source:
    files = _files_in(path) if path.is_dir() else [path]
    files = [name for name in files if _count(name)] or files[:1]
    source = table_source("Parquet", {name: partial(_open, name) for name in files}, selection)
    with open_parquet(files[0]) as file:
        take_metadata(source, attributes_of(file))
    return source
