"""Deals points out to ranks in runs of a Hilbert curve, equal in count, and merges the ones that coincide.

A *row* is a point as the caller holds it. A *site* is a distinct, wrapped position, *owned* by one rank. A site's
*global index* is its place along the curve, which does not depend on the number of ranks. A point's *key* is the
number, along the curve, of the cell of the curve's finest grid that holds it.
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
    """Collective. The lowest key of each rank after the first. A bisection finds one more bit of each per step."""
    first_keys = np.zeros(comm.size - 1, np.int64)
    if comm.size == 1:
        return first_keys
    keys = np.sort(keys)
    wanted_below = np.arange(1, comm.size) * comm.allreduce(len(keys)) // comm.size
    bits = 3 * vectorised("ordering").KEY_BITS
    for bit in reversed(range(bits)):
        trial_keys = first_keys + (1 << bit)
        below = reduce_array(comm, np.searchsorted(keys, trial_keys).astype(np.int64))
        first_keys = np.where(below <= wanted_below, trial_keys, first_keys)
        if bit < bits - 1 and np.array_equal(below, wanted_below):
            break
    return first_keys


class Decomposition:
    """The caller's rows as sites on their owners. Making one is collective, and so are `to_rows` and `to_sites`.

    Attributes
    ----------
    sites, masses
        This rank's sites in the curve's order, and the summed mass of each one's rows.
    starts
        Each rank's first global index, followed by the number of all sites.
    """

    def __init__(
        self, positions: np.ndarray, masses: np.ndarray | None, boxsize: np.ndarray, comm: Comm, merge_distance: float
    ) -> None:
        self.comm = comm
        self.boxsize = boxsize
        self._offset = _GRID_OFFSET * boxsize.max() / 2 ** vectorised("ordering").KEY_BITS
        points = wrap(positions, boxsize)
        # What the offset carries over a face belongs with the points just beyond the opposite one.
        np.subtract(points, boxsize, out=points, where=points + self._offset >= boxsize)
        keys = self.keys(points)
        self._first_keys = _first_keys(keys, comm)
        self._route = Route(comm, self.rank_of(keys))
        points = self._route.forward(points)
        keys = self._route.forward(keys)
        leaders = self._merge(points, keys, merge_distance)
        self.sites = np.take(points, leaders, axis=0)
        if masses is not None:
            masses = self._route.forward(masses)
        if masses is None and len(leaders) == len(keys):
            self.masses = np.broadcast_to(1.0, len(leaders))  # which takes no memory
        else:
            self.masses = np.bincount(self._site_of_row, masses, len(leaders)).astype(np.float64)
        self.starts = np.cumsum([0, *comm.allgather(len(leaders))])

    def keys(self, points: np.ndarray, shift: np.ndarray | float = 0.0) -> np.ndarray:
        """The keys of points that are moved by `shift`."""
        whole_shift = np.full(3, self._offset) + shift
        return vectorised("ordering").hilbert_keys(points, self.boxsize, whole_shift)

    def rank_of(self, keys: np.ndarray) -> np.ndarray:
        """The rank whose run of the curve holds each key."""
        return np.searchsorted(self._first_keys, keys, side="right")

    def _merge(self, points: np.ndarray, keys: np.ndarray, distance: float) -> np.ndarray:
        """Give each received row its site, and return each site's *leader*, which is its first row."""
        order = np.argsort(keys)

        # Rows that share a key are *crowded*. They are ordered by x, y and z too, which no number of ranks changes.
        repeated = np.flatnonzero(np.diff(keys[order]) == 0)
        crowded = np.union1d(repeated, repeated + 1)
        rows = order[crowded]
        x, y, z = points[rows].T
        rows = rows[np.lexsort((rows, z, y, x, keys[rows]))]
        order[crowded] = rows

        # These count places in that order.
        first_coincident = vectorised("ordering").first_coincident(points[rows], keys[rows], distance)
        leader = np.arange(len(keys))
        leader[crowded] = crowded[first_coincident]
        leads = leader == np.arange(len(keys))
        site_of_leader = np.cumsum(leads) - 1

        self._site_of_row = np.empty(len(keys), np.int32)
        self._site_of_row[order] = site_of_leader[leader]
        return order[leads]

    @property
    def site_count(self) -> int:
        return int(self.starts[-1])

    def release_positions(self) -> None:
        """Free the memory of `sites`, which keeps only its length."""
        self.sites = np.empty((len(self.sites), 0))

    def to_rows(self, values: np.ndarray) -> np.ndarray:
        """Each of the caller's rows gets its site's value."""
        return self._route.backward(np.take(values, self._site_of_row, axis=0))

    def to_sites(self, values: np.ndarray) -> np.ndarray:
        """Each site gets the value of one of its rows."""
        result = np.empty((len(self.sites), *values.shape[1:]), values.dtype)
        result[self._site_of_row] = self._route.forward(values)
        return result
