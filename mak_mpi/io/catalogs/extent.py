"""Settling the unit of length, and checking that the points fill the box once: the costly mistakes."""

from pathlib import Path

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.catalogs.source import Source
from mak_mpi.io.units import CRITICAL_DENSITY, UNITS, Unit
from mak_mpi.parallel.collective import Comm
from mak_mpi.parallel.coverage import misfit_of


def choose_unit(path: Path, source: Source, span: np.ndarray, box: np.ndarray | None) -> tuple[Unit, str]:
    """For a file whose unit the user has not given; with the reason. `box` is the user's, in Mpc/h."""
    if source.unit is not None:
        return source.unit, source.unit_reason
    if not source.unit_must_be_found:
        return UNITS["Mpc/h"], "assumed, as the file states none"
    stored = span if source.boxsize is None else source.boxsize
    for unit in (UNITS["kpc/h"], UNITS["Mpc/h"]):
        with np.errstate(all="ignore"):
            omega = source.matter_mass / np.prod(stored * unit.mpc) / CRITICAL_DENSITY
        if 0.02 < omega < 1.2:
            return unit, f"the one in which the particles' mass gives a plausible Omega, {omega:.2f}"
        if box is not None and np.allclose(stored * unit.mpc, box, rtol=0.05):
            return unit, "the one in which the file matches --box"
    raise InputError(
        f"{path} does not state a known unit of length, and its box of {stored.max():g} could be kpc/h or Mpc/h. "
        "Give --length-unit."
    )


def coverage_problem(path: Path, positions: np.ndarray, box: np.ndarray, comm: Comm) -> str | None:
    """Collective. What is wrong, if the points leave part of the box empty or spill far out of it."""
    misfit = misfit_of(positions, box, comm)
    if misfit is None:
        return None
    hint = f" (it looks like --length-unit {misfit.likely_unit})" if misfit.likely_unit else ""
    override = "wrap them with --force" if misfit.spills else "use --force if that is intended"
    return f"the points of {path} {misfit.describe('Mpc/h')}. Check --box and --length-unit{hint}, or {override}."
