"""MAK's first own stage: the volume of matter that each galaxy stands for, which we say that it claims.

A galaxy of weight w claims w / (b n), where b is the bias and n is the weight that unclustered galaxies would put
in a voxel. Weights that vary with the selection therefore cancel: they are not masses. A mass proxy gives
masses, which multiply the claims.
"""

from dataclasses import dataclass, replace

import numpy as np

from mak_mpi.estimators.mass_proxy import MassProxy, bias_factor, measured_proxy
from mak_mpi.mesh.grid import Grid
from mak_mpi.survey.recon.contrast import expected_weight, volume_per_weight
from mak_mpi.survey.recon.painting import PaintedSurvey, Painting
from mak_mpi.survey.recon.plateau import plateau_of
from mak_mpi.survey.recon.settings import FlowSettings
from mak_mpi.survey.recon.shifts import LinearShifts
from mak_mpi.survey.recon.thinning import Thinning
from mak_mpi.survey.recon.tracers import Profile, RadialProfile

LEAST_SELECTION_SMOOTHING = 12.0  # Mpc/h, so that the randoms' noise stays out of the galaxies' volumes
LEAST_LEVELLING = 0.1


@dataclass(frozen=True)
class Claims:
    """Volumes are in voxels of the survey's mesh.

    Attributes
    ----------
    positions, galaxy_volumes
        This rank's galaxies, and what each of them claims.
    random_volumes
        What unclustered galaxies would claim at each of this rank's nodes: about 1 / b inside the survey.
    expected_weight
        The weight that they would put there.
    undamped_volumes, damped_share
        What the galaxies would claim if the sample's thin parts were not damped, and the `Thinning`'s share or 0.
    galaxy_weight
        The weight of one of the equal galaxies that would be as noisy as the real ones.
    proxy
        The mass proxy, if there is one that has some strength.
    """

    grid: Grid
    positions: np.ndarray
    galaxy_volumes: np.ndarray
    random_volumes: np.ndarray
    expected_weight: np.ndarray
    undamped_volumes: np.ndarray
    damped_share: float
    galaxy_weight: RadialProfile
    proxy: MassProxy | None


def _level_edges(per_weight: np.ndarray, randoms: Painting, smoothing: float) -> None:
    """Collective. Let the claims follow the randoms' plateau, where that lies above their smoothed density."""
    smoothed = randoms.smoothed(smoothing)
    per_weight *= np.clip(smoothed / plateau_of(randoms, smoothed), LEAST_LEVELLING, 1)


def claim_volumes(
    painted: PaintedSurvey,
    bias: Profile,
    settings: FlowSettings,
    thinning: Thinning | None = None,
    levels_edges: bool = False,
) -> Claims:
    """Collective. The survey must have kept its galaxies, which stay in redshift space.

    With `levels_edges`, galaxies at an edge claim no more than those inside. The shipped weights do better with that.
    """
    smoothing = max(settings.smoothing, LEAST_SELECTION_SMOOTHING)
    per_weight = volume_per_weight(painted, bias, smoothing, settings.ran_min)
    positions, weights = painted.kept_galaxies()
    undamped_volumes = weights * painted.grid.read([per_weight], positions)[:, 0]
    galaxy_volumes = undamped_volumes
    if levels_edges and painted.randoms is not None:
        _level_edges(per_weight, painted.randoms, smoothing)
    if thinning is not None:
        per_weight *= thinning.factors
    if levels_edges or thinning is not None:
        galaxy_volumes = weights * painted.grid.read([per_weight], positions)[:, 0]
    expected = expected_weight(painted)

    scores = painted.proxy_scores()
    proxy = None
    if scores is not None:
        proxy = measured_proxy(scores, positions, weights, painted.grid, painted.galaxies.values - expected)
    if proxy is not None:
        per_weight /= bias_factor(proxy.strength)
        galaxy_volumes = galaxy_volumes * proxy.masses / bias_factor(proxy.strength)
    return Claims(
        grid=painted.grid,
        positions=positions,
        galaxy_volumes=galaxy_volumes,
        random_volumes=per_weight * expected,
        expected_weight=expected.astype(np.float32),
        undamped_volumes=undamped_volumes,
        damped_share=0.0 if thinning is None else thinning.damped_share,
        galaxy_weight=RadialProfile(*painted.galaxy_weights.by_distance()),
        proxy=proxy,
    )


def in_real_space(claims: Claims, linear_shifts: LinearShifts) -> Claims:
    """Collective. The same claims, with the redshift-space distortion taken out of the galaxies' positions."""
    distortion = linear_shifts.at(claims.positions, "rsd")
    return replace(claims, positions=claims.positions - distortion)


def galaxy_spacing(claims: Claims, bias: Profile) -> float:
    """Collective. The mean spacing in Mpc/h. The claims cover 1 / b of the survey, which gives its volume."""
    mesh = claims.grid.mesh
    voxels = mesh.comm.allreduce(claims.undamped_volumes @ bias.at(claims.positions))
    volume = voxels * mesh.cell.prod()
    count = mesh.comm.allreduce(int(np.count_nonzero(claims.undamped_volumes)))
    return (volume / count) ** (1 / 3)


def typical_spacing(claims: Claims, bias: Profile) -> float:
    """Collective. The local spacing in Mpc/h, averaged over the galaxies."""
    mesh = claims.grid.mesh
    volumes = claims.undamped_volumes * bias.at(claims.positions) * mesh.cell.prod()
    count = mesh.comm.allreduce(int(np.count_nonzero(volumes)))
    return mesh.comm.allreduce(float(np.cbrt(volumes).sum())) / count
