"""A graph Laplacian that is spread over the ranks: the Hessian, or a coarser form of it."""

from contextlib import ExitStack

import numpy as np
from mpi4py import MPI

from mak_mpi._kernels.laplacian import Rows, add_multiple
from mak_mpi.parallel.collective import reduce_number
from mak_mpi.parallel.halo import Halo, Shared
from mak_mpi.parallel.route import Route
from mak_mpi.transport.diagram import Diagram

Csr = tuple[np.ndarray, np.ndarray, np.ndarray]


class Laplacian:
    """It lasts until `cleanup` closes, as do those that are made from it. Methods are collective."""

    def __init__(self, rows: Rows, halo: Halo, cleanup: ExitStack) -> None:
        self.rows, self.halo, self.comm, self._cleanup = rows, halo, halo.comm, cleanup
        self._rough_volumes: np.ndarray | None = None
        self._total_volume = 0.0
        cleanup.callback(halo.free)

    @classmethod
    def of_cells(cls, diagram: Diagram, cleanup: ExitStack) -> "Laplacian":
        rows = Rows.of_graph(diagram.graph)
        laplacian = cls(rows, diagram.ghosts.halo(rows.named_ghosts()), cleanup)
        if diagram.roughness:
            laplacian._rough_volumes = diagram.volume
            laplacian._total_volume = reduce_number(diagram.comm, diagram.volume.sum())
        return laplacian

    def extended(self, values: np.ndarray, unnamed: int = 0) -> np.ndarray:
        """Not collective. The rows' values, with room for the ghosts'."""
        vector = np.full(self.rows.size, unnamed, values.dtype)
        vector[: self.rows.count] = values
        return vector

    def multiply(self, x: np.ndarray, product: np.ndarray) -> None:
        if self.comm.size > 1:
            x = self.extended(x)
            self.halo.refresh(x)
        self.rows.multiply(x, product)
        if self._rough_volumes is not None:
            # Rough couplings are not quite symmetric, so volume leaks. CG would stall on that, unless it is put back.
            leak = reduce_number(self.comm, product.sum())
            add_multiple(product, -leak / self._total_volume, self._rough_volumes)

    def merged(self, label: np.ndarray, count: int) -> "Laplacian":
        """Rows that share a label become one, and those with the label -1 are held fixed."""
        label = self.extended(label, unnamed=-1)
        halo, ghosts = self.halo.merged(label, count)
        return Laplacian(self.rows.merged(label, count, count + ghosts), halo, self._cleanup)

    def _numbers(self) -> np.ndarray:
        """The global row of each place in a vector."""
        first = self.comm.exscan(self.rows.count) or 0
        numbers = self.extended(np.arange(first, first + self.rows.count))
        self.halo.refresh(numbers)
        return numbers

    def gathered(self, leader: int) -> tuple["Laplacian", Halo, Halo]:
        """The same, with this rank's rows on a leader, which is the first of a run of ranks.

        The halos carry a vector's rows up to the leader, where they follow its own, and back down.
        """
        degrees, columns, weights, anchors = self.rows.entries()
        by_row, by_entry = (Route(self.comm, np.full(count, leader)) for count in (len(degrees), len(columns)))
        columns = by_entry.forward(self._numbers()[columns])
        degrees, anchors = by_row.forward(degrees), by_row.forward(anchors)
        count, starts = len(degrees), np.cumsum([0, *self.comm.allgather(len(degrees))])
        first = starts[self.comm.rank]
        is_foreign = (columns < first) | (columns >= first + count)
        ghosts, which = np.unique(columns[is_foreign], return_inverse=True)
        columns -= first
        columns[is_foreign] = count + which
        owners = np.asarray(np.searchsorted(starts, ghosts, side="right") - 1)
        halo = Halo.asking(self.comm, count + np.arange(len(ghosts)), owners, ghosts - starts[owners])
        rows = Rows.of_entries(degrees, columns, by_entry.forward(weights), anchors, count + len(ghosts))
        return Laplacian(rows, halo, self._cleanup), *self._up_and_down(by_row, count)

    def _up_and_down(self, route: Route, gathered_count: int) -> tuple[Halo, Halo]:
        own, rank = self.rows.count, self.comm.rank
        leaves = {leader: count for leader, count in route.outgoing.items() if leader != rank}
        arrive = {source: count for source, count in route.incoming.items() if source != rank}
        lent, borrowed = np.arange(own if leaves else 0), np.arange(own, gathered_count)
        up = Halo(self.comm, Shared(lent, leaves), Shared(borrowed, arrive))
        down = up.reversed()
        self._cleanup.callback(up.free)
        self._cleanup.callback(down.free)
        return up, down

    def alone(self) -> "Laplacian":
        """Not collective. For the rank that holds every row."""
        nothing = Shared(np.empty(0, np.intp), {})
        return Laplacian(self.rows, Halo(MPI.COMM_SELF, nothing, nothing), self._cleanup)

    def assembled(self, index_type: type) -> tuple[Csr, Csr]:
        """This rank's rows of the matrix: its own columns, numbered from 0, and the others, numbered globally."""
        own, foreign = self.rows.assembled(self._numbers().astype(index_type))
        return own, foreign
