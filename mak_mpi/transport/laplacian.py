"""A graph Laplacian that is spread over the ranks: the Hessian, or a coarser form of it."""

from contextlib import ExitStack

import numpy as np

from mak_mpi._kernels.laplacian import Rows
from mak_mpi.parallel.collective import reduce_number
from mak_mpi.parallel.halo import Halo
from mak_mpi.parallel.route import Route
from mak_mpi.transport.diagram import Diagram

Csr = tuple[np.ndarray, np.ndarray, np.ndarray]


class Laplacian:
    """It lasts until `cleanup` closes, as do those that are made from it. Methods are collective."""

    def __init__(self, rows: Rows, halo: Halo, cleanup: ExitStack) -> None:
        self.rows, self.halo, self.comm, self._cleanup = rows, halo, halo.comm, cleanup
        self._leak_shares: np.ndarray | None = None
        cleanup.callback(halo.free)

    @classmethod
    def of_cells(cls, diagram: Diagram, cleanup: ExitStack) -> "Laplacian":
        rows = Rows.of_graph(diagram.graph)
        laplacian = cls(rows, diagram.ghosts.halo(rows.named_ghosts()), cleanup)
        if diagram.roughness:
            laplacian._leak_shares = diagram.volume / reduce_number(diagram.comm, diagram.volume.sum())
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
        if self._leak_shares is not None:
            # Rough couplings are not quite symmetric, so volume leaks. CG would stall on that, unless it is put back.
            product -= reduce_number(self.comm, product.sum()) * self._leak_shares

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

    def gathered(self, leader: int) -> tuple["Laplacian", Route]:
        """The same, with this rank's rows on a leader, and the route there. Leaders must keep the ranks' order."""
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
        return Laplacian(rows, halo, self._cleanup), by_row

    def assembled(self, index_type: type) -> tuple[Csr, Csr]:
        """This rank's rows of the matrix: its own columns, numbered from 0, and the others, numbered globally."""
        own, foreign = self.rows.assembled(self._numbers().astype(index_type))
        return own, foreign
