"""The levels of an algebraic multigrid on plain aggregates, which cost far less to make than GAMG's or BoomerAMG's.

Aggregates stay within a rank, so coarsening stops once a level is too small to share out.
"""

from typing import NamedTuple

import numpy as np

from mak_mpi._kernels import laplacian
from mak_mpi.parallel.collective import Comm
from mak_mpi.parallel.route import Route

COARSEST_ROWS, COARSEST_ROWS_PER_RANK = 200, 50
# Piecewise-constant interpolation makes a coarse operator too stiff.
COARSE_SOFTENING = 0.7

Csr = tuple[np.ndarray, np.ndarray, np.ndarray]


class Blocks(NamedTuple):
    """A rank's rows of a matrix: its own columns, numbered from 0, and the others, numbered globally."""

    own: Csr
    foreign: Csr

    @property
    def rows(self) -> int:
        return len(self.own[0]) - 1


def _coarsened(fine: Blocks, label: np.ndarray, starts: np.ndarray, coarse_starts: np.ndarray, comm: Comm) -> Blocks:
    row_starts, columns, values = fine.foreign
    kind, count = row_starts.dtype, int(coarse_starts[comm.rank + 1] - coarse_starts[comm.rank])
    ghosts, columns = np.unique(columns, return_inverse=True)
    route = Route(comm, np.asarray(np.searchsorted(starts, ghosts, side="right") - 1))
    theirs = route.backward(
        label[route.forward(ghosts) - starts[comm.rank]].astype(kind) + kind.type(coarse_starts[comm.rank])
    )
    names, place = np.unique(theirs, return_inverse=True)
    row_starts, columns, values = laplacian.coarsen(
        row_starts, columns.astype(kind), values, label, count, place.astype(np.int32), len(names), COARSE_SOFTENING
    )
    own = laplacian.coarsen(*fine.own, label, count, label, count, COARSE_SOFTENING)
    return Blocks(own, (row_starts, names[columns], values))


def hierarchy(finest: Blocks, comm: Comm) -> tuple[list[Blocks], list[Blocks]]:
    """Collective. The operators, and the interpolation to each from the next, finest first."""
    operators, interpolations, kind = [finest], [], finest.own[0].dtype
    starts = np.cumsum([0, *comm.allgather(finest.rows)])
    while starts[-1] > max(COARSEST_ROWS, COARSEST_ROWS_PER_RANK * comm.size):
        label, count = laplacian.aggregate(*operators[-1].own)
        coarse_starts = np.cumsum([0, *comm.allgather(count)])
        if coarse_starts[-1] > 0.7 * starts[-1]:
            break
        operators.append(_coarsened(operators[-1], label, starts, coarse_starts, comm))
        steps, starts = np.arange(len(label) + 1, dtype=kind), coarse_starts
        nothing = (np.zeros_like(steps), np.empty(0, kind), np.empty(0))
        interpolations.append(Blocks((steps, label.astype(kind, copy=False), np.ones(len(label))), nothing))
    return operators, interpolations
