"""A mesh that has a place in space, so that points about an observer can be painted on it and read from it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mak_mpi.mesh.mesh import Mesh
from mak_mpi.mesh.painting import Stencil
from mak_mpi.parallel.collective import Comm

BATCH_ROWS = 1 << 19  # at most
FEWEST_BATCH_ROWS = 1 << 15  # whose temporary arrays stay in the processor's cache
ROWS_PER_MESSAGE = 1 << 13


def batches(rows: int, comm: Comm) -> Iterator[slice]:
    """Collective. Slices of this rank's rows, as many on every rank, so that what is routed at once stays small."""
    most_rows = max(comm.allgather(rows))
    batch_rows = min(FEWEST_BATCH_ROWS + ROWS_PER_MESSAGE * (comm.size - 1), BATCH_ROWS)
    for start in range(0, most_rows, batch_rows):
        yield slice(start, start + batch_rows)


@dataclass(frozen=True)
class Grid:
    """A mesh whose element [0, 0, 0] lies at `offset` from the observer.

    Painting, reading and smoothing are collective.
    """

    mesh: Mesh
    offset: np.ndarray
    window: str = "cic"

    def whole_coordinates(self, axis: int) -> np.ndarray:
        """The coordinate along an axis, for the nodes of all ranks."""
        coordinates = np.arange(self.mesh.shape[axis]) * self.mesh.cell[axis] + self.offset[axis]
        return coordinates.astype(self.mesh.dtype)

    def coordinates(self) -> list[np.ndarray]:
        """x, y and z of this rank's nodes, shaped to broadcast."""
        along_axes = [self.whole_coordinates(axis)[run] for axis, run in enumerate(self.mesh.block)]
        return list(np.ix_(*along_axes))

    def squared_distance(self) -> np.ndarray:
        """Of each of this rank's nodes from the observer."""
        x, y, z = self.coordinates()
        return x**2 + y**2 + z**2

    def _stencils(self, positions: np.ndarray, shift: float = 0.0) -> Iterator[tuple[slice, Stencil]]:
        for rows in batches(len(positions), self.mesh.comm):
            yield rows, Stencil(self.mesh, positions[rows], self.window, shift, self.offset)

    def paint(self, positions: np.ndarray, weights: np.ndarray | None, onto: np.ndarray, shift: float = 0.0) -> None:
        """Add the points to the block `onto`, as if they lay `shift` cells further along every axis."""
        for rows, stencil in self._stencils(positions, shift):
            batch_weights = None if weights is None else weights[rows]
            stencil.paint(batch_weights, onto)

    def read(self, fields: list[np.ndarray], positions: np.ndarray) -> np.ndarray:
        """The fields, interpolated at the positions: a row for each position and a column for each field."""
        values = np.empty((len(positions), len(fields)))
        for rows, stencil in self._stencils(positions):
            for column, field in enumerate(fields):
                values[rows, column] = stencil.read(field)
        return values

    def read_vectors(self, vectors: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """A field with three components along its last axis, which is faster to read than three fields."""
        values = np.empty((len(positions), 3))
        for rows, stencil in self._stencils(positions):
            values[rows] = stencil.read(vectors)
        return values

    def smoothed(self, values: np.ndarray, radius: float) -> np.ndarray:
        """The field after a Gaussian filter of this radius."""
        return self.mesh.backward_smoothed(self.mesh.forward(values), radius, overwrite=True)
