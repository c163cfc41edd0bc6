"""Merging a lattice of dust: single nodes near the survey, and blocks of 2, 4 and 8 nodes a side further from it.

A block's *index* is row-major among the blocks of its size, and its *place* is the same as three integers. Each block
is kept on the rank that holds the largest block around it, so no rank needs a map of the whole box.
"""

from dataclasses import dataclass

import numpy as np

from mak_mpi.mesh.mesh import Mesh
from mak_mpi.parallel.collective import even_share
from mak_mpi.parallel.route import Route

LARGEST_BLOCK = 8
_OCTANTS = np.indices((2, 2, 2)).reshape(3, -1).T


@dataclass(frozen=True)
class _Level:
    """The blocks of one size. Those at the lattice's far faces may be cut short."""

    mesh: Mesh
    size: int

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple((nodes + self.size - 1) // self.size for nodes in self.mesh.shape)

    @property
    def count(self) -> int:
        return int(np.prod(self.shape))

    @property
    def coarser(self) -> "_Level":
        return _Level(self.mesh, 2 * self.size)

    @property
    def finer(self) -> "_Level":
        return _Level(self.mesh, self.size // 2)

    def places(self, indices: np.ndarray) -> np.ndarray:
        return np.column_stack(np.unravel_index(indices, self.shape))

    def indices(self, places: np.ndarray) -> np.ndarray:
        return np.ravel_multi_index(tuple(places.T), self.shape, mode="wrap")

    def parents(self, indices: np.ndarray) -> np.ndarray:
        return self.coarser.indices(self.places(indices) // 2)

    def children(self, indices: np.ndarray) -> np.ndarray:
        corners = 2 * self.places(indices)
        places = (corners[:, None] + _OCTANTS).reshape(-1, 3)
        exists = np.all(places < self.finer.shape, axis=1)
        return self.finer.indices(places[exists])

    def with_margin(self, indices: np.ndarray) -> np.ndarray:
        """These blocks, and the 26 around each."""
        for step in np.eye(3, dtype=np.int64):
            places = self.places(np.unique(indices))
            indices = self.indices(np.concatenate([places - step, places, places + step]))
        return np.unique(indices)

    def sent_to_owners(self, indices: np.ndarray) -> np.ndarray:
        """Collective. The blocks that any rank names, each once, on the rank that keeps it."""
        comm = self.mesh.comm
        largest = _Level(self.mesh, LARGEST_BLOCK)
        around = largest.indices(self.places(indices) * self.size // LARGEST_BLOCK)
        _, stop = even_share(largest.count, comm)
        owners = np.searchsorted(comm.allgather(stop), around, side="right")
        return np.unique(Route(comm, owners).forward(indices))

    def described(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Where each block is centred, how many nodes it stands for, and its size."""
        first_nodes = self.places(indices) * self.size
        sides = np.minimum(self.size, self.mesh.shape - first_nodes)
        sizes = np.full(len(indices), self.size, np.int8)
        return first_nodes + (sides - 1) / 2, sides.prod(axis=1).astype(np.float64), sizes


@dataclass(frozen=True)
class DustPoints:
    """This rank's dust: its single nodes first, and then its blocks.

    Attributes
    ----------
    nodes
        The flat indices of the single nodes.
    centres, node_counts, block_sizes
        For every point, its position in cells of the lattice, the number of nodes that it stands for, and its block's
        nodes a side if that is not cut short.
    """

    nodes: np.ndarray
    centres: np.ndarray
    node_counts: np.ndarray
    block_sizes: np.ndarray


def _blocks_to_divide(mesh: Mesh, stays_single: np.ndarray, has_margin: bool) -> dict[int, np.ndarray]:
    """By size, the blocks that hold something finer, and their neighbours, so that sizes change gradually."""
    level = _Level(mesh, 1)
    indices = mesh.flat_indices()[stays_single]
    divided = {}
    while level.size < LARGEST_BLOCK:
        parents = level.parents(indices)
        level = level.coarser
        if has_margin or level.size > 2:
            parents = level.with_margin(parents)
        indices = level.sent_to_owners(np.unique(parents))
        divided[level.size] = indices
    return divided


def merged_dust(mesh: Mesh, stays_single: np.ndarray, has_margin: bool = True) -> DustPoints:
    """Collective. `stays_single` marks the nodes of this rank's part of the lattice that must not be merged.

    With a margin, neither are those within two nodes of them.
    """
    divided = _blocks_to_divide(mesh, stays_single, has_margin)
    level = _Level(mesh, LARGEST_BLOCK)
    indices = np.arange(*even_share(level.count, mesh.comm))
    blocks = []
    while level.size > 1:
        whole = np.setdiff1d(indices, divided[level.size])
        blocks.append(level.described(whole))
        indices = level.children(divided[level.size])
        level = level.finer
    singles = level.described(indices)
    centres, counts, sizes = zip(singles, *blocks, strict=True)
    return DustPoints(indices, np.concatenate(centres), np.concatenate(counts), np.concatenate(sizes))
