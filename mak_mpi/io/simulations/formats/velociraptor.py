"""VELOCIraptor's .properties files, in HDF5. Lengths are physical and without h, or else comoving and over h."""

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
from mak_mpi.io.simulations.hdf5_arrays import open_table
from mak_mpi.io.simulations.pieces import numbered_files
from mak_mpi.io.simulations.probe import Probe
from mak_mpi.io.simulations.source import ReadOptions, Source, as_sides
from mak_mpi.io.simulations.tables import table_source
from mak_mpi.io.units import KM_PER_S, Unit

_NAMES = {
    "position": [["xc", "yc", "zc"]],
    "velocity": [["vxc", "vyc", "vzc"]],
    **named(mass="Mvir Mass_tot", id="ID", parent="hostHaloID"),
}


def recognises(probe: Probe) -> bool:
    is_ascii = re.match(r"\d+ \d+\s+\d+ \d+\s+ID\(1\).*hostHaloID", probe.opening) is not None
    return is_ascii or {"Length_unit_to_kpc", "Comoving_or_Physical"} <= probe.hdf5_names


def _number(file: h5py.File, name: str) -> float | None:
    """Some are datasets, and those of SimulationInfo are strings."""
    value = np.ravel(file[name])[0] if name in file else attribute([file, file.get("SimulationInfo")], name)
    return None if value is None else float(value)


def _describe_header(source: Source, file: h5py.File) -> None:
    is_comoving, is_cosmological = bool(_number(file, "Comoving_or_Physical")), _number(file, "Cosmological_Sim") != 0
    kpc, suns, speed = (
        _number(file, name) for name in ("Length_unit_to_kpc", "Mass_unit_to_solarmass", "Velocity_to_kms")
    )
    h_power, a_power = (0, 0.0) if is_comoving else (1, -1.0)
    source.length = stated(Unit(kpc / 1e3, h_power, a_power)) if kpc and kpc > 0 else None
    source.length_must_be_found = True
    source.mass = stated(Unit(suns, h_power)) if suns and suns > 0 else None
    source.speed = stated(Unit(speed)) if speed and speed > 0 else inferred(KM_PER_S, "VELOCIraptor's default")
    source.box = stated(as_sides(_number(file, "Period")))
    source.redshift = stated(redshift_at(_number(file, "Time"))) if is_cosmological else None
    source.omega_m, source.hubble = stated(_number(file, "Omega_m")), stated(_number(file, "h_val"))


def _has_halos(path: Path) -> bool:
    with parsing(path), open_table(path, "/") as arrays:
        return "Xc" in arrays and arrays["Xc"].shape[0] > 0


def describe(path: Path, selection: ReadOptions) -> Source:
    if not h5py.is_hdf5(path):
        raise InputError(f"{path} is VELOCIraptor's text, which holds no units. Run it with Binary_output=2, for HDF5.")
    with open_hdf5(path) as file:
        count, total = _number(file, "Num_of_files"), _number(file, "Total_num_of_groups")
        files = {
            name: partial(open_table, name, "/") for name in numbered_files(path, int(count or 1)) if _has_halos(name)
        }
        if not files:
            raise InputError(f"{path} has no halos. Give the .properties file of an output that has some.")
        source = table_source("VELOCIraptor", files, selection, _NAMES)
        _describe_header(source, file)
    source.holds = "halos"
    source.honours |= {"dataset"} if selection.dataset == "/" else set()
    if total is not None:
        require_total(path, source.pieces, int(total), "of halos")
    return source
