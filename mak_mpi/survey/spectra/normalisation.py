"""The normalisation of a survey's spectrum, in the convention of pypower's function `normalization`.

It stands for the integral of the squared mean density, and is

    A = alpha sum over the nodes of g r / V,

where g and r are the weights that the galaxies and the unshifted randoms paint on a node, alpha is the ratio of their
totals, and V is a voxel's volume. Painting blurs the survey's edges, so A depends on the voxel. Hence it has a lattice
of its own: clouds in cells of 10 Mpc/h, with a node in the middle of the two catalogues' bounds.

The sum equals that of the randoms' weights times g, read at their positions, so only the galaxies are painted. A large
survey on a coarse mesh has no memory for a fine one, and is taken in slabs, with a pass over the points for each.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.mesh.grid import Grid
from mak_mpi.mesh.mesh import Mesh
from mak_mpi.parallel.collective import Comm, reduce_number
from mak_mpi.survey.geometry import Bounds, joined_bounds
from mak_mpi.survey.spectra.points import PointBatch, PointSet

CELL = 10.0  # Mpc/h
LONGEST_SPAN = 30_000.0  # Mpc/h, which is more than the observable universe's diameter
LEAST_SLAB_NODES = 1 << 24  # per rank, which any machine has memory for
NODES_PER_VOXEL = 8  # that fit into the memory which the spectrum's mesh will need later


@dataclass(frozen=True)
class _Slab:
    """The lattice's voxels from `start` to `stop` along x, on a mesh with a spare voxel on either side."""

    start: float
    stop: float
    grid: Grid

    def within(self, batch: PointBatch, margin: float) -> PointBatch:
        x = batch.positions[:, 0]
        is_inside = (self.start - margin <= x) & (x < self.stop + margin)
        if is_inside.all():
            return batch
        return PointBatch(batch.positions[is_inside], batch.weights[is_inside])


def _slabs(bounds: Bounds, most_nodes: float, comm: Comm) -> Iterator[_Slab]:
    """Collective. They share one mesh."""
    low, high = bounds
    span = np.max(high - low)
    if span > LONGEST_SPAN:
        raise InputError(f"the points span {span:.3g} Mpc/h, which no survey does. Give their positions in Mpc/h.")
    voxels_from_middle = np.floor((high - low) / 2 / CELL).astype(np.int64) + 1
    corner = (low + high) / 2 - CELL * voxels_from_middle
    along_x, along_y, along_z = 2 * voxels_from_middle
    thickness = int(np.clip(most_nodes / (along_y * along_z), 1, along_x))
    shape = np.array([thickness + 3, along_y + 2, along_z + 2])
    mesh = Mesh(shape, CELL * shape, comm)
    for first in range(0, along_x, thickness):
        start = corner[0] + CELL * first
        stop = corner[0] + CELL * (first + thickness)
        yield _Slab(start, stop, Grid(mesh, np.array([start - CELL, *corner[1:]]), "cic"))


def normalisation_of(
    galaxies: PointSet,
    randoms: PointSet,
    comm: Comm,
    spectrum_voxels: int = 0,
    use_randoms: Callable[[np.ndarray, np.ndarray], None] | None = None,
) -> float:
    """Collective. A of the module's formula. The voxels of the spectrum's mesh tell how much room there is.

    `use_randoms` gets the positions and weights of each batch once, which saves its owner from reading them again.
    """
    most_nodes = max(LEAST_SLAB_NODES * comm.size, NODES_PER_VOXEL * spectrum_voxels)
    galaxy_weight = 0.0
    random_weight = 0.0
    overlap = 0.0
    for number, slab in enumerate(_slabs(joined_bounds([galaxies.bounds, randoms.bounds]), most_nodes, comm)):
        painted = slab.grid.mesh.zeros()
        for batch in galaxies.batches():
            galaxy_weight += slab.within(batch, 0).weights.sum()
            slab.grid.paint(*slab.within(batch, CELL), painted)
        for batch in randoms.batches():
            positions, weights = slab.within(batch, 0)
            random_weight += weights.sum()
            overlap += weights @ slab.grid.read([painted], positions)[:, 0]
            if use_randoms is not None and number == 0:
                use_randoms(*batch)

    overlap = reduce_number(comm, overlap)
    if overlap <= 0:
        raise InputError("the galaxies and the randoms have no weight in common places. Check both catalogues.")
    alpha = reduce_number(comm, galaxy_weight) / reduce_number(comm, random_weight)
    return alpha * overlap / CELL**3
