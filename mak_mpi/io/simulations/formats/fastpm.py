"""FastPM's bigfile snapshots, old and current, and their halo tables."""

import re
from pathlib import Path

from mak_mpi.io.facts import Fact, inferred, stated
from mak_mpi.io.simulations.conventions.bigfile_tables import BigfileTables, header_of
from mak_mpi.io.simulations.conventions.gadget import DARK_MATTER
from mak_mpi.io.simulations.probe import Probe
from mak_mpi.io.simulations.source import ReadOptions, Source
from mak_mpi.io.units import CRITICAL_DENSITY, UNITS, Unit


def recognises(probe: Probe) -> bool:
    """Any bigfile that the readers before this one have passed over."""
    return header_of(probe) is not None


def _hubble_in_parameters(file: BigfileTables) -> Fact[float] | None:
    """Old files give h only in their copy of the parameter file."""
    found = re.search(r"\bh = ([\d.]+)", str(file.header.get("ParamFile", "")))
    return stated(float(found[1])) if found else None


def _particle_mass(file: BigfileTables, source: Source) -> float | None:
    """In Msun/h: the header's, or else the matter in one cell of the initial lattice."""
    if source.mass and file.type_masses[DARK_MATTER]:
        return float(file.type_masses[DARK_MATTER] * source.mass.value.size)
    if source.omega_m and source.box and "NC" in file.header:
        cell_volume = (source.box.value / file.header["NC"]).prod()
        return float(source.omega_m.value * CRITICAL_DENSITY * cell_volume)
    return None


def describe(path: Path, options: ReadOptions) -> Source:
    file = BigfileTables(path, options)
    source = file.source("FastPM")
    file.take_gadget_header(source, "FastPM")
    source.length = source.length or inferred(UNITS["Mpc/h"], "FastPM's convention")
    source.hubble = source.hubble or _hubble_in_parameters(file)
    if file.masses_are_counts:
        particle_mass = _particle_mass(file, source)
        source.mass = inferred(Unit(particle_mass), "a particle's mass") if particle_mass else None
    return source
