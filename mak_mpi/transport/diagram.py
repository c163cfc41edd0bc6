"""The distributed Laguerre diagram. Cell i holds the q where |x_i - q|^2 / 2 - psi_i is least.

Every cell contains its true cell at all times (see cython/cells/cells.pyx). Once all facets agree, the cells cover the box
a whole number of times, so they are right if and only if their volumes sum to the box. That is also the proof that
the ghosts suffice.
"""

from collections.abc import Iterator

import numpy as np
from mpi4py import MPI

from mak_mpi._kernels import vectorised
from mak_mpi._kernels.graph import Graph
from mak_mpi.errors import ConvergenceError
from mak_mpi.parallel.collective import reduce_number
from mak_mpi.parallel.ghosts import Ghosts
from mak_mpi.parallel.route import Route, post
from mak_mpi.points.decomposition import Decomposition

COVERAGE_TOLERANCE = 1e-9
SEED_CURVES, SEED_REACH = 3, 3
SEED_LAYER_SPACINGS = 1.5
DEPOSIT_BATCH = 1 << 18
_BUSY, _STARVED = 1, 2  # the state of a closure is the highest on any rank


class Diagram:
    """All methods are collective. `volume` and `centroid` (relative to the site) change with each `update`.

    The centroids hold only while `roughness` is 0.
    """

    def __init__(self, layout: Decomposition) -> None:
        self.comm, self.boxsize, self.owned = layout.comm, layout.boxsize, len(layout.sites)
        self.spacing = (self.boxsize.prod() / layout.site_count) ** (1 / 3)
        self.graph = Graph(layout.sites, layout.starts, self.comm.rank)
        self.ghosts = Ghosts(self.graph, self.comm, layout.starts)
        self._cells = vectorised("cells").Cells(self.graph, self.boxsize)
        self.volume, self.centroid = self._cells.volume_array(), self._cells.centroid_array()
        self._valid, self.roughness = False, 0.0
        self._seed(layout)

    @property
    def psi(self) -> np.ndarray:
        return self.graph.site_array()[: self.owned, 3]

    @property
    def revivals(self) -> int:
        return self.comm.allreduce(self._cells.revivals)

    def _seed(self, layout: Decomposition) -> None:
        """A first guess at the neighbours: the sites next to each other along several shifted Hilbert curves."""
        if self.comm.size > 1:
            layer = SEED_LAYER_SPACINGS * self.spacing
            for shift in (layer, -layer):
                ranks = layout.rank_of(layout.keys(layout.sites, shift))
                lent = np.flatnonzero(ranks != self.comm.rank)
                route, sites = Route(self.comm, ranks[lent]), self.graph.site_array()
                self.graph.localise(route.forward(self.graph.first_name + lent), route.forward(sites[lent]))
        points = self.graph.site_array()[:, :3]
        # Fifths fall on no wall of the curve's grid at any level.
        shifts = [(curve + 1) / 5 * self.boxsize for curve in range(SEED_CURVES)]
        self.graph.link_along(np.arange(self.owned, dtype=np.int32), SEED_REACH)
        for shift in shifts:
            self.graph.link_along(np.argsort(layout.keys(points, shift)).astype(np.int32), SEED_REACH)

    def update(
        self, psi: np.ndarray, floors: np.ndarray | None = None, revivals: int = 0, roughness: float = 0.0
    ) -> bool:
        """Find the cells for this psi, redoing only those that it can change. False if one is at or below its floor.

        Up to `revivals` such cells on each rank have their psi raised instead. With a `roughness`, the cells are in
        single precision and unproved: their facets agree to about that share.
        """
        self._build(psi, floors, revivals, roughness)
        if roughness and self._valid and abs(self._excess_volume()) > roughness:
            self._build(self.psi.copy(), floors, revivals, roughness=0.0)
        if not self.roughness:
            self._prove(floors)
        return self._valid

    def _build(self, psi: np.ndarray, floors: np.ndarray | None, revivals: int, roughness: float) -> None:
        sites, psi = self.graph.site_array(), self.ghosts.extended(psi)
        moved = (psi != sites[:, 3]) | (not self._valid or roughness < self.roughness)
        self.roughness = roughness
        sites[:, 3] = psi
        chosen = self.ghosts.extended(self.graph.spread(moved.view(np.uint8)))
        self._cells.sweep(chosen, np.zeros(self.owned) if floors is None else floors, revivals, roughness)
        self._valid = self._close(self.graph.spread(chosen))

    def _prove(self, floors: np.ndarray | None) -> None:
        """Clip on until the volumes sum to the box's, or a cell starves."""
        may_rebuild = True
        while self._valid and abs(excess := self._excess_volume()) > COVERAGE_TOLERANCE:
            if not self._has_stale_ghosts() and self._join_groups():
                self._valid = self._close(None)
            elif may_rebuild:
                may_rebuild = self._valid = False
                self._build(self.psi.copy(), floors, revivals=0, roughness=0.0)
            else:
                raise ConvergenceError(
                    f"the cells' volumes miss the box's by {excess:.1e}, so the diagram cannot be verified. "
                    "Points that nearly coincide can cause this: round the positions to single precision."
                )

    def _excess_volume(self) -> float:
        return reduce_number(self.comm, self.volume.sum()) / self.boxsize.prod() - 1

    def _has_stale_ghosts(self) -> bool:
        """A revived cell tells only its neighbours' ranks. Two that were both revived can thus miss each other."""
        stale = self.ghosts.extended(self.psi) != self.graph.site_array()[:, 3]
        return bool(self.comm.allreduce(stale.any(), MPI.LOR))

    def _close(self, suspect: np.ndarray | None) -> bool:
        if self.comm.size == 1:
            self._cells.close(suspect)
            return not self._cells.starved
        self.ghosts.forget_plan()
        border = self._cells.border
        while True:
            messages = {} if self._cells.starved else border.outgoing()
            is_busy = suspect is not None or bool(messages)
            received, state = post(self.comm, messages, _STARVED if self._cells.starved else int(is_busy))
            if state != _BUSY:
                return state != _STARVED
            for message in received.values():
                border.receive(message)
            self._cells.close(suspect)
            suspect = None

    def _join_groups(self) -> bool:
        """Groups of sites that never met each tile the box. Introduce the cells that hold one point to its owner."""
        sites = self.graph.site_array()
        offsets = sites[:, :3] - self.boxsize * np.sqrt([0.11, 0.37, 0.73])
        offsets -= self.boxsize * np.rint(offsets / self.boxsize)
        cost = 0.5 * np.einsum("ij,ij->i", offsets, offsets) - sites[:, 3]
        holders = self.graph.local_minima(cost)
        if self.comm.allreduce(len(holders)) < 2:
            return False
        names = self.graph.first_name + holders.astype(np.int64)
        claims = zip(cost[holders].tolist(), names.tolist(), sites[holders].tolist(), strict=True)
        _, name, site = min(self.comm.allgather(min(claims, default=(np.inf, 0, []))))
        (owner,) = self.graph.localise(np.array([name]), np.array([site]))
        self.ghosts.forget_plan()
        before = self._excess_volume()
        for holder in holders[holders != owner]:
            self._cells.introduce(holder, owner)
        self._cells.close(None)
        return self.comm.allreduce(self._cells.starved) > 0 or self._excess_volume() < before

    def grown(self, marked: np.ndarray, least_coupling: float = 0.0) -> np.ndarray:
        """The marked cells and their neighbours."""
        return self.graph.reached_from(self.ghosts.extended(marked).view(np.uint8), least_coupling).view(bool)

    def overlaps(self, nmesh: tuple[int, ...], growth: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Batches of node indices and densities, for cells moved towards their sites. As many on every rank."""
        source = vectorised("deposit").Overlaps(self.graph, self.boxsize, nmesh, growth)
        while self.comm.allreduce(source.done < self.owned):
            yield source.next_batch(DEPOSIT_BATCH)
