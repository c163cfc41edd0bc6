"""The tables of ../../tables/ whose format no simulation code has made its own: FITS, Parquet, NumPy and any other."""

from pathlib import Path

from mak_mpi.io.simulations.probe import Probe
from mak_mpi.io.simulations.source import ReadOptions, Source
from mak_mpi.io.simulations.tables import open_box_table, source_of, take_metadata
from mak_mpi.io.tables import hdf5, text
from mak_mpi.io.tables.registry import format_of


def recognises(probe: Probe) -> bool:
    """HDF5 and text wait until the codes that write them have had their turn."""
    return format_of(probe.path) not in (None, hdf5, text)


def describe(path: Path, options: ReadOptions) -> Source:
    table = open_box_table(path, options)
    source = source_of(table, options)
    take_metadata(source, table.attributes())
    return source
