"""Sharing a periodic box among the ranks in equal *bricks*, each of which overlaps its upper neighbours.

A rank gets a *copy* of every point in its brick, and a ghost copy of every point within the `reach` above its upper
faces. Beyond the box's faces, ghosts are moved by the box's side. Any two points within that reach of each other then
meet on some rank, without any wrapping: the one whose brick holds their lower coordinate along each axis.
"""

import numpy as np
from mpi4py import MPI

from mak_mpi.parallel.collective import Comm
from mak_mpi.parallel.route import Route
from mak_mpi.points.periodic import wrap

REACH_MARGIN = 1 + 1e-6  # so that rounding loses no ghost


def _bricks_per_side(box: np.ndarray, reach: float, ranks: int) -> np.ndarray:
    """The longest side gets the most. No brick is thinner than the reach, even if that leaves ranks without one."""
    parts = np.empty(3, np.int64)
    parts[np.argsort(-box, kind="stable")] = MPI.Compute_dims(ranks, 3)
    return np.minimum(parts, np.maximum(box // reach, 1).astype(np.int64))


def _place_along(coordinates: np.ndarray, width: float, parts: int) -> tuple[np.ndarray, np.ndarray]:
    """The number of each point's brick along an axis, and how far above that brick's lower face it lies."""
    brick = np.minimum(coordinates / width, parts - 1).astype(np.int32)
    return brick, coordinates - brick * width


class _Ghosts:
    """The ghosts of this rank's points: their rows, where they lie, and their bricks along each axis."""

    def __init__(self, rows: np.ndarray, positions: np.ndarray, box: np.ndarray, parts: np.ndarray, reach: float):
        """`rows` are those that lie near a lower face. Each axis in turn copies all the copies so far that do."""
        original_count = len(rows)
        places = [_place_along(positions[:, axis], box[axis] / parts[axis], parts[axis]) for axis in range(3)]
        bricks = np.column_stack([brick for brick, _ in places])
        is_near = np.column_stack([height <= reach for _, height in places])
        originals = np.arange(original_count)
        for axis in range(3):
            copied = np.flatnonzero(is_near[originals, axis])
            new_positions = positions[copied]
            new_bricks = bricks[copied]
            new_positions[new_bricks[:, axis] == 0, axis] += box[axis]
            new_bricks[:, axis] = (new_bricks[:, axis] - 1) % parts[axis]
            originals = np.concatenate([originals, originals[copied]])
            positions = np.concatenate([positions, new_positions])
            bricks = np.concatenate([bricks, new_bricks])
        self.rows = rows[originals[original_count:]]
        self.positions = positions[original_count:]
        self.ranks = np.ravel_multi_index(tuple(bricks[original_count:].T), tuple(parts))


class Bricks:
    """The copies that this rank's brick holds. Making this is collective, like its methods.

    A point is *shared* if it has a ghost. The caller's points need not be wrapped, and `reach` must be below half of
    the box's shortest side.

    Attributes
    ----------
    shared_rows
        For each copy of this rank's shared points, its row. `to_shared` and `from_shared` keep this order.
    shared_copies
        The places of the shared points' copies among all that the brick holds.
    """

    def __init__(self, positions: np.ndarray, box: np.ndarray, reach: float, comm: Comm) -> None:
        reach *= REACH_MARGIN
        parts = _bricks_per_side(box, reach, comm.size)
        positions = wrap(positions, box)
        self._own_count = len(positions)
        ranks = np.zeros(self._own_count, np.int32)
        is_shared = np.zeros(self._own_count, bool)
        for axis in range(3):
            brick, height = _place_along(positions[:, axis], box[axis] / parts[axis], parts[axis])
            ranks *= parts[axis]
            ranks += brick
            is_shared |= height <= reach
        del brick, height

        rows = np.flatnonzero(is_shared)
        ghosts = _Ghosts(rows, positions[rows], box, parts, reach)
        self._ghost_rows = ghosts.rows
        self.shared_rows = np.concatenate([rows, ghosts.rows])
        self._shared_route = Route(comm, np.concatenate([ranks[rows], ghosts.ranks]))
        self._route = Route(comm, np.concatenate([ranks, ghosts.ranks], dtype=np.int32))
        self.shared_copies = np.flatnonzero(self.to_copies(is_shared))
        positions = np.concatenate([positions, ghosts.positions])
        self._positions = self._route.forward(positions)

    def take_positions(self) -> np.ndarray:
        """Those of the brick's copies. They are given only once, so that their memory can be freed. Not collective."""
        positions = self._positions
        del self._positions
        return positions

    def to_copies(self, values: np.ndarray) -> np.ndarray:
        """Each of the brick's copies gets its point's value."""
        return self._route.forward(np.concatenate([values, values[self._ghost_rows]]))

    def to_rows(self, values: np.ndarray) -> np.ndarray:
        """Each of the caller's points gets the value of its copy that is no ghost."""
        return self._route.backward(values)[: self._own_count]

    def to_shared(self, values: np.ndarray) -> np.ndarray:
        """From a value for each of `shared_rows`, one for each of `shared_copies`."""
        return self._shared_route.forward(values)

    def from_shared(self, values: np.ndarray) -> np.ndarray:
        """The other way."""
        return self._shared_route.backward(values)
