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
RANDOMS_IN_REACH = 150  # of the narrow Gaussian, at the randoms' mean density
LEAST_RADIUS = 0.8  # of a voxel's side
WIDENING = 2.5  # the wide Gaussian's radius over the narrow one's
# A node is surely outside if the narrow Gaussian finds under this share of what the wide one leads to expect, and if
# that is at least so many randoms; or if it finds next to none.
OUTSIDE_SHARE = 0.15
EXPECTED_RANDOMS = 10
NEXT_TO_NONE = 1e-3
EDGE_SHARE = 0.7  # the same for a node on the edge, or beyond it
BY_CHANCE = 4  # galaxies


@dataclass(frozen=True)
class Strays:
    """Which of this rank's nodes lie outside the randoms, and about how many galaxies are there on all ranks."""

    is_outside: np.ndarray
    count: int

    def mismatch(self, are_dropped: bool) -> Mismatch:
        effect = "They count for nothing" if are_dropped else "They can give the whole survey a false flow"
        message = (
            f"about {self.count} galaxies lie in places that the randoms do not reach, as where a survey's depth "
            f"changes across the sky. {effect}. Give randoms that cover them, or cut them."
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
    expected = randoms.values * (painted.galaxies.weight / randoms.weight) / galaxy_weight  # galaxies per voxel
    randoms_per_galaxy = randoms.count / reduce_number(comm, expected.sum())

    # Nodes that are two apart share no point, so their product is free of shot noise. No rank splits the last axis.
    pairs = reduce_number(comm, np.vdot(expected[:, :, 2:], expected[:, :, :-2]))
    density = randoms_per_galaxy**2 * pairs / randoms.count / mesh.cell.prod()
    if density <= 0:
        return None
    radius = max(np.cbrt(RANDOMS_IN_REACH / GAUSSIAN_VOLUME / density), LEAST_RADIUS * mesh.cell.max())

    modes = mesh.forward(expected)
    modes *= randoms_per_galaxy * GAUSSIAN_VOLUME * radius**3 / mesh.cell.prod()
    narrow = mesh.backward(modes * mesh.gaussian(radius))
    wide = mesh.backward(modes * mesh.gaussian(WIDENING * radius))
    del modes

    is_remote = narrow < NEXT_TO_NONE
    is_surely_outside = is_remote | ((narrow < OUTSIDE_SHARE * wide) & (wide > EXPECTED_RANDOMS))
    observed = painted.galaxies.values / galaxy_weight
    found = reduce_number(comm, observed[is_surely_outside].sum())
    if found < BY_CHANCE + 5 * reduce_number(comm, expected[is_surely_outside].sum()):
        return None
    is_outside = is_surely_outside | ((randoms.values == 0) & (narrow < EDGE_SHARE * wide))
    return Strays(is_outside, round(reduce_number(comm, observed[is_outside].sum())))
