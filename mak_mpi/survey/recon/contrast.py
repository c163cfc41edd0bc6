"""The density contrast of galaxies and randoms."""

import numpy as np

from mak_mpi.survey.recon.painting import Painted
from mak_mpi.survey.recon.tracers import Profile


def volume_per_weight(
    data: Painted, randoms: Painted | None, bias: Profile, smoothing: float, ran_min: float
) -> np.ndarray:
    """Collective. The voxels of matter that a unit of weight stands for: 1 / (b times a voxel's expected weight).

    It is 0 where the smoothed randoms are below `ran_min` times one random's weight.
    """
    grid = data.grid
    if randoms is None:
        return grid.mesh.zeros() + grid.mesh.size / data.weight / bias.on(grid)
    expected = grid.smoothed(randoms.values, smoothing)
    # Without the second bound, a ran_min of 0 would divide by the transform's rounding.
    surveyed = expected > max(ran_min, 1e3 * float(np.finfo(expected.dtype).eps)) * randoms.weight / randoms.count
    expected *= data.weight / randoms.weight * bias.on(grid)
    return np.divide(1, expected, out=grid.mesh.zeros(), where=surveyed)


def expected_weight(data: Painted, randoms: Painted | None) -> np.ndarray:
    """What the galaxies would put at each node if they were not clustered."""
    if randoms is None:
        return data.grid.mesh.zeros() + data.weight / data.grid.mesh.size
    return randoms.values * (data.weight / randoms.weight)
