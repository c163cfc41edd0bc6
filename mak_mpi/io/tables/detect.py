"""Tells a catalogue's format from its content."""

from collections.abc import Callable
from pathlib import Path

import h5py

from mak_mpi.errors import InputError
from mak_mpi.io.parquet import MAGIC as PARQUET_MAGIC
from mak_mpi.io.parsing import parsing
from mak_mpi.io.tables.base import Table, opened
from mak_mpi.io.tables.fits import FitsTable
from mak_mpi.io.tables.hdf5 import Hdf5Table
from mak_mpi.io.tables.parquet import ParquetTable
from mak_mpi.io.tables.text import TextCatalogue
from mak_mpi.io.text.file import TextFile


def open_table(path: Path, dataset: str | None, ranks: int, suits: Callable[[list[str]], bool]) -> Table:
    """For one rank. `suits` tells from labels whether they could be the catalogue's."""
    if not path.is_file():
        raise InputError(f"{path} {'is not a regular file' if path.exists() else 'does not exist'}. Check the path.")
    with parsing(path):
        with opened(path) as stream:
            head = stream.read(16)
        if head.startswith(b"SIMPLE  ="):
            return FitsTable(path, dataset, ranks)
        if head.startswith(PARQUET_MAGIC):
            return ParquetTable(path, ranks)
        if h5py.is_hdf5(path):
            return Hdf5Table(path, dataset, ranks, suits)
        if not head or TextFile(path).is_binary:
            raise InputError(
                f"{path} is {'in no format for surveys' if head else 'empty'}. Give FITS, HDF5, Parquet or text."
            )
        return TextCatalogue(path, ranks, suits)
