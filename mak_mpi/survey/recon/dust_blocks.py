"""Dust on a survey's lattice: single nodes near the survey, and blocks of 2, 4 and 8 further and further from it.

Blocks are named by their row-major index among those of their size. Each is kept on the rank that holds the largest
block around it, so no rank needs a map of the whole box.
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

    lattice: Mesh
    size: int

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(-(-nodes // self.size) for nodes in self.lattice.shape)

    def places(self, names: np.ndarray) -> np.ndarray:
        return np.column_stack(np.unravel_index(names, self.shape))

    def names(self, places: np.ndarray) -> np.ndarray:
        return np.ravel_multi_index(tuple(places.T), self.shape, mode="wrap")

    def with_margin(self, names: np.ndarray) -> np.ndarray:
        for step in np.eye(3, dtype=np.int64):
            places = self.places(np.unique(names))
            names = self.names(np.concatenate([places - step, places, places + step]))
        return np.unique(names)

    def at_home(self, names: np.ndarray) -> np.ndarray:
        """Collective. The blocks that any rank names, each once, on its own rank."""
        largest, comm = _Level(self.lattice, LARGEST_BLOCK), self.lattice.comm
        around = largest.names(self.places(names) * self.size // LARGEST_BLOCK)
        stops = comm.allgather(even_share(int(np.prod(largest.shape)), comm)[1])
        return np.unique(Route(comm, np.searchsorted(stops, around, side="right")).forward(names))

    def children(self, names: np.ndarray) -> np.ndarray:
        finer = _Level(self.lattice, self.size // 2)
        places = (2 * self.places(names)[:, None] + _OCTANTS).reshape(-1, 3)
        return finer.names(places[np.all(places < finer.shape, axis=1)])

    def centres_and_counts(self, names: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first = self.places(names) * self.size
        sides = np.minimum(self.size, self.lattice.shape - first)
        return first + (sides - 1) / 2, sides.prod(axis=1).astype(np.float64)


@dataclass
class Dust:
    """This rank's points: its single `nodes`, by flat index, and then its blocks. Lengths are in lattice cells."""

    nodes: np.ndarray
    centres: np.ndarray
    node_counts: np.ndarray


def merged_dust(lattice: Mesh, occupied: np.ndarray) -> Dust:
    """Collective. `occupied` marks the nodes of this rank's block that must stay single."""
    level, names = _Level(lattice, 1), lattice.flat_indices()[occupied]
    divided = {}
    while level.size < LARGEST_BLOCK:
        coarser = _Level(lattice, 2 * level.size)
        names = coarser.at_home(coarser.with_margin(coarser.names(level.places(names) // 2)))
        level, divided[coarser.size] = coarser, names
    names = np.arange(*even_share(int(np.prod(level.shape)), lattice.comm))
    blocks = []
    while level.size > 1:
        blocks.append(level.centres_and_counts(np.setdiff1d(names, divided[level.size])))
        level, names = _Level(lattice, level.size // 2), level.children(divided[level.size])
    centres, counts = zip(level.centres_and_counts(names), *blocks, strict=True)
    return Dust(names, np.concatenate(centres), np.concatenate(counts))
