"""Strays that only the mesh shows: galaxies in the randoms' footprint and range of distance, but not among them.

That happens where a survey's depth changes across the sky. Just beyond the randoms' edge, the contrast divides by next
to nothing, so a few such galaxies would move the whole survey.
"""

from dataclasses import dataclass

import numpy as np

from mak_mpi.parallel.collective import reduce_number
from mak_mpi.survey.recon.painting import PaintedSurvey
from mak_mpi.survey.recon.tracers import RadialProfile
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


def find_strays(painted: PaintedSurvey) -> Strays | None:
    """Collective. None unless more galaxies lie outside the randoms than chance explains."""
    randoms = painted.randoms
    if randoms is None:
        return None
    grid = painted.grid
    mesh = grid.mesh
    comm = mesh.comm
    galaxy_weight = RadialProfile(*painted.galaxy_weights.by_distance()).on(grid)
    observed = (painted.galaxies.values / galaxy_weight).astype(np.float32)  # half the memory, and precise enough
    expected = randoms.values * (painted.galaxies.weight / randoms.weight) / galaxy_weight  # galaxies per voxel
    del galaxy_weight
    randoms_per_galaxy = randoms.count / reduce_number(comm, expected.sum())

    # Nodes that are two apart share no point, so their product is free of shot noise. No rank splits the last axis.
    pairs = reduce_number(comm, np.einsum("ijk,ijk->", expected[:, :, 2:], expected[:, :, :-2], dtype=np.float64))
    density = randoms_per_galaxy**2 * pairs / randoms.count / mesh.cell.prod()
    if density <= 0:
        return None
    radius = max(np.cbrt(RANDOMS_IN_REACH / GAUSSIAN_VOLUME / density), LEAST_RADIUS * mesh.cell.max())

    modes = mesh.forward(expected)
    expected = expected.astype(np.float32)
    voxels_in_reach = GAUSSIAN_VOLUME * radius**3 / mesh.cell.prod()
    modes *= randoms_per_galaxy * voxels_in_reach
    narrow = mesh.backward(modes * mesh.gaussian(radius)).astype(np.float32)
    modes *= mesh.gaussian(WIDENING * radius)
    wide = mesh.backward(modes).astype(np.float32)
    del modes

    is_empty = randoms.values == 0
    is_lone = ~is_empty & (expected * randoms_per_galaxy < LONE_SHARE)

    def beyond_edge(share: float, left_out: int = 0) -> np.ndarray:
        return narrow < np.maximum(share * wide, NEXT_TO_NONE) + left_out

    def has_strays(share: float) -> bool:
        """Without itself, a lone random would lie in empty nodes. So those tell how many galaxies do by chance."""
        by_chance = reduce_number(comm, expected[beyond_edge(share, left_out=1) & is_lone].sum())
        found = reduce_number(comm, observed[beyond_edge(share) & is_empty].sum())
        return found >= BY_CHANCE + CHANCE_MARGIN * by_chance

    if not any(has_strays(share) for share in EDGE_SHARES):
        return None
    is_outside = beyond_edge(max(EDGE_SHARES)) & is_empty

    # Next to the strays, the nodes on the edge hold both strays and a few randoms. They go too.
    strays_in_reach = grid.smoothed((observed * is_outside).astype(mesh.dtype), radius) * voxels_in_reach
    is_outside |= (strays_in_reach > STRAYS_NEARBY) & (narrow < wide)
    return Strays(is_outside, round(reduce_number(comm, observed[is_outside].sum())))
