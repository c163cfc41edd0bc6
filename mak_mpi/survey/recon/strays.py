"""Strays that only the mesh shows: galaxies in the randoms' footprint and range of distance, but not among them.

That happens where a survey's depth changes across the sky. Just beyond the randoms' edge, the contrast divides by next
to nothing, so a few such galaxies would move the whole survey.
"""

from dataclasses import dataclass

import numpy as np

from mak_mpi.mesh.mesh import Mesh
from mak_mpi.parallel.collective import reduce_number
from mak_mpi.survey.recon.occupied import OccupiedNodes, galaxy_weight_at
from mak_mpi.survey.recon.painting import PaintedSurvey
from mak_mpi.survey.selection.mismatch import Mismatch

GAUSSIAN_VOLUME = (2 * np.pi) ** 1.5  # over the cube of its radius
RANDOMS_IN_REACH = 60  # of the narrow Gaussian, at the randoms' mean density
LEAST_RADIUS = 0.8  # of a voxel's side
WIDENING = 2.5  # the wide Gaussian's radius over the narrow one's
# A node is beyond the edge if the narrow Gaussian finds under such a share of what the wide one does, or next to none.
# The smaller shares lie further out, where fewer galaxies are enough to rule out chance.
EDGE_SHARES = (0.7, 0.4, 0.15)
NEXT_TO_NONE = 1e-3
LONE_SHARE = 0.3  # of a random, which is about what a lone one gives a node
BY_CHANCE = 4  # galaxies
CHANCE_MARGIN = 4
STRAYS_NEARBY = 0.02  # within the narrow Gaussian


@dataclass(frozen=True)
class Strays:
    """Which of this rank's nodes lie outside the randoms, and about how many galaxies are there on all ranks."""

    is_outside: np.ndarray
    count: int

    def mismatch(self, are_dropped: bool) -> Mismatch:
        effect = "They count for nothing" if are_dropped else "They can give the whole survey a false flow"
        message = (
            f"about {self.count} galaxies lie in or next to places that the randoms do not reach, as where a "
            f"survey's depth changes across the sky. {effect}. Give randoms that cover them, or cut them."
        )
        return Mismatch(message, is_grave=False)


@dataclass(frozen=True)
class _RandomsInReach:
    """At some nodes, about how many randoms the narrow Gaussian finds, and the wide one's count on the same scale."""

    narrow: np.ndarray
    wide: np.ndarray

    def __getitem__(self, is_chosen: np.ndarray) -> "_RandomsInReach":
        return _RandomsInReach(self.narrow[is_chosen], self.wide[is_chosen])

    def beyond_edge(self, share: float, left_out: int = 0) -> np.ndarray:
        return self.narrow < np.maximum(share * self.wide, NEXT_TO_NONE) + left_out


def _voxels_in_reach(radius: float, mesh: Mesh) -> float:
    return GAUSSIAN_VOLUME * radius**3 / float(mesh.cell.prod())


def _narrow_radius(counts: np.ndarray, total: int, mesh: Mesh) -> float | None:
    """Collective. From the randoms per voxel, and their number. None if they are too few to have a density."""
    # Nodes that are two apart share no point, so their product is free of shot noise. No rank splits the last axis.
    by_line = np.einsum("ijk,ijk->ij", counts[:, :, 2:], counts[:, :, :-2])
    pairs = reduce_number(mesh.comm, by_line.sum(dtype=np.float64))
    density = pairs / total / mesh.cell.prod()
    if density <= 0:
        return None
    return float(max(np.cbrt(RANDOMS_IN_REACH / GAUSSIAN_VOLUME / density), LEAST_RADIUS * mesh.cell.max()))


def _smoothed_count(modes: np.ndarray, radius: float, voxels: float, mesh: Mesh) -> np.ndarray:
    """Collective. Single precision takes half the memory, and is enough."""
    smoothed = mesh.backward_smoothed(modes, radius).astype(np.float32, copy=False)
    smoothed *= voxels
    return smoothed


def _observed_at(painted: PaintedSurvey, is_chosen: np.ndarray) -> np.ndarray:
    """The number of galaxies at each of these nodes."""
    return painted.galaxies.values[is_chosen] / galaxy_weight_at(painted, is_chosen)


def find_strays(painted: PaintedSurvey, nodes: OccupiedNodes) -> Strays | None:
    """Collective. None unless more galaxies lie outside the randoms than chance explains."""
    grid = painted.grid
    mesh = grid.mesh
    comm = mesh.comm
    is_unexpected = (painted.galaxies.values > 0) & ~nodes.is_occupied
    unexpected = _observed_at(painted, is_unexpected)
    if reduce_number(comm, unexpected.sum()) < BY_CHANCE:
        return None

    randoms_per_galaxy = nodes.randoms.count / reduce_number(comm, nodes.expected.sum())
    counts = nodes.on_mesh(nodes.expected * randoms_per_galaxy)
    radius = _narrow_radius(counts, nodes.randoms.count, mesh)
    if radius is None:
        return None
    is_lone = nodes.is_occupied & (counts < LONE_SHARE)
    expected_at_lone = counts[is_lone] / randoms_per_galaxy
    modes = mesh.forward(counts)
    del counts
    voxels = _voxels_in_reach(radius, mesh)
    in_reach = _RandomsInReach(*(_smoothed_count(modes, each, voxels, mesh) for each in (radius, WIDENING * radius)))
    del modes
    near_lone = in_reach[is_lone]
    near_unexpected = in_reach[is_unexpected]

    def has_strays(share: float) -> bool:
        """Without itself, a lone random would lie in empty nodes. So those tell how many galaxies do by chance."""
        by_chance = reduce_number(comm, expected_at_lone[near_lone.beyond_edge(share, left_out=1)].sum())
        found = reduce_number(comm, unexpected[near_unexpected.beyond_edge(share)].sum())
        return found >= BY_CHANCE + CHANCE_MARGIN * by_chance

    if not any(has_strays(share) for share in EDGE_SHARES):
        return None
    is_outside = in_reach.beyond_edge(max(EDGE_SHARES)) & ~nodes.is_occupied

    # Next to the strays, the nodes on the edge hold both strays and a few randoms. They go too.
    strays = mesh.zeros()
    strays[is_unexpected] = unexpected * is_outside[is_unexpected]
    strays_in_reach = _smoothed_count(mesh.forward(strays), radius, voxels, mesh)
    is_outside |= (strays_in_reach > STRAYS_NEARBY) & (in_reach.narrow < in_reach.wide)
    dropped = _observed_at(painted, is_outside & (painted.galaxies.values > 0))
    return Strays(is_outside, round(reduce_number(comm, dropped.sum())))
