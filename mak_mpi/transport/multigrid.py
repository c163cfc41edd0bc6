"""An algebraic multigrid on plain aggregates, which cost far less to make than GAMG's or BoomerAMG's.

An *aggregate* is a group of strongly coupled rows, which is one row of the next coarser level. Let P copy each
aggregate's value to its rows. The coarser level's matrix is then P^T L P, which is a graph Laplacian again. For a
residual r, a *cycle* improves x, starting from 0, in three steps:

    x += F (r - L x)                     a Gauss-Seidel sweep forwards
    x += omega P C P^T (r - L x)         C is the coarser level's correction, and omega the overcorrection
    x += F^T (r - L x)                   the same sweep backwards

Plain aggregation with such an overcorrection is from Braess (1995, Computing 55, 379).

Each level thus maps a residual to a correction, linearly and symmetrically, as conjugate gradients need. A cycle has
no collective: a rank waits only for its neighbours, and drops out below the level where its rows go to another.
"""

from typing import Protocol

import numpy as np

from mak_mpi._kernels.laplacian import WholeRows, add_by_label, sum_by_label
from mak_mpi.parallel.collective import divide_up, reduce_array
from mak_mpi.transport.laplacian import Laplacian

DIRECT_ROWS = 200  # a level with no more is inverted
# Added to the coarsest diagonal, as a share of it, so that the constant vector does not make it singular.
COARSEST_SHIFT = 1e-6
# Aggregates stay within a rank. So once ranks hold few rows, or cannot merge them, several give theirs to one.
FEWEST_ROWS_PER_RANK = 2000
SLOWEST_COARSENING = 0.7  # aggregates per row
GATHERED_RANKS = 4
# Piecewise-constant interpolation corrects too little, so it is scaled up. Cycling a level twice keeps the loss from
# adding up with the depth. That stays positive definite if the factors down to the next such level make less than 2.
OVERCORRECTION = 1.41
FIRST_OVERCORRECTIONS = (1.2, 1.3)  # on the finest levels, more would harm strongly coupled clumps and filaments


def cycles_at(depth: int) -> int:
    """How often a level is cycled for each correction: every second one twice. The finest has the depth 0."""
    return 1 + depth % 2


def overcorrection_at(depth: int) -> float:
    if depth < len(FIRST_OVERCORRECTIONS):
        return FIRST_OVERCORRECTIONS[depth]
    return OVERCORRECTION


class Level(Protocol):
    def correct(self, residual: np.ndarray, correction: np.ndarray) -> None:
        """Write the correction for this residual. Below the finest level, the two may be one array."""


class Direct:
    """The coarsest level, which one rank holds and inverts."""

    def __init__(self, laplacian: Laplacian, singular: bool) -> None:
        degrees, columns, weights, anchors = laplacian.rows.entries()
        size = len(degrees)
        rows = np.repeat(np.arange(size), degrees)
        couplings = np.zeros((size, size))
        couplings[rows, columns] = weights
        couplings = np.tril(couplings)
        couplings = couplings + couplings.T
        diagonal = (couplings.sum(axis=1) + anchors) * (1 + COARSEST_SHIFT)
        diagonal = np.where(diagonal > 0, diagonal, 1)  # a row may have no neighbour
        self._inverse = np.linalg.inv(np.diag(diagonal) - couplings)
        if singular and size > 0:
            # The constant vector, which the shift has left with a huge response, is projected out on both sides.
            self._inverse -= self._inverse.mean(axis=0)
            self._inverse -= self._inverse.mean(axis=1, keepdims=True)

    def correct(self, residual: np.ndarray, correction: np.ndarray) -> None:
        correction[:] = self._inverse @ residual


class Gathered:
    """Hands the level to the first of each run of `stride` ranks, its leader."""

    def __init__(self, laplacian: Laplacian, singular: bool, depth: int, stride: int) -> None:
        comm = laplacian.comm
        leader = comm.rank // stride * stride
        gathering = laplacian.gathered(leader)
        gathered = gathering.laplacian
        self._up = gathering.up
        self._down = gathering.down
        self._leads = comm.rank == leader
        if stride < comm.size:
            self._level = hierarchy(gathered, singular, depth, stride)
        elif self._leads:
            self._level = hierarchy(gathered.alone(), singular, depth)
        self._vector = np.empty(max(laplacian.rows.count, gathered.rows.count))

    def correct(self, residual: np.ndarray, correction: np.ndarray) -> None:
        self._vector[: len(residual)] = residual
        self._up.refresh(self._vector)
        if self._leads:
            self._level.correct(self._vector, self._vector)
        self._down.refresh(self._vector)
        correction[:] = self._vector[: len(residual)]


class Aggregates:
    """The middle step of a cycle."""

    def __init__(self, laplacian: Laplacian, coarser: Level, depth: int) -> None:
        self._halo = laplacian.halo
        self._overcorrection = overcorrection_at(depth)
        self._label, count = laplacian.rows.aggregates()
        self._coarser = coarser
        self._vector = np.empty(count)

    def solve(self, residual: np.ndarray) -> None:
        """Find their correction for the residual that a forward sweep has left. This uses up the scratch vector."""
        self._halo.add_to_owners(residual)
        sum_by_label(residual, self._label, self._vector)
        self._coarser.correct(self._vector, self._vector)

    def add(self, x: np.ndarray, result: np.ndarray) -> None:
        """Write x plus that correction into `result`, ghosts included."""
        add_by_label(x, self._overcorrection, self._vector, self._label, result)
        self._halo.refresh(result)


class Finest:
    """One cycle on the graph's own rows, with no vector of its own. The correction cannot overwrite the residual."""

    def __init__(self, laplacian: Laplacian, coarser: Level) -> None:
        self._laplacian = laplacian
        self._aggregates = Aggregates(laplacian, coarser, depth=0)

    def correct(self, residual: np.ndarray, correction: np.ndarray) -> None:
        rows = self._laplacian.rows
        remaining = self._laplacian.in_scratch(residual)
        rows.smooth_forwards(remaining, correction)
        self._aggregates.solve(remaining)
        x = self._laplacian.scratch()
        self._aggregates.add(correction, x)
        rows.smooth_backwards(residual, x, correction)


class Coarse:
    """One or two cycles on a triangle. Its backward sweep leaves what the next forward one starts from."""

    def __init__(self, laplacian: Laplacian, coarser: Level, depth: int) -> None:
        self._laplacian = laplacian
        self._aggregates = Aggregates(laplacian, coarser, depth)
        self._cycles = cycles_at(depth)
        self._x = np.empty(laplacian.rows.size)

    def correct(self, residual: np.ndarray, correction: np.ndarray) -> None:
        rows = self._laplacian.rows
        x = self._x
        x.fill(0)
        drive = self._laplacian.in_scratch(residual)
        for cycle in range(self._cycles):
            if cycle > 0:
                self._laplacian.halo.refresh(x)
            rows.smooth_forwards(drive, x)
            self._aggregates.solve(drive)
            self._aggregates.add(x, x)
            drive = self._laplacian.in_scratch(residual)
            rows.smooth_backwards(drive, x)
        correction[:] = x[: rows.count]


def hierarchy(laplacian: Laplacian, singular: bool, depth: int = 0, stride: int = 1) -> Level:
    """Collective. The level for this Laplacian, and those below it. Every `stride`-th rank holds rows."""
    comm = laplacian.comm
    holders = divide_up(comm.size, stride)
    label, count = laplacian.rows.aggregates()
    rows, coarse_rows = reduce_array(comm, np.array([laplacian.rows.count, count]))
    has_few_rows = rows < FEWEST_ROWS_PER_RANK * holders
    coarsens_slowly = coarse_rows > SLOWEST_COARSENING * rows
    if holders > 1 and (has_few_rows or coarsens_slowly):
        return Gathered(laplacian, singular, depth, stride * GATHERED_RANKS)
    if rows <= DIRECT_ROWS:
        return Direct(laplacian, singular)
    coarser = hierarchy(laplacian.merged(label, count), singular, depth + 1, stride)
    if isinstance(laplacian.rows, WholeRows):
        return Finest(laplacian, coarser)
    return Coarse(laplacian, coarser, depth)
