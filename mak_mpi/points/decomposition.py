"""Deals points out to ranks in runs of a Hilbert curve, equal in count, and merges the ones that coincide.

A *row* is a point as the caller holds it. A *site* is a distinct, wrapped position, *owned* by one rank. A site's
*global index* is its place along the curve, which does not depend on the number of ranks.
"""

import numpy as np

from mak_mpi._kernels import vectorised
from mak_mpi.parallel.collective import Comm, reduce_array
from mak_mpi.parallel.route import Route
from mak_mpi.points.periodic import wrap

# Points are merged within one cell of the curve's finest grid. This offset, in those cells, keeps the grid's walls
# away from round coordinates and from the box's faces, where nearly equal points would otherwise be parted.
_GRID_OFFSET = 0.381966


def _first_keys(keys: np.ndarray, comm: Comm) -> np.ndarray:
    """Collective. The lowest key of each rank after the first, by bisection."""
    low, keys = np.zeros(comm.size - 1, np.int64), np.sort(keys)
    wanted = np.arange(1, comm.size) * comm.allreduce(len(keys)) // comm.size
    bits = 3 * vectorised("ordering").KEY_BITS
    for bit in reversed(range(bits)):
        below = reduce_array(comm, np.searchsorted(keys, low + (1 << bit)).astype(np.int64))
        low[below <= wanted] += 1 << bit
        if bit < bits - 1 and np.array_equal(below, wanted):
            break
    return low


class Decomposition:
    """Collective, like its methods. `sites` and `masses` are this rank's, in curve order."""

    def __init__(
        self, positions: np.ndarray, masses: np.ndarray | None, boxsize: np.ndarray, comm: Comm, merge_distance: float
    ) -> None:
        self.comm, self.boxsize = comm, boxsize
        self._offset = _GRID_OFFSET * boxsize.max() / 2 ** vectorised("ordering").KEY_BITS
        points = wrap(positions, boxsize)
        points -= boxsize * (points + self._offset >= boxsize)
        keys = self.keys(points)
        self._first_keys = _first_keys(keys, comm) if comm.size > 1 else np.empty(0, np.int64)
        self._route = Route(comm, self.rank_of(keys))
        points, keys = self._route.forward(points), self._route.forward(keys)
        leaders = self._merge(points, keys, merge_distance)
        self.sites = np.take(points, leaders, axis=0)
        weights = None if masses is None else self._route.forward(masses)
        self.masses = np.bincount(self._site_of_row, weights, len(leaders)).astype(np.float64)
        self.starts = np.cumsum([0, *comm.allgather(len(leaders))])

    def keys(self, points: np.ndarray, shift: np.ndarray | float = 0.0) -> np.ndarray:
        """Not collective. Places along the curve, of points moved by `shift`."""
        return vectorised("ordering").hilbert_keys(points, self.boxsize, np.zeros(3) + self._offset + shift)

    def rank_of(self, keys: np.ndarray) -> np.ndarray:
        """Not collective."""
        return np.searchsorted(self._first_keys, keys, side="right")

    def _merge(self, points: np.ndarray, keys: np.ndarray, distance: float) -> np.ndarray:
        """Give each received row its site, and return each site's first row."""
        order = np.argsort(keys)
        repeated = np.flatnonzero(np.diff(keys[order]) == 0)
        crowded = np.union1d(repeated, repeated + 1)
        rows = order[crowded]
        order[crowded] = rows = rows[np.lexsort((rows, *points[rows].T[::-1], keys[rows]))]
        leader = np.arange(len(keys))
        leader[crowded] = crowded[vectorised("ordering").first_coincident(points[rows], keys[rows], distance)]
        leads = leader == np.arange(len(keys))
        self._site_of_row = np.empty(len(keys), np.int32)
        self._site_of_row[order] = (np.cumsum(leads) - 1)[leader]
        return order[leads]

    @property
    def site_count(self) -> int:
        return int(self.starts[-1])

    def to_rows(self, values: np.ndarray) -> np.ndarray:
        """Each of the caller's rows gets its site's value."""
        return self._route.backward(np.take(values, self._site_of_row, axis=0))

    def to_sites(self, values: np.ndarray) -> np.ndarray:
        """Each site gets the value of one of its rows."""
        result = np.empty((len(self.sites), *values.shape[1:]), values.dtype)
        result[self._site_of_row] = self._route.forward(values)
        return result
