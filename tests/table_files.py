"""A table in each format, written and read by other libraries than ours."""

from collections.abc import Callable
from typing import NamedTuple

import h5py
import numpy as np
import pyarrow.parquet
from astropy.table import Table


class Format(NamedTuple):
    write: Callable
    read: Callable


def _by_astropy(**options):
    return Format(lambda path, table: table.write(path, **options), lambda path: Table.read(path, **options))


def _write_columns(path, table):
    with h5py.File(path, "w") as file:
        for name in table.colnames:
            file[f"LSS/{name}"] = table[name]


def _read_columns(path):
    with h5py.File(path) as file:
        return Table({name: column[:] for name, column in file["LSS"].items()})


def _write_parquet(path, table):
    pyarrow.parquet.write_table(pyarrow.table({name: table[name].data for name in table.colnames}), path, 700)


def _write_parquet_folder(path, table):
    path.mkdir()
    for number, rows in enumerate(np.array_split(np.arange(len(table)), 3)):
        _write_parquet(path / f"part.{number}.parquet", table[rows])


def _read_parquet(path):
    return Table(pyarrow.parquet.read_table(path).to_pydict())


# By the ending of the name.
FORMATS = {
    ".fits": _by_astropy(),
    ".fits.gz": _by_astropy(),
    ".hdf5": _by_astropy(path="catalogue"),
    ".h5": Format(_write_columns, _read_columns),
    ".parquet": Format(_write_parquet, _read_parquet),
    "-parts": Format(_write_parquet_folder, _read_parquet),
    ".csv": _by_astropy(format="ascii.csv"),
    ".ecsv": _by_astropy(format="ascii.ecsv"),
    ".txt": _by_astropy(format="ascii.commented_header"),
    ".npy": Format(lambda path, table: np.save(path, table.as_array()), lambda path: Table(np.load(path))),
    ".npz": Format(lambda path, table: np.savez(path, **table.columns), lambda path: Table(dict(np.load(path)))),
}


def format_of(path):
    return next(each for ending, each in FORMATS.items() if path.name.endswith(ending))
