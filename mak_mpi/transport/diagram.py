"""The distributed Laguerre diagram: the cells of all sites, for one psi.

Cell i holds the q where |x_i - q|^2 / 2 - psi_i is least. It is built from its neighbours in the last diagram, so it
may lack a plane, but it always contains its true cell. The *closure* then clips on, across the ranks, until the two
sides of every facet agree (see cython/cells/cells.pyx). The cells then cover the box a whole number of times, so they
are right if and only if their volumes sum to the box. That is the diagram's *proof*, and shows too that the ghosts
suffice.

A *rough* diagram is built in single precision and not proved. A cell *starves* if its volume falls to a given *floor*,
and is *revived* by raising its psi.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from mak_mpi._kernels import vectorised
from mak_mpi._kernels.graph import Graph
from mak_mpi.errors import ConvergenceError
from mak_mpi.parallel.collective import reduce_number
from mak_mpi.parallel.ghosts import Ghosts
from mak_mpi.parallel.memory import return_freed_memory
from mak_mpi.parallel.route import Route, post
from mak_mpi.points.decomposition import Decomposition

COVERAGE_TOLERANCE = 1e-9  # of the box's volume
DEPOSIT_BATCH = 1 << 18  # entries

# The first guess at the neighbours.
SEED_CURVES = 3  # shifted ones, beside the decomposition's own
SEED_REACH = 3  # sites each way along a curve
SEED_SHIFT_PARTS = 5  # curves are shifted by fifths of the box, which fall on no wall of their grid at any level
SEED_LAYER_SPACINGS = 1.5  # how deep the first ghosts reach into other ranks

# In shares of the box's sides. Irrational ones lie on no facet of a lattice's cells.
MEETING_POINT = np.sqrt([0.11, 0.37, 0.73])

# The columns of the graph's array of sites.
_POSITION = slice(0, 3)
_PSI = 3

# A rank's state in a closure. The closure's own state is the highest on any rank.
_DONE = 0
_BUSY = 1
_STARVED = 2


class _Claim(NamedTuple):
    """A site whose cell holds the meeting point. Claims compare by their cost first."""

    cost: float
    name: int
    site: list[float]


_NO_CLAIM = _Claim(np.inf, 0, [])


def _not_finite(what: str) -> ConvergenceError:
    return ConvergenceError(
        f"{what} is not a finite number, so the diagram cannot be verified. Check for masses or lengths that are "
        "extremely large or small. If there are none, run python -m mak_mpi doctor."
    )


class Diagram:
    """This rank's cells. It takes the positions over from the decomposition. All methods are collective.

    Attributes
    ----------
    owned
        The number of this rank's sites.
    spacing
        The mean distance between sites.
    volume, centroid
        Those of the owned cells, which each `update` overwrites. A centroid is relative to its site, and holds only
        while `roughness` is 0, unless `keep_rough_centroids` was called.
    roughness
        The share by which the two sides of a facet may differ, and 0 for an exact diagram.
    """

    def __init__(self, decomposition: Decomposition) -> None:
        self.comm = decomposition.comm
        self.boxsize = decomposition.boxsize
        self.owned = len(decomposition.sites)
        self._site_count = decomposition.site_count
        self.spacing = (self.boxsize.prod() / self._site_count) ** (1 / 3)
        self.graph = Graph(decomposition.sites, decomposition.starts, self.comm.rank)
        self.ghosts = Ghosts(self.graph, self.comm, decomposition.starts)
        self._cells = vectorised("cells").Cells(self.graph, self.boxsize)
        self.volume = self._cells.volume_array()
        self.centroid = self._cells.centroid_array()
        self.roughness = 0.0
        self._valid = False  # whether the stored cells are a closed diagram, with none starved
        if self.comm.size > 1:
            self._fetch_first_ghosts(decomposition)
        decomposition.release_positions()  # the graph has its own copy
        return_freed_memory()
        self._guess_neighbours(decomposition)

    @property
    def positions(self) -> np.ndarray:
        """A view of the owned sites' positions. Not collective."""
        return self.graph.site_array()[: self.owned, _POSITION]

    @property
    def psi(self) -> np.ndarray:
        """A view of the owned sites' psi. Not collective."""
        return self.graph.site_array()[: self.owned, _PSI]

    @property
    def revivals(self) -> int:
        """How many the last update has made, on all ranks."""
        return self.comm.allreduce(self._cells.revivals)

    def keep_rough_centroids(self) -> None:
        """Have rough diagrams find centroids too, at some cost in time and memory. Call it before the first update."""
        self._cells.builder.rough_centroids = True

    def _fetch_first_ghosts(self, decomposition: Decomposition) -> None:
        """Lend each site to the ranks that it would belong to if it moved a little along the box's diagonal."""
        layer = SEED_LAYER_SPACINGS * self.spacing
        for shift in (layer, -layer):
            ranks = decomposition.rank_of(decomposition.keys(decomposition.sites, shift))
            lent = np.flatnonzero(ranks != self.comm.rank)
            route = Route(self.comm, ranks[lent])
            names = route.forward(self.graph.first_name + lent)
            sites = route.forward(self.graph.site_array()[lent])
            self.graph.localise(names, sites)

    def _guess_neighbours(self, decomposition: Decomposition) -> None:
        """Link the sites that are next to each other along any of several Hilbert curves."""
        self.graph.link_along(np.arange(self.owned, dtype=np.int32), SEED_REACH)
        points = self.graph.site_array()[:, _POSITION]
        for curve in range(1, SEED_CURVES + 1):
            shift = curve / SEED_SHIFT_PARTS * self.boxsize
            order = np.argsort(decomposition.keys(points, shift)).astype(np.int32)
            self.graph.link_along(order, SEED_REACH)

    def update(
        self, psi: np.ndarray, floors: np.ndarray | None = None, revivals: int = 0, roughness: float = 0.0
    ) -> bool:
        """Find the cells for this psi, redoing only those that it can change. False if one is at or below its floor.

        Up to `revivals` such cells on each rank have their psi raised instead. With a `roughness`, the cells are in
        single precision and unproved: their facets agree to about that share. If their volumes then miss the box's
        by more, the diagram is made exact.
        """
        self._build(psi, floors, revivals, roughness)
        if roughness > 0 and self._valid:
            fits_box = abs(self.excess_volume()) <= roughness  # which a NaN does not
            if not fits_box:
                self._build(self.psi.copy(), floors, revivals, roughness=0.0)
        if self.roughness == 0:
            self._prove(floors)
        return self._valid

    def _build(self, psi: np.ndarray, floors: np.ndarray | None, revivals: int, roughness: float) -> None:
        """Rebuild the cells whose own psi or a neighbour's has changed, and close the diagram."""
        sites = self.graph.site_array()
        psi = self.ghosts.extended(psi)
        changed = psi != sites[:, _PSI]
        if not self._valid or roughness < self.roughness:
            changed[:] = True
        self.roughness = roughness
        sites[:, _PSI] = psi
        if floors is None:
            floors = np.zeros(self.owned)
        rebuilt = self.ghosts.extended(self.graph.spread(changed.view(np.uint8)))
        rebuilds_all = rebuilt[: self.owned].all()
        if rebuilds_all:
            return_freed_memory()
            self.graph.unpack()
        self._cells.sweep(rebuilt, floors, revivals, roughness)
        self._valid = self._close(after_sweep=True)
        if rebuilds_all:
            self.graph.pack()
            return_freed_memory()

    def _prove(self, floors: np.ndarray | None) -> None:
        """Clip on until the volumes sum to the box's, or a cell starves."""
        may_rebuild = True
        while self._valid:
            excess = self.excess_volume()
            if abs(excess) <= COVERAGE_TOLERANCE:
                return
            if not np.isfinite(excess):
                raise _not_finite("a cell's volume")
            if not self._has_stale_ghosts() and self._join_groups():
                self._valid = self._close(after_sweep=False)
            elif may_rebuild:
                may_rebuild = False
                self._valid = False  # so that no cell is kept
                self._build(self.psi.copy(), floors, revivals=0, roughness=0.0)
            else:
                raise ConvergenceError(
                    f"the cells' volumes miss the box's by {excess:.1e}, so the diagram cannot be verified. "
                    "Points that nearly coincide can cause this: round the positions to single precision."
                )

    def mean(self, values: np.ndarray) -> float:
        """Over all ranks' cells."""
        return reduce_number(self.comm, values.sum()) / self._site_count

    def excess_volume(self) -> float:
        """By what share of the box the cells' volumes exceed it."""
        return reduce_number(self.comm, self.volume.sum()) / self.boxsize.prod() - 1

    def worst_error(self, target: np.ndarray) -> float:
        """The largest |V / m - 1| of any cell with the volume V and the `target` m. It is always finite."""
        with np.errstate(all="ignore"):
            worst_here = np.abs(self.volume / target - 1).max(initial=0)
        if np.isnan(worst_here):  # MPI's maximum may drop a NaN
            worst_here = np.inf
        worst = reduce_number(self.comm, worst_here, MPI.MAX)
        if not np.isfinite(worst):
            raise _not_finite("a cell's volume over its share of the mass")
        return worst

    def require_finite_centroids(self) -> None:
        """The proof sees only the volumes."""
        if not np.isfinite(reduce_number(self.comm, self.centroid.sum())):
            raise _not_finite("a cell's centroid")

    def _has_stale_ghosts(self) -> bool:
        """A revived cell tells only its neighbours' ranks. Two that were both revived can thus miss each other."""
        stale = self.ghosts.extended(self.psi) != self.graph.site_array()[:, _PSI]
        return bool(self.comm.allreduce(stale.any(), MPI.LOR))

    def _close(self, after_sweep: bool) -> bool:
        """Make all facets agree. False if a cell has starved.

        In each round, the ranks trade the rows of their border cells that have changed, and then clip by them.
        """
        if self.comm.size == 1:
            self._cells.close(after_sweep)
            return not self._cells.starved
        self.ghosts.forget_plan()
        border = self._cells.border
        while True:
            if self._cells.starved:
                messages = {}
                state_here = _STARVED
            else:
                messages = border.outgoing()
                state_here = _BUSY if messages or after_sweep else _DONE
            received, state = post(self.comm, messages, state_here)
            if state != _BUSY:
                return state == _DONE
            for message in received.values():
                border.receive(message)
            self._cells.close(after_sweep)
            after_sweep = False

    def _join_groups(self) -> bool:
        """Groups of sites that never met each tile the box, so each has a cell that holds the meeting point.

        Introduce those cells to the one that truly holds it. Returns whether that has changed anything.
        """
        sites = self.graph.site_array()
        offsets = sites[:, _POSITION] - self.boxsize * MEETING_POINT
        offsets -= self.boxsize * np.rint(offsets / self.boxsize)
        cost = 0.5 * np.einsum("ij,ij->i", offsets, offsets) - sites[:, _PSI]
        holders = self.graph.local_minima(cost)
        if self.comm.allreduce(len(holders)) < 2:
            return False

        first_name = self.graph.first_name
        claims = [_Claim(float(cost[holder]), first_name + int(holder), sites[holder].tolist()) for holder in holders]
        best_here = min(claims, default=_NO_CLAIM)
        best = min(self.comm.allgather(best_here))
        (true_holder,) = self.graph.localise(np.array([best.name]), np.array([best.site]))
        self.ghosts.forget_plan()

        excess_before = self.excess_volume()
        for holder in holders[holders != true_holder]:
            self._cells.introduce(holder, true_holder)
        self._cells.close(after_sweep=False)
        has_starved = self.comm.allreduce(self._cells.starved) > 0
        return has_starved or self.excess_volume() < excess_before

    def grown(self, marked: np.ndarray, least_coupling: float = 0.0) -> np.ndarray:
        """The marked cells, and their neighbours across facets that have at least this coupling."""
        with_ghosts = self.ghosts.extended(marked).view(np.uint8)
        return self.graph.reached_from(with_ghosts, least_coupling).view(bool)

    def overlaps(self, nmesh: tuple[int, ...], growth: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Batches of node indices and densities, for cells moved towards their sites. As many on every rank."""
        source = vectorised("deposit").Overlaps(self.graph, self.boxsize, nmesh, growth)
        while self.comm.allreduce(source.done < self.owned):
            yield source.next_batch(DEPOSIT_BATCH)
