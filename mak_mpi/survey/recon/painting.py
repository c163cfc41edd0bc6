"""Galaxies and randoms on a mesh, and the density contrast that they give."""

from dataclasses import dataclass, field

import numpy as np
from mpi4py import MPI

from mak_mpi.io.outputs.checkpoint import row_hashes
from mak_mpi.mesh.grid import Grid
from mak_mpi.parallel.collective import reduce_array, reduce_number
from mak_mpi.points.coverage import improbable_gap
from mak_mpi.points.sky import distance_of


@dataclass
class Painted:
    """The weight at each node, and totals that are the same on every rank. `add` is collective."""

    grid: Grid
    values: np.ndarray = field(init=False)
    count: int = 0  # of points that have a weight
    weight: float = 0.0
    nearest: float = np.inf
    farthest: float = 0.0
    digest: int = 0  # of the points, whatever their order and their ranks

    def __post_init__(self) -> None:
        self.values = self.grid.mesh.zeros()

    def add(self, positions: np.ndarray, weights: np.ndarray) -> None:
        comm, distance = self.grid.mesh.comm, distance_of(positions)
        self.grid.paint(positions, weights, self.values)
        self.count += comm.allreduce(int(np.count_nonzero(weights)))
        self.weight += reduce_number(comm, weights.sum())
        self.nearest = min(self.nearest, reduce_number(comm, distance.min(initial=np.inf), MPI.MIN))
        self.farthest = max(self.farthest, reduce_number(comm, distance.max(initial=0), MPI.MAX))
        # In single precision, which hides the last bits in which vectorised sines can differ between runs.
        columns = [column.astype(np.float32).astype(np.float64) for column in (*positions.T, weights)]
        hashes = row_hashes(np.zeros(len(weights), np.uint64), columns)
        self.digest = (self.digest + comm.allreduce(int(hashes.sum()))) % 2**64

    def gaps(self) -> list[str]:
        """For galaxies without randoms, which must fill the box: a message if a slab of it is empty."""
        mesh = self.grid.mesh
        for axis, name in enumerate("xyz"):
            planes = np.zeros(mesh.shape[axis])
            planes[mesh.block[axis]] = self.values.sum(axis=tuple({0, 1, 2} - {axis}))
            if gap := improbable_gap(reduce_array(mesh.comm, planes), self.count):
                return [
                    f"the galaxies leave {gap:.0%} of the box empty along {name}, but without randoms it is taken as "
                    "periodic and full. Assign randoms, or correct boxsize."
                ]
        return []
