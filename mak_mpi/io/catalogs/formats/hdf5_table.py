"""Any other HDF5 file: an array, a compound table, or a group with a dataset for each column."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mak_mpi.cosmology.growth import PLANCK15_OMEGA_M
from mak_mpi.errors import InputError
from mak_mpi.io.catalogs.source import Chunk, Selection, Source
from mak_mpi.io.catalogs.tables import Array, Opener, fields_of, lies_sideways, table_source, take_metadata
from mak_mpi.io.hdf5 import attribute, open_hdf5, require_stored
from mak_mpi.io.labels import POSITIONS
from mak_mpi.io.units import CRITICAL_DENSITY, UNITS


def _hdf5_array(path: Path, dataset: h5py.Dataset) -> Array:
    require_stored(path, dataset)
    if lies_sideways(dataset.shape):
        return Array(dataset.shape[::-1], dataset.dtype, lambda start, stop: dataset[:, start:stop].T)
    return Array(dataset.shape, dataset.dtype, lambda start, stop: dataset[start:stop])


@contextmanager
def _open_hdf5(path: Path, name: str) -> Iterator[dict[str, Array]]:
    with open_hdf5(path) as file:
        node = file[name]
        if isinstance(node, h5py.Dataset):
            yield fields_of("", _hdf5_array(path, node))
        else:
            yield {key: _hdf5_array(path, item) for key, item in node.items() if getattr(item, "shape", None)}


def _find_table(path: Path, file: h5py.File, selection: Selection) -> str:
    """The one group or compound table that has positions, or else the one array that could be them."""
    names = [str(name).lower() for name in selection.columns or () if not str(name).isdecimal()]
    triples = [{name.partition("[")[0] for name in triple} for triple in ([names] if names else POSITIONS)]
    tables, arrays = [], []

    def visit(name: str, node: Any) -> None:
        members = node if isinstance(node, h5py.Group) else getattr(getattr(node, "dtype", None), "names", None) or ()
        if any(triple <= {member.lower() for member in members} for triple in triples):
            tables.append(name)
        elif len(getattr(node, "shape", None) or ()) == 2 and min(node.shape) >= 3:
            arrays.append(name)

    visit("/", file)
    file.visititems(visit)
    if len(found := tables or arrays) != 1:
        listing = f"it could be {', '.join(found[:20])}" if found else f"its top level has {', '.join(list(file)[:20])}"
        raise InputError(
            f"cannot tell where {path} keeps its positions: {listing}. Choose with --dataset and --columns."
        )
    return found[0]


def _read_fof_groups(read: Callable, particle_mass: float, weighted: bool, start: int, stop: int) -> Iterator[Chunk]:
    for chunk in read(start, stop):
        length = chunk.pop("mass")
        chunk.pop("velocity", None)  # they are not in km/s
        yield chunk | {"keep": length > 0} | ({"mass": length * particle_mass} if weighted else {})


def _describe_fof_groups(path: Path, opener: Opener, attributes: dict[str, Any], selection: Selection) -> Source:
    """nbodykit's early catalogues: positions are box fractions, and row 0 stands for the particles in no group."""
    source = table_source("nbodykit FOFGroups", path, opener, Selection(selection.columns, "Length"))
    take_metadata(source, attributes)
    source.unit, source.unit_reason, source.honours = UNITS["box"], "nbodykit's convention", {"columns", "dataset"}
    mass = PLANCK15_OMEGA_M * CRITICAL_DENSITY * np.prod(np.ones(3) * attributes["BoxSize"]) / attributes["Ntot"]
    source.notes.append("masses are Length times the particle mass for Planck 2015; rows of Length 0 are dropped")
    source.pieces[0].read = partial(_read_fof_groups, source.pieces[0].read, mass, not selection.equal_masses)
    return source


def describe_hdf5(path: Path, selection: Selection) -> Source:
    with open_hdf5(path) as file:
        name = selection.dataset or _find_table(path, file, selection)
        if name not in file:
            raise InputError(f"{path} has no {name}: its top level has {', '.join(list(file)[:20])}. Fix --dataset.")
        node = file[name]
        holders = [file, *(file[key] for key in ("Header", "header") if key in file), node.parent, node]
        attributes = {key: value for holder in holders for key, value in holder.attrs.items()}
        items = node.items() if isinstance(node, h5py.Group) else [("", node)]
        units = {key: str(attribute([item], "units", "unit") or "") for key, item in items if item is not None}
    opener = partial(_open_hdf5, path, name)
    if name.endswith("FOFGroups") and {"LinkLength", "Ntot", "BoxSize"} <= set(attributes):
        return _describe_fof_groups(path, opener, attributes, selection)
    source = table_source(f"HDF5 table ({name})", path, opener, selection, units)
    take_metadata(source, attributes)
    return source
