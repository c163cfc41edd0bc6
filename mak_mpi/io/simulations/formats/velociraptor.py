"""VELOCIraptor's .properties files, in HDF5, whose top level is one table of halos.

Lengths are physical and without h, or else comoving and over h. Masses have h as the lengths do.
"""

import re
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.facts import inferred, redshift_at, stated
from mak_mpi.io.hdf5 import attribute, open_hdf5
from mak_mpi.io.parsing import parsing
from mak_mpi.io.simulations.columns import named
from mak_mpi.io.simulations.conventions.gadget_pieces import require_total
from mak_mpi.io.simulations.file_sets import numbered_files
from mak_mpi.io.simulations.hdf5_arrays import open_arrays
from mak_mpi.io.simulations.probe import Probe
from mak_mpi.io.simulations.source import ReadOptions, Source, as_sides
from mak_mpi.io.simulations.tables import table_source
from mak_mpi.io.units import KM_PER_S, Unit
from mak_mpi.points.quantities import KPC_PER_MPC

_TEXT_OPENING = re.compile(r"\d+ \d+\s+\d+ \d+\s+ID\(1\).*hostHaloID")
_NAMES = {
    "position": [["xc", "yc", "zc"]],
    "velocity": [["vxc", "vyc", "vzc"]],
    **named(mass="Mvir Mass_tot", id="ID", parent="hostHaloID"),
}


def recognises(probe: Probe) -> bool:
    """Its text too, so that the refusal can say what to do."""
    is_text = _TEXT_OPENING.match(probe.opening) is not None
    return is_text or {"Length_unit_to_kpc", "Comoving_or_Physical"} <= probe.hdf5_names


def _number(file: h5py.File, name: str) -> float | None:
    """Some are datasets and others attributes, and those of SimulationInfo are strings."""
    if name in file:
        return float(np.ravel(file[name])[0])
    value = attribute([file, file.get("SimulationInfo")], name)
    return None if value is None else float(value)


def _positive_number(file: h5py.File, name: str) -> float | None:
    """None for a unit that is missing, or that the run did not know."""
    value = _number(file, name)
    return value if value is not None and value > 0 else None


def _take_units(source: Source, file: h5py.File) -> None:
    is_comoving = bool(_number(file, "Comoving_or_Physical"))
    h_power = 0 if is_comoving else 1
    a_power = 0.0 if is_comoving else -1.0
    kpc = _positive_number(file, "Length_unit_to_kpc")
    suns = _positive_number(file, "Mass_unit_to_solarmass")
    km_per_s = _positive_number(file, "Velocity_to_kms")
    source.length = stated(Unit(kpc / KPC_PER_MPC, h_power, a_power)) if kpc else None
    source.length_must_be_found = True
    source.mass = stated(Unit(suns, h_power)) if suns else None
    source.speed = stated(Unit(km_per_s)) if km_per_s else inferred(KM_PER_S, "VELOCIraptor's default")


def _take_header(source: Source, file: h5py.File) -> None:
    _take_units(source, file)
    source.box = stated(as_sides(_number(file, "Period")))
    is_cosmological = _number(file, "Cosmological_Sim") != 0
    if is_cosmological:
        source.redshift = stated(redshift_at(_number(file, "Time")))
    source.omega_m = stated(_number(file, "Omega_m"))
    source.hubble = stated(_number(file, "h_val"))


def _has_halos(path: Path) -> bool:
    with parsing(path), open_arrays(path, "/") as arrays:
        return "Xc" in arrays and arrays["Xc"].shape[0] > 0


def describe(path: Path, options: ReadOptions) -> Source:
    if not h5py.is_hdf5(path):
        raise InputError(f"{path} is VELOCIraptor's text, which holds no units. Run it with Binary_output=2, for HDF5.")
    with open_hdf5(path) as file:
        file_count = _number(file, "Num_of_files")
        total = _number(file, "Total_num_of_groups")
        members = numbered_files(path, int(file_count or 1))
        openers = {member: partial(open_arrays, member, "/") for member in members if _has_halos(member)}
        if not openers:
            raise InputError(f"{path} has no halos. Give the .properties file of an output that has some.")
        source = table_source("VELOCIraptor", openers, options, _NAMES)
        _take_header(source, file)
    source.holds = "halos"
    if options.dataset == "/":
        source.honours.add("dataset")
    if total is not None:
        require_total(path, source.pieces, int(total), "of halos")
    return source
