"""A graph Laplacian that is spread over the ranks: the Hessian, or a coarser form of it.

With the couplings w_ij, and the *anchor* a_i that couples row i to all that is held fixed,

    (L x)_i = a_i x_i + (the sum over j of w_ij (x_i - x_j)).

A vector has a *place* for each of this rank's rows, and then for each of its ghosts.
"""

from contextlib import ExitStack
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from mak_mpi._kernels.laplacian import Rows, Triangle, WholeRows, add_multiple
from mak_mpi.parallel.collective import reduce_number
from mak_mpi.parallel.halo import NO_LABEL, Halo, Shared
from mak_mpi.parallel.route import Route
from mak_mpi.transport.diagram import Diagram

Csr = tuple[np.ndarray, np.ndarray, np.ndarray]  # the rows' starts, the columns and the values


class Gathering(NamedTuple):
    """A Laplacian whose rows have moved to fewer ranks, and the halos that move a vector's rows likewise."""

    laplacian: "Laplacian"
    up: Halo  # to the leader, where they follow its own
    down: Halo  # and back


class Scratch:
    """One vector's memory, which the levels of a multigrid take turns to use. None can keep a value in it."""

    def __init__(self) -> None:
        self._memory = np.zeros(0)

    def vector(self, size: int) -> np.ndarray:
        if size > len(self._memory):
            self._memory = np.zeros(size)
        return self._memory[:size]


class Laplacian:
    """It lasts until `cleanup` closes, as do those that are made from it. Methods are collective."""

    def __init__(self, rows: Rows, halo: Halo, cleanup: ExitStack, scratch: Scratch) -> None:
        self.rows = rows
        self.halo = halo
        self.comm = halo.comm
        self._cleanup = cleanup
        self._scratch = scratch
        self._rough_volumes: np.ndarray | None = None
        self._total_volume = 0.0
        cleanup.callback(halo.free)

    @classmethod
    def of_cells(cls, diagram: Diagram, cleanup: ExitStack) -> "Laplacian":
        """The Hessian. It borrows the diagram's own rows, so it holds only until the next update."""
        rows = WholeRows(diagram.graph)
        halo = diagram.ghosts.halo(rows.named_ghosts())
        laplacian = cls(rows, halo, cleanup, Scratch())
        if diagram.roughness > 0:
            laplacian._rough_volumes = diagram.volume
            laplacian._total_volume = reduce_number(diagram.comm, diagram.volume.sum())
        return laplacian

    def extended(self, values: np.ndarray, fill: int = 0) -> np.ndarray:
        """Not collective. The rows' values, with room for the ghosts'."""
        vector = np.full(self.rows.size, fill, values.dtype)
        vector[: self.rows.count] = values
        return vector

    def scratch(self) -> np.ndarray:
        """Not collective. A vector to work in, until this or a related Laplacian is next used."""
        return self._scratch.vector(self.rows.size)

    def in_scratch(self, values: np.ndarray) -> np.ndarray:
        """Not collective. The rows' values in the scratch vector, with zeros for the ghosts."""
        vector = self.scratch()
        vector[: self.rows.count] = values
        vector[self.rows.count :] = 0
        return vector

    def multiply(self, x: np.ndarray, product: np.ndarray) -> None:
        """Write L x into `product`."""
        if self.comm.size > 1:
            x = self.in_scratch(x)
            self.halo.refresh(x)
        total = self.rows.multiply(x, product)
        if self._rough_volumes is not None:
            # Rough couplings are not quite symmetric, so volume leaks. CG would stall on that, unless it is put back.
            leak = reduce_number(self.comm, total)
            add_multiple(product, -leak / self._total_volume, self._rough_volumes)

    def merged(self, label: np.ndarray, count: int) -> "Laplacian":
        """Rows that share a label become one, and those with NO_LABEL are held fixed."""
        label = self.extended(label, fill=NO_LABEL)
        halo, ghost_count = self.halo.merged(label, count)
        rows = self.rows.merged(label, count, count + ghost_count)
        return Laplacian(rows, halo, self._cleanup, self._scratch)

    def _global_rows(self) -> np.ndarray:
        """The number, among all ranks' rows, of each place in a vector."""
        first = self.comm.exscan(self.rows.count) or 0  # rank 0 gets None
        numbers = self.extended(np.arange(first, first + self.rows.count))
        self.halo.refresh(numbers)
        return numbers

    def gathered(self, leader: int) -> Gathering:
        """The same matrix, with this rank's rows on a leader, which is the first of a run of ranks."""
        degrees, columns, weights, anchors = self.rows.entries()
        by_row = Route(self.comm, np.full(len(degrees), leader))
        by_entry = Route(self.comm, np.full(len(columns), leader))
        columns = by_entry.forward(self._global_rows()[columns])
        weights = by_entry.forward(weights)
        degrees = by_row.forward(degrees)
        anchors = by_row.forward(anchors)

        # The columns turn from global rows into places, with new ghosts for those that other leaders hold.
        count = len(degrees)
        starts = np.cumsum([0, *self.comm.allgather(count)])
        first = starts[self.comm.rank]
        is_foreign = (columns < first) | (columns >= first + count)
        ghosts, which_ghost = np.unique(columns[is_foreign], return_inverse=True)
        columns -= first
        columns[is_foreign] = count + which_ghost

        owners = np.asarray(np.searchsorted(starts, ghosts, side="right") - 1)
        ghost_places = count + np.arange(len(ghosts))
        halo = Halo.asking(self.comm, ghost_places, owners, ghosts - starts[owners])
        rows = Triangle.of_entries(degrees, columns, weights, anchors, count + len(ghosts))
        gathered = Laplacian(rows, halo, self._cleanup, self._scratch)

        up = self._halo_along(by_row, count)
        down = up.reversed()
        self._cleanup.callback(up.free)
        self._cleanup.callback(down.free)
        return Gathering(gathered, up, down)

    def _halo_along(self, route: Route, gathered_count: int) -> Halo:
        """The halo that sends a vector's rows as the route does. A leader's own stay in their places."""
        rank = self.comm.rank
        leaving = {leader: count for leader, count in route.outgoing.items() if leader != rank}
        arriving = {source: count for source, count in route.incoming.items() if source != rank}
        lent = Shared(np.arange(sum(leaving.values())), leaving)
        borrowed = Shared(np.arange(self.rows.count, gathered_count), arriving)
        return Halo(self.comm, lent, borrowed)

    def alone(self) -> "Laplacian":
        """Not collective. The same matrix without the other ranks, for the rank that holds every row."""
        nothing = Shared(np.empty(0, np.intp), {})
        return Laplacian(self.rows, Halo(MPI.COMM_SELF, nothing, nothing), self._cleanup, self._scratch)

    def assembled(self, index_type: type) -> tuple[Csr, Csr]:
        """This rank's rows of the matrix: its own columns, numbered from 0, and the others, numbered globally."""
        own, foreign = self.rows.assembled(self._global_rows().astype(index_type))
        return own, foreign
