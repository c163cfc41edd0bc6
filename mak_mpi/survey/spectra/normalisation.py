"""The normalisation of a survey's spectrum, in the convention of pypower's function `normalization`.

It stands for the integral of the squared mean density, and is

    A = alpha sum over the nodes of g r / V,

where g and r are the weights that the galaxies and the unshifted randoms paint on a node, alpha is the ratio of their
totals, and V is a voxel's volume. Painting blurs the survey's edges, so A depends on the voxel. Hence it has a lattice
of its own: clouds in cells of 10 Mpc/h, with a node in the middle of the two catalogues' bounds.

Only the nodes that galaxies touch are stored, so a large survey on a coarse mesh needs no memory for a fine one.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.parallel.collective import Comm, reduce_number
from mak_mpi.parallel.route import Route
from mak_mpi.survey.geometry import Bounds, joined_bounds
from mak_mpi.survey.spectra.points import PointBatch, PointSet

CELL = 10.0  # Mpc/h
MOST_NODES = 2.0**62  # so that their numbers fit into 64 bits
BYTES_PER_GALAXY = 420  # measured, for galaxies so sparse that each has eight nodes to itself


@dataclass(frozen=True)
class _Lattice:
    """Nodes that are numbered in row-major order. Its planes of constant x are dealt out to the ranks in turn."""

    corner: np.ndarray
    shape: np.ndarray
    comm: Comm

    @classmethod
    def around(cls, bounds: Bounds, comm: Comm) -> "_Lattice":
        low, high = bounds
        cells_from_middle = np.ceil((high - low) / 2 / CELL) + 1
        shape = 2 * cells_from_middle + 1
        if shape.prod() > MOST_NODES:
            raise InputError(f"the points span {np.max(high - low):.3g} Mpc/h. Give their positions in Mpc/h.")
        return cls((low + high) / 2 - CELL * cells_from_middle, shape.astype(np.int64), comm)

    def _on_owners(self, plane: np.ndarray, *columns: np.ndarray) -> list[np.ndarray]:
        """Collective. The columns of the points that touch this rank's planes."""
        if self.comm.size == 1:
            return list(columns)
        route = Route(self.comm, plane % self.comm.size)
        return [route.forward(column) for column in columns]

    def painted(self, batch: PointBatch) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Collective. For each of a voxel's eight corners: numbers of this rank's nodes, and the weights they get."""
        _, nodes_along_y, nodes_along_z = self.shape
        in_cells = (batch.positions - self.corner) / CELL
        voxel = in_cells.astype(np.int64)
        first_node = (voxel[:, 0] * nodes_along_y + voxel[:, 1]) * nodes_along_z + voxel[:, 2]
        order = np.argsort(first_node)  # numbers that rise are looked up several times as fast
        first_node = first_node[order]
        weights = batch.weights[order]
        x, y, z = (fraction[order] for fraction in (in_cells - voxel).T)

        plane_size = nodes_along_y * nodes_along_z
        for step_x, share_x in enumerate((1 - x, x)):
            in_plane = first_node + step_x * plane_size
            node, weight, own_y, own_z = self._on_owners(in_plane // plane_size, in_plane, weights * share_x, y, z)
            for step_y, share_y in enumerate((1 - own_y, own_y)):
                for step_z, share_z in enumerate((1 - own_z, own_z)):
                    yield node + (step_y * nodes_along_z + step_z), weight * share_y * share_z


def _touched_nodes(lattice: _Lattice, points: PointSet) -> tuple[np.ndarray, np.ndarray]:
    """Collective. The rising numbers of this rank's nodes that the points touch, and their weights.

    The last is a node without weight beyond all others, at which a search for any number ends.
    """
    node_runs = [np.array([lattice.shape.prod()])]
    weight_runs = [np.zeros(1)]
    for batch in points.batches():
        for nodes, weights in lattice.painted(batch):
            node_runs.append(nodes)
            weight_runs.append(weights)
    nodes = np.concatenate(node_runs)
    weights = np.concatenate(weight_runs)
    del node_runs, weight_runs

    order = np.argsort(nodes, kind="stable")  # which merges runs that rise already
    nodes = nodes[order]
    starts = np.flatnonzero(np.append(True, nodes[1:] != nodes[:-1]))
    return nodes[starts], np.add.reduceat(weights[order], starts)


class Normalisation:
    """A of the module's formula. Making one paints the galaxies; the randoms are then added. All is collective."""

    def __init__(self, galaxies: PointSet, random_bounds: Bounds, comm: Comm) -> None:
        self._comm = comm
        self._lattice = _Lattice.around(joined_bounds([galaxies.bounds, random_bounds]), comm)
        self._nodes, self._galaxy_weights = _touched_nodes(self._lattice, galaxies)
        self._overlap = 0.0
        self._random_weight = 0.0

    def add_randoms(self, batch: PointBatch) -> None:
        self._random_weight += batch.weights.sum()
        for nodes, weights in self._lattice.painted(batch):
            place = np.searchsorted(self._nodes, nodes)
            self._overlap += (self._galaxy_weights[place] * (self._nodes[place] == nodes)) @ weights

    def total(self) -> float:
        overlap = reduce_number(self._comm, self._overlap)
        if overlap <= 0:
            raise InputError("the galaxies and the randoms have no weight in common places. Check both catalogues.")
        alpha = reduce_number(self._comm, self._galaxy_weights.sum()) / reduce_number(self._comm, self._random_weight)
        return alpha * overlap / CELL**3


def normalisation_of(galaxies: PointSet, randoms: PointSet, comm: Comm) -> float:
    """Collective. A of the module's formula, for randoms that are not shifted."""
    normalisation = Normalisation(galaxies, randoms.bounds, comm)
    for batch in randoms.batches():
        normalisation.add_randoms(batch)
    return normalisation.total()
