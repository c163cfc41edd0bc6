"""The nodes that the randoms occupy. They are often a small part of the box, and most of the checks need no others."""

from dataclasses import dataclass

import numpy as np

from mak_mpi.survey.recon.painting import PaintedSurvey, Painting
from mak_mpi.survey.recon.tracers import RadialProfile


@dataclass(frozen=True)
class OccupiedNodes:
    """This rank's nodes that have some of the randoms' weight.

    Weights say nothing of the noise, so the checks count in equal galaxies which would be as noisy as the real ones.

    Attributes
    ----------
    randoms
        Their painting.
    is_occupied
        For each node of the block.
    galaxies_per_weight
        For each occupied node: how many such galaxies a unit of the randoms' weight stands for.
    expected
        For each occupied node: how many of them it would have without clustering.
    """

    randoms: Painting
    is_occupied: np.ndarray
    galaxies_per_weight: np.ndarray | float
    expected: np.ndarray

    def on_mesh(self, values: np.ndarray) -> np.ndarray:
        """The block that has these values at the occupied nodes, and 0 elsewhere."""
        block = self.randoms.grid.mesh.zeros()
        block[self.is_occupied] = values
        return block


def galaxy_weight_at(painted: PaintedSurvey, is_chosen: np.ndarray) -> np.ndarray | float:
    """The weight of one of the equal galaxies, at some of this rank's nodes."""
    return RadialProfile(*painted.galaxy_weights.by_distance()).on(painted.grid, is_chosen)


def occupied_nodes(painted: PaintedSurvey) -> OccupiedNodes:
    randoms = painted.randoms
    assert randoms is not None
    is_occupied = randoms.values > 0
    galaxies_per_weight = painted.galaxies.weight / randoms.weight / galaxy_weight_at(painted, is_occupied)
    return OccupiedNodes(randoms, is_occupied, galaxies_per_weight, randoms.values[is_occupied] * galaxies_per_weight)
