"""The distributed Laguerre diagram. Cell i holds the q where |x_i - q|^2 / 2 - psi_i is least.

Every cell contains its true cell at all times (see cython/cells.pyx). Once all facets agree, the cells cover the box
a whole number of times, so they are right if and only if their volumes sum to the box. That is also the proof that
the ghosts suffice.
"""

from collections.abc import Iterator

import numpy as np
from mpi4py import MPI

from mak_mpi._kernels import vectorised
from mak_mpi._kernels.graph import Graph
from mak_mpi.errors import ConvergenceError
from mak_mpi.parallel.decomposition import Decomposition
from mak_mpi.parallel.ghosts import Ghosts
from mak_mpi.parallel.route import Route

COVERAGE_TOLERANCE = 1e-9
SEED_CURVES, SEED_REACH = 3, 3
SEED_LAYER_SPACINGS = 2.0
# How many of a cell's neighbours must name a site for it to be tried at once, in a warm start and a cold one.
RING_VOTES, SEED_VOTES = 2, 1
DEPOSIT_BATCH = 1 << 18


class Diagram:
    """All methods are collective. `volume` and `centroid` (relative to the site) change with each `update`."""

    def __init__(self, layout: Decomposition) -> None:
        self.comm, self.boxsize, self.owned = layout.comm, layout.boxsize, len(layout.sites)
        self.graph = Graph(layout.sites)
        self.ghosts = Ghosts(self.comm, layout.starts)
        self._cells = vectorised("cells").Cells(self.graph, self.boxsize)
        self.volume, self.centroid = self._cells.volume_array(), self._cells.centroid_array()
        self._valid = False
        self._seed(layout)

    @property
    def psi(self) -> np.ndarray:
        return self.graph.site_array()[: self.owned, 3]

    @property
    def revivals(self) -> int:
        return self.comm.allreduce(self._cells.revivals)

    def _localise(self, global_indices: np.ndarray) -> np.ndarray:
        local, sites, owners = self.ghosts.to_local(global_indices, self.graph.site_array())
        self.graph.add_ghosts(sites, owners)
        return local

    def _seed(self, layout: Decomposition) -> None:
        """A first guess at the neighbours: the sites next to each other along several shifted Hilbert curves."""
        if self.comm.size > 1:
            layer = SEED_LAYER_SPACINGS * (self.boxsize.prod() / layout.site_count) ** (1 / 3)
            for shift in (layer, -layer):
                ranks = layout.rank_of(layout.keys(layout.sites, shift))
                lent = np.flatnonzero(ranks != self.comm.rank)
                self._localise(Route(self.comm, ranks[lent]).forward(self.ghosts.to_global(lent)))
        points = self.graph.site_array()[:, :3]
        # Fifths fall on no wall of the curve's grid at any level.
        shifts = [(curve + 1) / 5 * self.boxsize for curve in range(SEED_CURVES)]
        orders = [np.arange(self.owned, dtype=np.int32)]
        orders += [np.argsort(layout.keys(points, shift)).astype(np.int32) for shift in shifts]
        for distance in range(1, SEED_REACH + 1):
            for order in orders:
                self.graph.link_along(order, distance)

    def update(self, psi: np.ndarray, floors: np.ndarray | None = None, revivals: int = 0) -> bool:
        """Find the cells for this psi, redoing only those that it can change. False if one is at or below its floor.

        Up to `revivals` such cells on each rank have their psi raised instead.
        """
        sites, psi = self.graph.site_array(), self.ghosts.extended(psi)
        moved = (psi != sites[:, 3]) | (not self._valid)
        sites[:, 3] = psi
        chosen = self.graph.spread(moved.view(np.uint8))
        self._cells.sweep(
            chosen,
            np.zeros(self.owned) if floors is None else floors,
            revivals,
            RING_VOTES if self._valid else SEED_VOTES,
        )
        self._valid = self._close(self.graph.spread(np.pad(chosen, (0, len(sites) - self.owned))))
        while self._valid and abs(excess := self._excess_volume()) > COVERAGE_TOLERANCE:
            if self._has_stale_ghosts():
                self._valid = False
                return self.update(self.psi.copy(), floors)
            if not self._join_groups():
                raise ConvergenceError(
                    f"the cells' volumes miss the box's by {excess:.1e}, so the diagram cannot be verified. "
                    "Points that nearly coincide can cause this: round the positions to single precision."
                )
            self._valid = self._close(None)
        return self._valid

    def _excess_volume(self) -> float:
        return self.comm.allreduce(self.volume.sum()) / self.boxsize.prod() - 1

    def _has_stale_ghosts(self) -> bool:
        """A revived cell tells only its neighbours' ranks. Two that were both revived can thus miss each other."""
        stale = self.ghosts.extended(self.psi) != self.graph.site_array()[:, 3]
        return bool(self.comm.allreduce(stale.any(), MPI.LOR))

    def _close(self, suspect: np.ndarray | None) -> bool:
        if self.comm.size == 1:
            self._cells.close(suspect)
            return not self._cells.starved
        first = True
        while True:
            pairs = self._cells.border.outgoing()
            state = self.comm.allreduce(2 if self._cells.starved else int(first or len(pairs) > 0), MPI.MAX)
            if state != 1:
                return state == 0
            self._exchange_rows(pairs)
            self._cells.close(suspect if first else None)
            first = False

    def _exchange_rows(self, pairs: np.ndarray) -> None:
        ranks, cells = np.divmod(np.unique(pairs[:, 1].astype(np.int64) << 32 | pairs[:, 0]), 1 << 32)
        degrees, neighbours, couplings = self.graph.rows_of(cells.astype(np.int32))
        by_cell, by_facet = Route(self.comm, ranks), Route(self.comm, np.repeat(ranks, degrees))
        psi, degrees = by_cell.forward(self.psi[cells]), by_cell.forward(degrees)
        names = [by_cell.forward(self.ghosts.to_global(cells)), by_facet.forward(self.ghosts.to_global(neighbours))]
        local = self._localise(np.concatenate(names))
        self._cells.border.receive(local[: len(psi)], psi, degrees, local[len(psi) :], by_facet.forward(couplings))

    def _join_groups(self) -> bool:
        """Groups of sites that never met each tile the box. Introduce the cells that hold one point to its owner."""
        sites = self.graph.site_array()
        offsets = sites[:, :3] - self.boxsize * np.sqrt([0.11, 0.37, 0.73])
        offsets -= self.boxsize * np.rint(offsets / self.boxsize)
        cost = 0.5 * np.einsum("ij,ij->i", offsets, offsets) - sites[:, 3]
        holders = self.graph.local_minima(cost)
        if self.comm.allreduce(len(holders)) < 2:
            return False
        claims = zip(cost[holders].tolist(), self.ghosts.to_global(holders).tolist(), strict=True)
        _, winner = min(self.comm.allgather(min(claims, default=(np.inf, 0))))
        (owner,) = self._localise(np.array([winner]))
        before = self._excess_volume()
        for holder in holders[holders != owner]:
            self._cells.introduce(holder, owner)
        self._cells.close(None)
        return self.comm.allreduce(self._cells.starved) > 0 or self._excess_volume() < before

    def grown(self, marked: np.ndarray) -> np.ndarray:
        """The marked cells and their neighbours."""
        return self.graph.spread(self.ghosts.extended(marked).view(np.uint8)).view(bool)

    def overlaps(self, nmesh: tuple[int, ...], growth: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Batches of node indices and densities, for cells moved towards their sites. As many on every rank."""
        source = vectorised("deposit").Overlaps(self.graph, self.boxsize, nmesh, growth)
        while self.comm.allreduce(source.done < self.owned):
            yield source.next_batch(DEPOSIT_BATCH)
