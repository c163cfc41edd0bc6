"""Any other HDF5 file: an array, a compound table, or a group with a dataset for each column."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import h5py

from mak_mpi.cosmology.growth import PLANCK15_OMEGA_M
from mak_mpi.errors import InputError
from mak_mpi.io.facts import Fact, inferred
from mak_mpi.io.hdf5 import open_hdf5, readable_attributes
from mak_mpi.io.labels import POSITIONS, sky_names
from mak_mpi.io.simulations.gadget_header import Header
from mak_mpi.io.simulations.hdf5_arrays import dtype_of, open_table
from mak_mpi.io.simulations.probe import Probe
from mak_mpi.io.simulations.source import Chunk, Reader, ReadOptions, Source
from mak_mpi.io.simulations.tables import Opener, table_source, take_metadata
from mak_mpi.io.units import CRITICAL_DENSITY, UNITS, Unit


def recognises(probe: Probe) -> bool:
    return probe.is_hdf5


def _find_table(path: Path, file: h5py.File, selection: ReadOptions) -> str:
    """The one group or compound table that has positions or angles, or else the one array that could be positions."""
    names = [str(name).lower() for name in selection.columns or () if not str(name).isdecimal()]
    triples = [{name.partition("[")[0] for name in triple} for triple in ([names] if names else POSITIONS)]
    tables, surveys, arrays = [], [], []

    def visit(name: str, node: Any) -> None:
        is_dataset = isinstance(node, h5py.Dataset)
        members = (dtype_of(node).names or ()) if is_dataset else node if isinstance(node, h5py.Group) else ()
        lower = [member.lower() for member in members]
        if any(triple <= set(lower) for triple in triples):
            tables.append(name)
        elif sky_names(lower):
            surveys.append(name)
        elif is_dataset and len(node.shape or ()) == 2 and min(node.shape) >= 3:
            arrays.append(name)

    visit("/", file)
    file.visititems(visit)
    if len(found := tables or surveys or arrays) != 1:
        listing = f"it could be {', '.join(found[:20])}" if found else f"its top level has {', '.join(list(file)[:20])}"
        raise InputError(
            f"cannot tell where {path} keeps its positions: {listing}. Choose with --dataset and --columns."
        )
    return found[0]


def _read_fof_groups(read: Reader, start: int, stop: int) -> Iterator[Chunk]:
    for chunk in read(start, stop):
        yield chunk | {"keep": chunk["mass"] > 0}


def _describe_fof_groups(path: Path, opener: Opener, attributes: dict[str, Any], selection: ReadOptions) -> Source:
    """nbodykit's early catalogues: positions are box fractions, and row 0 stands for the particles in no group."""
    source = table_source("nbodykit FOFGroups", {path: opener}, ReadOptions(selection.columns, "Length"))
    take_metadata(source, attributes)
    source.length, source.honours = inferred(UNITS["box"], "nbodykit's convention"), {"columns", "dataset"}
    particle = Unit(PLANCK15_OMEGA_M * CRITICAL_DENSITY / float(attributes["Ntot"]), box_power=3)
    source.mass = inferred(particle, "a particle's mass, for Planck 2015")
    source.columns["mass"] = Fact("Length", "from the file")
    source.lacks_speed = "they are shifts in fractions of the box. Save them in km/s"
    source.pieces[0].read = partial(_read_fof_groups, source.pieces[0].read)
    return source


def _take_gadget_header(source: Source, header: Header) -> None:
    """Tables that were cut from a snapshot often keep its header. Whether its a factors apply, nothing says."""
    theirs = Source("", [])
    header.describe(theirs, a_power=0)
    source.box, source.hubble = theirs.box or source.box, theirs.hubble or source.hubble
    source.redshift, source.omega_m = theirs.redshift or source.redshift, theirs.omega_m or source.omega_m
    if theirs.length and not source.length:
        source.length = inferred(theirs.length.value, f"the unit of the file's {header.code} header")


def describe(path: Path, selection: ReadOptions) -> Source:
    with open_hdf5(path) as file:
        name = selection.dataset or _find_table(path, file, selection)
        if name not in file:
            raise InputError(f"{path} has no {name}: its top level has {', '.join(list(file)[:20])}. Fix --dataset.")
        node, groups = file[name], ("Parameters", "Cosmology", "Header", "header")
        holders = [file, *(file[key] for key in groups if key in file), node.parent, node]
        attributes = {key: value for holder in holders for key, value in readable_attributes(holder).items()}
        opener = partial(open_table, path, name, may_lie_sideways=True)
        if name.endswith("FOFGroups") and {"LinkLength", "Ntot", "BoxSize"} <= set(attributes):
            return _describe_fof_groups(path, opener, attributes, selection)
        source = table_source(f"HDF5 table ({name})", {path: opener}, selection)
        source.honours.add("dataset")
        if (header := Header(file)).states_units:
            _take_gadget_header(source, header)
    take_metadata(source, attributes)
    return source
