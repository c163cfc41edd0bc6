"""The randoms' density as it is a little way inside the survey, which stays level right up to an edge or a hole.

A smoothed density fades to half at an edge, so a galaxy there would claim twice the matter, and its shot noise would
count twice. The *plateau* is a mean of the density around a place that favours the denser parts.
"""

import numpy as np

from mak_mpi.parallel.collective import reduce_number
from mak_mpi.survey.recon.painting import Painting

LEAST_RADIUS = 5.0  # Mpc/h, of the Gaussian that gives the density
RANDOMS_IN_REACH = 60  # of that Gaussian, at least; their noise raises the plateau by 2 over this
NOISE_VOLUME = (4 * np.pi) ** 1.5  # of a Gaussian, over the cube of its radius
WIDENING = 2.4  # the radius of the mean, over that one
LEAST_DENSITY = 1e-3  # of the typical one, which keeps the mean defined far outside


def plateau_of(randoms: Painting, smoothed: np.ndarray) -> np.ndarray:
    """Collective. Their weight per voxel. `smoothed` is that weight after any filter that leaves little noise."""
    grid = randoms.grid
    typical = reduce_number(grid.mesh.comm, np.vdot(smoothed, randoms.values)) / randoms.weight
    randoms_per_volume = typical * randoms.count / randoms.weight / grid.mesh.cell.prod()
    radius = float(np.cbrt(RANDOMS_IN_REACH / NOISE_VOLUME / randoms_per_volume))
    radius = max(radius, LEAST_RADIUS, 0.6 * float(grid.mesh.cell.max()))
    density = np.maximum(randoms.smoothed(radius) / typical, LEAST_DENSITY)
    squares = np.maximum(grid.smoothed(density**2, WIDENING * radius), LEAST_DENSITY**2)
    return typical * np.maximum(grid.smoothed(density**3, WIDENING * radius) / squares, LEAST_DENSITY)
