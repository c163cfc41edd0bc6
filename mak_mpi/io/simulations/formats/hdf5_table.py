"""Any other HDF5 file. The table layer finds and reads the table; this adds what the attributes say of the box."""

from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mak_mpi.cosmology.growth import PLANCK15_OMEGA_M
from mak_mpi.io.facts import Fact, inferred
from mak_mpi.io.hdf5 import open_hdf5
from mak_mpi.io.simulations.conventions.gadget_header import GadgetHeader
from mak_mpi.io.simulations.probe import Probe
from mak_mpi.io.simulations.source import Chunk, Reader, ReadOptions, Source
from mak_mpi.io.simulations.tables import open_box_table, source_of, take_metadata
from mak_mpi.io.tables.hdf5 import Hdf5Table
from mak_mpi.io.units import CRITICAL_DENSITY, UNITS, Unit

_FOF_ATTRIBUTES = {"LinkLength", "Ntot", "BoxSize"}


def recognises(probe: Probe) -> bool:
    return probe.is_hdf5


def _read_fof_groups(read: Reader, start: int, stop: int) -> Iterator[Chunk]:
    for chunk in read(start, stop):
        yield chunk | {"keep": chunk["mass"] > 0}


def _describe_fof_groups(table: Hdf5Table, attributes: Mapping[str, Any], options: ReadOptions) -> Source:
    """nbodykit's early catalogues: positions are box fractions, and row 0 stands for the particles in no group."""
    source = source_of(table, ReadOptions(options.columns, mass_column="Length"))
    take_metadata(source, attributes)
    source.format = "nbodykit FOFGroups"
    source.honours = {"columns", "dataset"}
    source.length = inferred(UNITS["box"], "nbodykit's convention")
    particle = Unit(PLANCK15_OMEGA_M * CRITICAL_DENSITY / float(attributes["Ntot"]), box_power=3)
    source.mass = inferred(particle, "a particle's mass, for Planck 2015")
    source.columns["mass"] = Fact("Length", "from the file")
    source.lacks_speed = "they are shifts in fractions of the box. Save them in km/s"
    (piece,) = source.pieces
    piece.read = partial(_read_fof_groups, piece.read)
    return source


def _take_gadget_header(source: Source, path: Path) -> None:
    """Tables that were cut from a snapshot often keep its header. Whether its a factors apply, nothing says."""
    snapshot = Source("", [])
    with open_hdf5(path) as file:
        header = GadgetHeader(file)
        file_count = header.get("NumFilesPerSnapshot", "NumFiles")
        if isinstance(file_count, np.integer) and file_count > 1:
            source.assumptions["files"] = (
                f"that this file has the whole table, though its header counts {file_count} files: "
                "otherwise join their tables first"
            )
        if not header.states_units:
            return
        header.describe(snapshot, a_power=0)
    source.box = snapshot.box or source.box
    source.hubble = snapshot.hubble or source.hubble
    source.redshift = snapshot.redshift or source.redshift
    source.omega_m = snapshot.omega_m or source.omega_m
    if snapshot.length and not source.length:
        source.length = inferred(snapshot.length.value, f"the unit of the file's {header.code} header")


def describe(path: Path, options: ReadOptions) -> Source:
    table = open_box_table(path, options)
    assert isinstance(table, Hdf5Table)
    attributes = table.attributes()
    if table.name.endswith("FOFGroups") and attributes.keys() >= _FOF_ATTRIBUTES:
        return _describe_fof_groups(table, attributes, options)
    source = source_of(table, options)
    if not table.is_frame:
        _take_gadget_header(source, path)
    take_metadata(source, attributes)
    return source
