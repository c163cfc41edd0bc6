"""Whether points fill their periodic box once. A wrong box or unit is the costliest mistake, as it solves quietly."""

from dataclasses import dataclass

import numpy as np

from mak_mpi.parallel.collective import Comm, column_ranges, reduce_array

BINS = 256
PLANE_BINS = 3  # a plane of points, painted on a mesh, fills this many
LARGEST_GAP = 0.04  # of the box's side
POINTS_PER_CLUMP = 10  # clustered points leave gaps as if there were this many times fewer
LARGEST_VOID = 0.15
OUTSIDE_MARGIN, MOST_OUTSIDE = 0.02, 0.03


@dataclass(frozen=True)
class Misfit:
    """`spills` tells points that lie far outside the box from ones that leave part of it empty.

    It `is_mild` if the box may be right after all: only a thin tail of points is outside, or the gap could be a void.
    """

    spills: bool
    fault: str
    span: np.ndarray
    box: np.ndarray
    is_mild: bool

    def describe(self, unit: str) -> str:
        spans, sides = (" x ".join(f"{length:.6g}" for length in each) for each in (self.span, self.box))
        return f"{self.fault}: they span {spans} {unit} and the box is {sides}"

    @property
    def likely_unit(self) -> str | None:
        """The unit, of those that readers know, in which the points would fit."""
        for ratio, unit in ((self.span.max(), "box"), ((self.span / self.box).max() / 1e3, "kpc/h")):
            if 0.9 < ratio < 1.05:
                return unit
        return None


def _is_lattice(filled: np.ndarray, gaps: np.ndarray) -> bool:
    """Three or more thin planes, evenly spaced. `gaps` counts the empty bins after each filled one."""
    between = gaps[gaps > 0]
    thickness = len(filled) / max(len(between), 1)
    is_thin = thickness <= max(PLANE_BINS, gaps.max() / 4)
    return len(between) >= 3 and is_thin and between.min() >= 0.8 * gaps.max() - 1


def improbable_gap(occupied: np.ndarray, count: int) -> float:
    """The widest run of empty bins along a periodic axis, as a share of it; 0 if chance or a lattice explains it."""
    filled = np.flatnonzero(occupied)
    gaps = np.diff(filled, append=filled[0] + len(occupied)) - 1
    gap = gaps.max() / len(occupied)
    is_improbable = gap > LARGEST_GAP and -np.log1p(-gap) * count / POINTS_PER_CLUMP > 12
    return gap if is_improbable and not _is_lattice(filled, gaps) else 0.0


def misfit_of(positions: np.ndarray, box: np.ndarray, comm: Comm) -> Misfit | None:
    """Collective. None if the points fit."""
    low, high = column_ranges(positions, comm)
    count = comm.allreduce(len(positions))
    for axis, name in enumerate("xyz"):
        x = positions[:, axis] / box[axis]
        centres = (0.5, 0.0, (low[axis] + high[axis]) / 2 / box[axis])
        outside = np.array([np.count_nonzero(np.abs(x - centre) > 0.5 + OUTSIDE_MARGIN) for centre in centres])
        boxes, spilled = (high[axis] - low[axis]) / box[axis], reduce_array(comm, outside).min()
        if boxes > 2 or spilled > MOST_OUTSIDE * count + 1:
            if_even = count * (1 - (1 + 2 * OUTSIDE_MARGIN) / boxes)
            return Misfit(True, "spread over more than one box", high - low, box, boxes < 2 and spilled < if_even / 2)
        bins = np.floor(x * BINS).astype(np.int64) % BINS
        if gap := improbable_gap(reduce_array(comm, np.bincount(bins, minlength=BINS)), count):
            fault = f"do not fill the box, leaving {gap:.0%} of {name} empty"
            is_short = (high - low < (1 - LARGEST_GAP) * box).all()  # on every axis, which a void seldom does
            return Misfit(False, fault, high - low, box, gap < LARGEST_VOID and not is_short)
    return None
