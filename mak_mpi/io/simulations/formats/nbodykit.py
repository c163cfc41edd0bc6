"""Catalogues that nbodykit saved as bigfile, and any bigfile whose header is no simulation's."""

import json
from pathlib import Path
from typing import Any

from mak_mpi.io.facts import inferred, stated
from mak_mpi.io.simulations.conventions.bigfile_tables import BigfileTables, header_of
from mak_mpi.io.simulations.probe import Probe
from mak_mpi.io.simulations.source import ReadOptions, Source
from mak_mpi.io.simulations.tables import take_metadata
from mak_mpi.io.units import H0_OVER_H, KM_PER_S, SUN_PER_H, UNITS, Unit

_FASTPM_NAMES = {"ScalingFactor", "Time", "NC", "UnitLength_in_cm"}
_JSON_PREFIX = "json://"


def recognises(probe: Probe) -> bool:
    header = header_of(probe)
    if header is None:
        return False
    is_halo_catalog = "mdef" in header  # which keeps its snapshot's attributes too
    return is_halo_catalog or _FASTPM_NAMES.isdisjoint(header)


def _cosmology(header: dict[str, Any]) -> dict[str, float]:
    """The numbers among CLASS's parameters, which are kept as JSON."""
    text = header.get("cosmo")
    if not isinstance(text, str) or not text.startswith(_JSON_PREFIX):
        return {}
    parameters = json.loads(text.removeprefix(_JSON_PREFIX))
    parameters = parameters.get("__cosmo__", parameters)
    return {name: value for name, value in parameters.items() if isinstance(value, int | float)}


def _hubble(cosmology: dict[str, float]) -> float | None:
    if cosmology.get("h"):
        return cosmology["h"]
    if cosmology.get("H0"):
        return cosmology["H0"] / H0_OVER_H
    return None


def _omega_m(cosmology: dict[str, float], h: float | None) -> float | None:
    """Dark matter and baryons together. With a small letter, omega is Omega h^2."""
    factors = {"Omega0": 1.0, "Omega": 1.0}
    if h:
        factors["omega"] = h**-2
    for prefix, factor in factors.items():
        dark_matter = cosmology.get(f"{prefix}_cdm")
        baryons = cosmology.get(f"{prefix}_b")
        if dark_matter is not None and baryons is not None:
            return (dark_matter + baryons) * factor
    return None


def describe(path: Path, options: ReadOptions) -> Source:
    file = BigfileTables(path, options)
    header = file.header
    cosmology = _cosmology(header)
    is_nbodykit = "cosmo" in header or "mdef" in header
    source = file.source("nbodykit" if is_nbodykit else "table")
    h = _hubble(cosmology)
    source.hubble = stated(h)
    source.omega_m = stated(_omega_m(cosmology, h))
    take_metadata(source, header)
    if is_nbodykit:
        convention = "nbodykit's convention"
        source.length = inferred(UNITS["Mpc/h"], convention)
        source.mass = inferred(SUN_PER_H, convention)
        source.speed = inferred(KM_PER_S, convention)
    if file.masses_are_counts:
        source.mass = stated(Unit(float(header["particle_mass"]))) if "particle_mass" in header else None
    return source
