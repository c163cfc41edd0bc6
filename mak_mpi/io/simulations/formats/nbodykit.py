"""Catalogues that nbodykit saved as bigfile, and any bigfile whose header is no simulation's."""

import json
from pathlib import Path
from typing import Any

from mak_mpi.io.facts import inferred, stated
from mak_mpi.io.simulations.conventions.bigfile_tables import BigFile, header_of
from mak_mpi.io.simulations.probe import Probe
from mak_mpi.io.simulations.source import ReadOptions, Source
from mak_mpi.io.simulations.tables import take_metadata
from mak_mpi.io.units import KM_PER_S, SUN_PER_H, UNITS, Unit

_FASTPM_NAMES = {"ScalingFactor", "Time", "NC", "UnitLength_in_cm"}


def recognises(probe: Probe) -> bool:
    header = header_of(probe)
    return header is not None and ("mdef" in header or not _FASTPM_NAMES & header.keys())


def _cosmology(header: dict[str, Any]) -> dict[str, float]:
    """CLASS's parameters, which are kept as JSON."""
    text = header.get("cosmo")
    parameters = (
        json.loads(text.removeprefix("json://")) if isinstance(text, str) and text.startswith("json://") else {}
    )
    parameters = parameters.get("__cosmo__", parameters)
    return {name: value for name, value in parameters.items() if isinstance(value, int | float)}


def _matter(cosmology: dict[str, float], h: float | None) -> float | None:
    for prefix, scale in (("Omega0", 1.0), ("Omega", 1.0), ("omega", h and h**-2)):
        if scale and {f"{prefix}_cdm", f"{prefix}_b"} <= cosmology.keys():
            return (cosmology[f"{prefix}_cdm"] + cosmology[f"{prefix}_b"]) * scale
    return None


def describe(path: Path, selection: ReadOptions) -> Source:
    file = BigFile(path, selection)
    header, cosmology = file.header, _cosmology(file.header)
    is_nbodykit = "cosmo" in header or "mdef" in header
    source = file.source("nbodykit" if is_nbodykit else "table")
    h = cosmology.get("h") or cosmology.get("H0", 0) / 100 or None
    source.hubble, source.omega_m = stated(h), stated(_matter(cosmology, h))
    take_metadata(source, header)
    if is_nbodykit:
        rule = "nbodykit's convention"
        source.length, source.mass, source.speed = (
            inferred(unit, rule) for unit in (UNITS["Mpc/h"], SUN_PER_H, KM_PER_S)
        )
    if file.counts_particles:
        source.mass = stated(Unit(float(header["particle_mass"]))) if "particle_mass" in header else None
    return source
