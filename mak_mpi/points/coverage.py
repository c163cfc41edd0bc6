"""Whether points fill their periodic box once. A wrong box or unit is the costliest mistake, as it solves quietly."""

from dataclasses import dataclass

import numpy as np

from mak_mpi.parallel.collective import Comm, column_ranges, reduce_array
from mak_mpi.points.quantities import KPC_PER_MPC

# Gaps, in shares of the box's side.
BINS = 256
LARGEST_GAP = 0.04  # that is never reported
LARGEST_VOID = 0.15  # that a real catalogue may have
POINTS_PER_CLUMP = 10  # clustered points leave gaps as if there were this many times fewer
LEAST_SURPRISE = 12  # minus the logarithm of a gap's probability

# The gaps of a lattice.
FEWEST_PLANES = 3
PLANE_BINS = 3  # a plane of points, painted on a mesh, fills this many
GAP_PER_THICKNESS = 4  # a thicker plane still counts as thin if the gaps are this many times wider
NARROWEST_EVEN_GAP = 0.8  # of the widest

# Points outside the box.
OUTSIDE_MARGIN = 0.02  # of the box's side
MOST_OUTSIDE = 0.03  # of the points
WIDEST_SPAN = 2  # in boxes

# A guessed unit fits if the points then span this much of the box.
LEAST_FITTING_SPAN = 0.9
MOST_FITTING_SPAN = 1.05


def _as_product(lengths: np.ndarray) -> str:
    return " x ".join(f"{length:.6g}" for length in lengths)


@dataclass(frozen=True)
class Misfit:
    """How points fail to fill their box once.

    Attributes
    ----------
    spills
        Whether the points lie far outside the box. If not, they leave part of it empty.
    fault
        The words that follow "the points" in a message.
    span, box
        The points' extent along each axis, and the box's sides.
    is_mild
        Whether the box may be right after all: only a thin tail of points is outside, or the gap could be a void.
    """

    spills: bool
    fault: str
    span: np.ndarray
    box: np.ndarray
    is_mild: bool

    def describe(self, unit: str) -> str:
        return f"{self.fault}: they span {_as_product(self.span)} {unit} and the box is {_as_product(self.box)}"

    @property
    def likely_unit(self) -> str | None:
        """The unit, of those that readers know, in which the points would fit."""
        boxes_spanned = {"box": self.span.max(), "kpc/h": (self.span / self.box).max() / KPC_PER_MPC}
        for unit, boxes in boxes_spanned.items():
            if LEAST_FITTING_SPAN < boxes < MOST_FITTING_SPAN:
                return unit
        return None


def _is_lattice(filled: np.ndarray, gaps: np.ndarray) -> bool:
    """Whether the filled bins are several thin planes, evenly spaced. `gaps` counts the empty bins after each."""
    between_planes = gaps[gaps > 0]
    if len(between_planes) < FEWEST_PLANES:
        return False
    thickness = len(filled) / len(between_planes)
    is_thin = thickness <= max(PLANE_BINS, gaps.max() / GAP_PER_THICKNESS)
    is_even = between_planes.min() >= NARROWEST_EVEN_GAP * gaps.max() - 1
    return is_thin and is_even


def improbable_gap(occupied: np.ndarray, count: int) -> float:
    """The widest run of empty bins along a periodic axis, as a share of it; 0 if chance or a lattice explains it.

    N independent clumps leave a given share g empty with the probability (1 - g)^N.
    """
    filled = np.flatnonzero(occupied)
    gaps = np.diff(filled, append=filled[0] + len(occupied)) - 1
    gap = gaps.max() / len(occupied)
    surprise = -np.log1p(-gap) * count / POINTS_PER_CLUMP
    if gap > LARGEST_GAP and surprise > LEAST_SURPRISE and not _is_lattice(filled, gaps):
        return gap
    return 0.0


def _count_outside(coordinate: np.ndarray, middle: float, comm: Comm) -> int:
    """Collective. The points beyond the box, placed as suits them best. All lengths are in boxes.

    The box may start at 0, be centred on 0, or be centred on the `middle` of the points' range.
    """
    outside = [np.count_nonzero(np.abs(coordinate - centre) > 0.5 + OUTSIDE_MARGIN) for centre in (0.5, 0.0, middle)]
    return reduce_array(comm, np.array(outside)).min()


def misfit_of(positions: np.ndarray, box: np.ndarray, comm: Comm) -> Misfit | None:
    """Collective. The fault along the first axis that has one, or None if the points fit."""
    low, high = column_ranges(positions, comm)
    span = high - low
    count = comm.allreduce(len(positions))
    for axis, name in enumerate("xyz"):
        coordinate = positions[:, axis] / box[axis]
        middle = (low[axis] + high[axis]) / 2 / box[axis]
        boxes = span[axis] / box[axis]
        outside = _count_outside(coordinate, middle, comm)
        if boxes > WIDEST_SPAN or outside > MOST_OUTSIDE * count + 1:
            outside_if_even = count * (1 - (1 + 2 * OUTSIDE_MARGIN) / boxes)
            is_thin_tail = boxes < WIDEST_SPAN and outside < outside_if_even / 2
            return Misfit(spills=True, fault="spread over more than one box", span=span, box=box, is_mild=is_thin_tail)

        bins = np.floor(coordinate * BINS).astype(np.int64) % BINS
        histogram = reduce_array(comm, np.bincount(bins, minlength=BINS))
        gap = improbable_gap(histogram, count)
        if gap > 0:
            fault = f"do not fill the box, leaving {gap:.0%} of {name} empty"
            is_short = (span < (1 - LARGEST_GAP) * box).all()  # on every axis, which a void seldom does
            could_be_void = gap < LARGEST_VOID and not is_short
            return Misfit(spills=False, fault=fault, span=span, box=box, is_mild=could_be_void)
    return None
