"""The second stage: the density contrast of the matter that the galaxies trace, still in redshift space.

With n_g and n_r the smoothed weights of galaxies and randoms, alpha the ratio of their totals, and b the bias,

    contrast = (n_g - alpha n_r) / (b alpha n_r)

inside the survey, and 0 outside it. This is pyrecon's definition. MAK also damps it where the sample thins out.
"""

from dataclasses import dataclass

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.mesh.grid import Grid
from mak_mpi.parallel.collective import reduce_number
from mak_mpi.survey.recon.painting import PaintedSurvey
from mak_mpi.survey.recon.settings import FlowSettings
from mak_mpi.survey.recon.thinning import Thinning
from mak_mpi.survey.recon.tracers import Profile, TracerModel

ROUNDING_MARGIN = 1e3  # a transform's error stays below this many times the precision of its numbers


@dataclass(frozen=True)
class Contrast:
    """The smoothed contrast at each of this rank's nodes, and the model of the galaxies that it was made with."""

    grid: Grid
    values: np.ndarray
    tracers: TracerModel


def require_weight(painted: PaintedSurvey) -> None:
    for kind, painting in painted.paintings.items():
        if not painting.count:
            raise InputError(f"none of the {kind} has a weight above 0. Check the selection and the weights.")


def expected_weight(painted: PaintedSurvey) -> np.ndarray:
    """alpha n_r before any smoothing: the weight that galaxies would put at each node if they were not clustered."""
    mesh = painted.grid.mesh
    if painted.randoms is None:
        return mesh.zeros() + painted.galaxies.weight / mesh.size
    return painted.randoms.values * (painted.galaxies.weight / painted.randoms.weight)


def volume_per_weight(painted: PaintedSurvey, bias: Profile, smoothing: float, ran_min: float) -> np.ndarray:
    """Collective. 1 / (b alpha n_r): the voxels of matter that a unit of weight stands for, or 0 outside."""
    grid = painted.grid
    randoms = painted.randoms
    if randoms is None:
        return grid.mesh.zeros() + grid.mesh.size / painted.galaxies.weight / bias.on(grid)
    smoothed = randoms.smoothed(smoothing)
    # Without this bound, a ran_min of 0 would divide by the transform's rounding errors.
    rounding = ROUNDING_MARGIN * float(np.finfo(smoothed.dtype).eps)
    is_surveyed = smoothed > max(ran_min, rounding) * randoms.weight / randoms.count
    smoothed *= painted.galaxies.weight / randoms.weight * bias.on(grid)
    smoothed[~is_surveyed] = np.inf
    return np.divide(1, smoothed, out=smoothed)


def _excess_modes(painted: PaintedSurvey) -> np.ndarray:
    """Collective. Those of n_g - alpha n_r, before any smoothing."""
    expected = expected_weight(painted)
    return painted.grid.mesh.forward(np.subtract(painted.galaxies.values, expected, out=expected))


def smoothed_contrast(
    painted: PaintedSurvey, tracers: TracerModel, settings: FlowSettings, thinning: Thinning | None = None
) -> Contrast:
    """Collective. It is damped by the `thinning`, if one is given. The paintings are left as they are."""
    require_weight(painted)
    grid = painted.grid
    volumes = volume_per_weight(painted, tracers.bias, settings.smoothing, settings.ran_min)
    surveyed_volume = reduce_number(grid.mesh.comm, np.vdot(volumes, painted.galaxies.values))
    if not surveyed_volume:
        raise InputError(
            "no galaxy lies where the smoothed randoms exceed ran_min. Give more randoms, over the same "
            "volume, or use larger voxels."
        )
    values = grid.mesh.backward_smoothed(_excess_modes(painted), settings.smoothing, overwrite=True)
    values *= volumes
    if thinning is not None:
        values *= thinning.factors
    return Contrast(grid, values, tracers)
