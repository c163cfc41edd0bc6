"""Settling the unit of length, and checking that the points fill the box once: the costly mistakes."""

from pathlib import Path

import numpy as np
from mpi4py import MPI

from mak_mpi.errors import InputError
from mak_mpi.io.source import CRITICAL_DENSITY, UNITS, Source, Unit
from mak_mpi.parallel.collective import Comm, reduce_array

BINS = 256
LARGEST_GAP = 0.04  # of the box's side
POINTS_PER_CLUMP = 10  # clustered points leave gaps as if there were this many times fewer
OUTSIDE_MARGIN, MOST_OUTSIDE = 0.02, 0.03


def ranges(values: np.ndarray, comm: Comm) -> tuple[np.ndarray, np.ndarray]:
    """Collective. The least and the greatest of each column."""
    columns = values.reshape(len(values), values.shape[1] if values.ndim > 1 else 1).T
    low, high = [column.min(initial=np.inf) for column in columns], [column.max(initial=-np.inf) for column in columns]
    return reduce_array(comm, np.array(low), MPI.MIN), reduce_array(comm, np.array(high), MPI.MAX)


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


def unit_name(unit: Unit) -> str:
    other = f"{unit.mpc:g} Mpc{'/h' if unit.per_h else ''}"
    return next((name for name, known in UNITS.items() if known == unit), other)


def _largest_gap(occupied: np.ndarray) -> float:
    filled = np.flatnonzero(occupied)
    return (np.diff(filled, append=filled[0] + BINS).max() - 1) / BINS


def coverage_problem(path: Path, positions: np.ndarray, box: np.ndarray, comm: Comm) -> str | None:
    """Collective. What is wrong, if the points leave part of the box empty or spill far out of it."""
    (low, high), count = ranges(positions, comm), comm.allreduce(len(positions))
    spans = " x ".join(f"{length:.6g}" for length in high - low)
    sizes = f"they span {spans} Mpc/h and the box is {' x '.join(f'{side:.6g}' for side in box)}"
    remedy = "Check --box and --length-unit"
    for ratio, unit in (((high - low).max(), "box"), (((high - low) / box).max() / 1e3, "kpc/h")):
        if 0.9 < ratio < 1.05:
            remedy += f" (it looks like --length-unit {unit})"
    for axis, name in enumerate("xyz"):
        x = positions[:, axis] / box[axis]
        centres = (0.5, 0.0, (low[axis] + high[axis]) / 2 / box[axis])
        outside = reduce_array(
            comm, np.array([np.count_nonzero(np.abs(x - c) > 0.5 + OUTSIDE_MARGIN) for c in centres])
        )
        if high[axis] - low[axis] > 2 * box[axis] or outside.min() > MOST_OUTSIDE * count + 1:
            return f"the points of {path} spread over more than one box: {sizes}. {remedy}, or wrap them with --force."
        bins = np.floor(x * BINS).astype(np.int64) % BINS
        gap = _largest_gap(reduce_array(comm, np.bincount(bins, minlength=BINS)))
        if gap > LARGEST_GAP and -np.log1p(-gap) * count / POINTS_PER_CLUMP > 12:
            return (
                f"the points of {path} do not fill the box, leaving {gap:.0%} of {name} empty: {sizes}. "
                f"{remedy}, or use --force if that is intended."
            )
    return None
