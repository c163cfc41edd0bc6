"""SOAP's catalogues of the halos in a SWIFT run.

Each property is a dataset with a row for each subhalo, centrals included. The datasets lie in a group for each way of
choosing a halo's particles, such as BoundSubhalo or SO/200_crit, and InputHalos has what the halo finder gave.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import h5py

from mak_mpi.errors import InputError
from mak_mpi.io.facts import stated
from mak_mpi.io.hdf5 import open_hdf5
from mak_mpi.io.simulations.columns import TABLE_OPTIONS, named
from mak_mpi.io.simulations.conventions.dataset_units import dataset_unit
from mak_mpi.io.simulations.conventions.gadget import stated_length, stated_mass, take_stated_speed
from mak_mpi.io.simulations.conventions.gadget_header import GadgetHeader
from mak_mpi.io.simulations.formats import hdf5_table
from mak_mpi.io.simulations.probe import Probe
from mak_mpi.io.simulations.source import ReadOptions, Source
from mak_mpi.io.simulations.tables import ColumnPlan
from mak_mpi.io.tables.arrays import Array
from mak_mpi.io.tables.hdf5_arrays import array_of

_DATASETS = {
    "position": "InputHalos/HaloCentre",
    "velocity": "BoundSubhalo/CentreOfMassVelocity",
    "mass": "BoundSubhalo/TotalMass",  # no particle is bound to two subhalos
    "id": "InputHalos/HaloCatalogueIndex",
    "parent": "InputHalos/IsCentral",
}
_INCLUSIVE_GROUPS = ("InclusiveSphere",)  # these count a neighbour's particles too. SO is 0 for a satellite.
IS_CENTRAL = 1


def recognises(probe: Probe) -> bool:
    return {"InputHalos", "Header"} <= probe.hdf5_names


@contextmanager
def _open_datasets(path: Path, names: list[str]) -> Iterator[dict[str, Array]]:
    with open_hdf5(path) as file:
        yield {name: array_of(path, file[name]) for name in names}


def _dataset_names(path: Path, file: h5py.File, options: ReadOptions) -> list[str]:
    """Only those that may be read: a catalogue has thousands."""
    labels = list(options.columns or [_DATASETS["position"]])
    if options.mass_column is not None:
        labels.append(options.mass_column)
    asked = [str(label).partition("[")[0] for label in labels]
    for name in asked:
        if not isinstance(file.get(name), h5py.Dataset):
            raise InputError(
                f"{path} has no dataset {name}. Give --columns and --mass-column whole paths, "
                "such as SO/200_crit/CentreOfMass and SO/200_crit/TotalMass."
            )
    usual = [name for name in _DATASETS.values() if name in file]
    return list(dict.fromkeys(asked + usual))


def _take_dataset_units(source: Source, file: h5py.File, layout: ColumnPlan) -> None:
    """They override the header's, since some properties are comoving and others physical."""
    units = {key: dataset_unit(file[layout.array_of(key)]) for key in layout.columns.chosen}
    position = units["position"]
    length = stated_length(position.to_cgs, position.h_power) if position else None
    if position and length:
        unit = replace(length.value, a_power=position.a_exponent - 1)
        if source.length and source.length.value != unit:
            source.box_unit = source.length.value
        source.length = stated(unit)
    if mass := units.get("mass"):
        source.mass = stated_mass(mass.to_cgs, mass.h_power)
    if velocity := units.get("velocity"):
        take_stated_speed(source, velocity.to_cgs, velocity.a_exponent)


def describe(path: Path, options: ReadOptions) -> Source:
    if options.dataset is not None:
        return hdf5_table.describe(path, options)
    source = Source("SOAP", [], set(TABLE_OPTIONS), holds="halos")
    with open_hdf5(path) as file:
        GadgetHeader(file).describe(source, a_power=0)
        opener = partial(_open_datasets, path, _dataset_names(path, file, options))
        layout = ColumnPlan(path, opener, options, named(**_DATASETS))
        layout.columns.host_marker = IS_CENTRAL
        layout.columns.describe(source)
        _take_dataset_units(source, file, layout)
    source.pieces = [layout.piece(path, opener)]
    source.hosts_exclude_subhalos = not str(options.mass_column).startswith(_INCLUSIVE_GROUPS)
    return source
