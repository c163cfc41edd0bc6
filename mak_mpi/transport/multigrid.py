"""An algebraic multigrid on plain aggregates, which cost far less to make than GAMG's or BoomerAMG's.

Each level maps a residual to a correction, linearly and symmetrically, as conjugate gradients need. A cycle has no
collective: a rank waits only for its neighbours, and drops out below the level where its rows go to another.
"""

from typing import Protocol

import numpy as np

from mak_mpi.parallel.collective import reduce_array
from mak_mpi.transport.laplacian import Laplacian

DIRECT_ROWS = 200
# Added to the coarsest diagonal, as a share of it, so that the constant vector does not make it singular.
COARSEST_SHIFT = 1e-6
# Aggregates stay within a rank. So once ranks hold few rows, or cannot merge them, this many give theirs to one.
FEWEST_ROWS_A_RANK, SLOWEST_COARSENING, GATHERED_RANKS = 2000, 0.7, 4
# Piecewise-constant interpolation corrects too little, so it is scaled up. Cycling a level twice keeps the loss from
# adding up with the depth. That stays positive definite if the factors down to the next such level make less than 2.
OVERCORRECTION = 1.41
# These levels are cheap beside the finest. Below them, where latency counts, every second one is cycled twice.
CYCLED_TWICE = (2, 3, 4)


def cycles_at(depth: int) -> int:
    return 2 if depth in CYCLED_TWICE or (depth > 0 and depth % 2 == 0) else 1


class Level(Protocol):
    def correction(self, residual: np.ndarray) -> np.ndarray: ...


class Direct:
    """The coarsest level, which one rank holds."""

    def __init__(self, laplacian: Laplacian, singular: bool) -> None:
        degrees, columns, weights, anchors = laplacian.rows.entries()
        couplings = np.zeros((len(degrees), len(degrees)))
        couplings[np.repeat(np.arange(len(degrees)), degrees), columns] = weights
        couplings = (couplings + couplings.T) / 2
        diagonal = (couplings.sum(axis=1) + anchors) * (1 + COARSEST_SHIFT)
        self._inverse = np.linalg.inv(np.diag(np.where(diagonal > 0, diagonal, 1)) - couplings)
        if singular and len(degrees):
            self._inverse -= self._inverse.mean(axis=0)
            self._inverse -= self._inverse.mean(axis=1, keepdims=True)

    def correction(self, residual: np.ndarray) -> np.ndarray:
        return self._inverse @ residual


class Gathered:
    """Hands the level to the first of each group of ranks."""

    def __init__(self, laplacian: Laplacian, singular: bool, depth: int, stride: int) -> None:
        gathered, self._up, self._down = laplacian.gathered(laplacian.comm.rank // stride * stride)
        self._leads = laplacian.comm.rank % stride == 0
        if stride < laplacian.comm.size:
            self._level = hierarchy(gathered, singular, depth, stride)
        elif self._leads:
            self._level = hierarchy(gathered.alone(), singular, depth)
        self._vector = np.empty(max(laplacian.rows.count, gathered.rows.count))

    def correction(self, residual: np.ndarray) -> np.ndarray:
        self._vector[: len(residual)] = residual
        self._up.refresh(self._vector)
        if self._leads:
            self._vector[:] = self._level.correction(self._vector)
        self._down.refresh(self._vector)
        return self._vector[: len(residual)]


class Smoothed:
    """Gauss-Seidel forwards, a correction from the aggregates, and Gauss-Seidel backwards."""

    def __init__(self, laplacian: Laplacian, label: np.ndarray, count: int, coarser: Level, depth: int) -> None:
        self._rows, self._halo = laplacian.rows, laplacian.halo
        self._label, self._coarse_residual, self._coarser = label, np.empty(count), coarser
        self._cycles = cycles_at(depth)

    def correction(self, residual: np.ndarray) -> np.ndarray:
        rows, x = self._rows, np.zeros(self._rows.size)
        for cycle in range(self._cycles):
            if cycle:
                self._halo.refresh(x)
            rows.smooth_forwards(residual, x)
            self._halo.refresh(x)
            rows.restrict_residual(residual, x, self._label, self._coarse_residual)
            coarse = self._coarser.correction(self._coarse_residual)
            rows.add_interpolated(coarse, self._label, OVERCORRECTION, x)
            self._halo.refresh(x)
            rows.smooth_backwards(residual, x)
        return x[: rows.count]


def hierarchy(laplacian: Laplacian, singular: bool, depth: int = 0, stride: int = 1) -> Level:
    """Collective. The level for this Laplacian, and those below it. Every `stride`-th rank holds rows."""
    comm, holders = laplacian.comm, -(-laplacian.comm.size // stride)
    label, count = laplacian.rows.aggregates()
    rows, coarse_rows = reduce_array(comm, np.array([laplacian.rows.count, count]))
    if holders > 1 and (rows < FEWEST_ROWS_A_RANK * holders or coarse_rows > SLOWEST_COARSENING * rows):
        return Gathered(laplacian, singular, depth, stride * GATHERED_RANKS)
    if rows <= DIRECT_ROWS:
        return Direct(laplacian, singular)
    coarser = hierarchy(laplacian.merged(label, count), singular, depth + 1, stride)
    return Smoothed(laplacian, label, count, coarser, depth)
