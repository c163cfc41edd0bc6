"""What MP-Gadget's velocities mean, which depends on the run's switch UsePeculiarVelocity.

With the switch on, every file stores the peculiar velocity v. With it off, snapshots and groups store a v, and initial
conditions store v / sqrt(a). Snapshots state the switch from October 2017 on, and groups from November 2021 on.

Snapshots from April 2017 on, and groups from July 2019 on, state RSDFactor, which turns a stored velocity into a shift
in redshift space. It is 1 / (a H) with the switch on, and 1 / (a^2 H) with it off.
"""

import math
from pathlib import Path
from typing import Any

from mak_mpi.io.facts import Fact, assumed, inferred, stated
from mak_mpi.io.simulations.containers.bigfile import attributes_of
from mak_mpi.io.simulations.conventions.gadget import SNAPSHOT_A_POWER
from mak_mpi.io.units import CM_PER_KM, CM_PER_MPC, H0_OVER_H

# Stored velocities times a to these powers are peculiar.
PECULIAR = 0.0
MOMENTUM = -1.0

SWITCH = "UsePeculiarVelocity"
HUBBLE_SLACK = 0.15  # in ln H: the header says nothing of neutrinos, or of how dark energy evolves
_SIGNS_OF_OUTPUT = {"TimeIC", "TimeBegin", "RSDFactor", "NumFOFGroupsTotal"}  # initial conditions have none


def _hubble_constants(header: dict[str, Any]) -> list[float]:
    """H0 in the run's units. Groups state none, and are then in km/s and in kpc/h or Mpc/h."""
    if "UnitLength_in_cm" not in header:
        return [H0_OVER_H * 1e-3, H0_OVER_H]
    km_per_s = header.get("UnitVelocity_in_cm_per_s", CM_PER_KM) / CM_PER_KM
    return [H0_OVER_H * header["UnitLength_in_cm"] / CM_PER_MPC / km_per_s]


def _power_by_rsd_factor(header: dict[str, Any]) -> float | None:
    """The one for which RSDFactor a H = a^power. None if the header lacks a number, or neither fits."""
    if not {"RSDFactor", "Time", "Omega0"} <= header.keys():
        return None
    a = header["Time"]
    matter = header["Omega0"]
    vacuum = header.get("OmegaLambda", 1 - matter)
    expansion = (matter / a**3 + (1 - matter - vacuum) / a**2 + vacuum) ** 0.5  # H / H0
    for hubble_constant in _hubble_constants(header):
        product = header["RSDFactor"] * a * hubble_constant * expansion
        if not (product > 0 and a > 0):
            continue
        misses = {power: abs(math.log(product / a**power)) for power in (PECULIAR, MOMENTUM)}
        nearest = min(misses, key=misses.__getitem__)
        if misses[nearest] < HUBBLE_SLACK:
            return nearest
    return None


def _power_by_switch(header: dict[str, Any]) -> float | None:
    if SWITCH not in header:
        return None
    return PECULIAR if header[SWITCH] else MOMENTUM


def _snapshot_header(groups: Path) -> dict[str, Any]:
    """That of PART_005 beside PIG_005, if it is there."""
    folder = groups.resolve()
    if not folder.name.startswith("PIG_"):
        return {}
    return attributes_of(folder.with_name(folder.name.replace("PIG", "PART", 1)) / "Header")


def velocity_a_power(root: Path, header: dict[str, Any]) -> Fact[float]:
    """Of the file in the folder `root`. If nothing tells, the switch is taken to be off, as it was until June 2019."""
    is_output = root.resolve().name.startswith("PART_") or not _SIGNS_OF_OUTPUT.isdisjoint(header)
    if not is_output and not header.get(SWITCH):
        return Fact(SNAPSHOT_A_POWER, "inferred: MP-Gadget's convention for initial conditions")
    known = stated(_power_by_switch(header)) or inferred(_power_by_rsd_factor(header), "the header's RSDFactor")
    if known:
        return known
    if "NumFOFGroupsTotal" not in header:
        return assumed(MOMENTUM)
    snapshot = _snapshot_header(root)
    by_snapshot = inferred(_power_by_switch(snapshot), f"{SWITCH} of the snapshot beside it")
    by_snapshot = by_snapshot or inferred(_power_by_rsd_factor(snapshot), "RSDFactor of the snapshot beside it")
    return by_snapshot or assumed(MOMENTUM)
