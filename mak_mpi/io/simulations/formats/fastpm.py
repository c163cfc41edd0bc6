"""FastPM's bigfile snapshots, old and current, and their halo tables."""

import re
from pathlib import Path

from mak_mpi.io.facts import inferred, stated
from mak_mpi.io.simulations.conventions.bigfile_tables import BigFile, header_of
from mak_mpi.io.simulations.probe import Probe
from mak_mpi.io.simulations.source import ReadOptions, Source
from mak_mpi.io.units import CRITICAL_DENSITY, UNITS, Unit


def recognises(probe: Probe) -> bool:
    return header_of(probe) is not None


def _particle_mass(file: BigFile, source: Source) -> float | None:
    if source.mass and file.type_masses[1]:
        return float(file.type_masses[1] * source.mass.value.size)
    if source.omega_m and source.box and "NC" in file.header:
        return float(source.omega_m.value * CRITICAL_DENSITY * (source.box.value / file.header["NC"]).prod())
    return None


def describe(path: Path, selection: ReadOptions) -> Source:
    file = BigFile(path, selection)
    source = file.source("FastPM")
    file.take_gadget_header(source, "FastPM")
    source.length = source.length or inferred(UNITS["Mpc/h"], "FastPM's convention")
    if not source.hubble and (found := re.search(r"\bh = ([\d.]+)", str(file.header.get("ParamFile", "")))):
        source.hubble = stated(float(found[1]))
    if file.counts_particles:
        particle = _particle_mass(file, source)
        source.mass = inferred(Unit(particle), "a particle's mass") if particle else None
    return source
