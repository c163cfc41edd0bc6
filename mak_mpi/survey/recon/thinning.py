"""Where a sample thins out into shot noise, as the far end of a flux-limited one does.

A galaxy stands for the volume 1 / (b n), which grows without limit as the density n falls. A few far galaxies then
pull on the whole survey, and their pull is noise. So below the density n_0 = 1 / (b^2 P), where shot noise equals the
matter's power P, the contrast is multiplied by (n / n_0)^2. Unlike Wiener's filter, that leaves the rest untouched. It
also falls faster, since the randoms are too sparse out there to show how low n really is.
"""

from dataclasses import dataclass

import numpy as np

from mak_mpi.parallel.collective import Comm, reduce_array, reduce_number
from mak_mpi.survey.recon.occupied import OccupiedNodes
from mak_mpi.survey.recon.painting import PaintedSurvey
from mak_mpi.survey.recon.settings import FlowSettings
from mak_mpi.survey.recon.tracers import Profile
from mak_mpi.survey.selection.mismatch import Mismatch
from mak_mpi.survey.selection.places import Places

MATTER_POWER = 10_000.0  # (Mpc/h)^3, on the scales that make the flows
THIN_SHARE = 0.1  # of the sample's mean density, which n_0 never exceeds: a sample that is sparse throughout stays
SMOOTHING = 12.0  # Mpc/h
LEAST_DAMPED_SHARE = 0.02  # of the surveyed volume. Less is only the tip of a cone, or a corner
MOSTLY_NOISE = 0.1  # a factor below this
WARNING_SHARE = 0.1  # of the surveyed volume, that is mostly noise
SHELL_DEPTH = 10.0  # Mpc/h
WELL_SAMPLED = 0.3  # the least mean factor in a shell that is worth keeping


@dataclass(frozen=True)
class Thinning:
    """A sample that thins out.

    Attributes
    ----------
    factors
        What the contrast is to be multiplied by at each of this rank's nodes, from 0 to 1.
    damped_share
        The mean of 1 - factor over the surveyed volume.
    noisy_share
        The share of that volume which is MOSTLY_NOISE.
    well_sampled
        The distances between which the sample is mostly dense enough, or None if cutting in distance would not help.
    """

    factors: np.ndarray
    damped_share: float
    noisy_share: float
    well_sampled: tuple[float, float] | None


def _well_sampled(distance: np.ndarray, factors: np.ndarray, farthest: float, comm: Comm) -> tuple[float, float] | None:
    """Collective. From some nodes: the run of good shells around the one that holds the most good volume."""
    shell = (distance / SHELL_DEPTH).astype(np.int64)
    shell_count = int(farthest / SHELL_DEPTH) + 2
    nodes = reduce_array(comm, np.bincount(shell, minlength=shell_count))
    summed = reduce_array(comm, np.bincount(shell, factors, shell_count).astype(np.float64))
    is_thin = summed < WELL_SAMPLED * nodes
    thin = np.flatnonzero(is_thin)
    best = np.argmax(summed * ~is_thin)
    if not len(thin) or is_thin[best]:
        return None
    first = thin[thin < best].max(initial=-1) + 1
    stop = thin[thin > best].min(initial=shell_count)
    return first * SHELL_DEPTH, min(stop * SHELL_DEPTH, farthest)


def _thinning_of(painted: PaintedSurvey, factors: np.ndarray, is_surveyed: np.ndarray) -> Thinning | None:
    """Collective. The shares leave out the nodes that only the smoothing has carried beyond the survey's ends."""
    comm = painted.grid.mesh.comm
    nearest, farthest = painted.reach
    distance = np.sqrt(painted.grid.squared_distance()[is_surveyed])
    is_within = (nearest <= distance) & (distance <= farthest)
    within = factors[is_surveyed][is_within]
    nodes = max(1, reduce_number(comm, len(within)))
    damped_share = reduce_number(comm, np.sum(1 - within, dtype=np.float64)) / nodes
    if damped_share < LEAST_DAMPED_SHARE:
        return None
    noisy_share = reduce_number(comm, np.count_nonzero(within < MOSTLY_NOISE)) / nodes
    return Thinning(factors, damped_share, noisy_share, _well_sampled(distance[is_within], within, farthest, comm))


def _least_density(bias: np.ndarray | float, mean_density: float) -> np.ndarray:
    """n_0, in galaxies per (Mpc/h)^3."""
    return np.minimum(1 / (bias**2 * MATTER_POWER), THIN_SHARE * mean_density)


def find_thinning(
    painted: PaintedSurvey, nodes: OccupiedNodes, bias: Profile, settings: FlowSettings
) -> Thinning | None:
    """Collective. None for a sample that does not thin out."""
    randoms = nodes.randoms
    grid = painted.grid
    comm = grid.mesh.comm
    radius = max(SMOOTHING, float(grid.mesh.cell.max()))
    smoothed = randoms.smoothed(radius)

    density = smoothed[nodes.is_occupied]
    density *= nodes.galaxies_per_weight / float(grid.mesh.cell.prod())
    summed_density = reduce_number(comm, np.sum(nodes.expected * density))
    mean_density = summed_density / reduce_number(comm, nodes.expected.sum())
    is_thin = density < _least_density(bias.on(grid, nodes.is_occupied), mean_density)

    is_surveyed = smoothed > max(settings.ran_min, 1e-4) * randoms.weight / randoms.count
    surveyed_nodes = reduce_number(comm, np.count_nonzero(is_surveyed))
    thin_nodes = reduce_number(comm, np.count_nonzero(is_thin))
    if not surveyed_nodes or thin_nodes <= LEAST_DAMPED_SHARE / 10 * surveyed_nodes:
        return None

    # The smoothed density also fades beyond every edge. Averaged over the randoms nearby, it does not.
    density *= randoms.values[nodes.is_occupied]
    factors = grid.smoothed(nodes.on_mesh(density), radius)
    smoothed *= _least_density(bias.on(grid), mean_density)
    np.divide(factors, smoothed, out=factors, where=is_surveyed)
    del smoothed, density
    np.clip(factors, 0, 1, out=factors)
    factors[~is_surveyed] = 0
    factors **= 2
    return _thinning_of(painted, factors, is_surveyed)


def thinning_mismatch(thinning: Thinning | None, places: Places) -> list[Mismatch]:
    """For the standard method, which does not damp."""
    if thinning is None or thinning.noisy_share < WARNING_SHARE:
        return []
    remedy = "Leave out the sparse part of the sky"
    if thinning.well_sampled is not None:
        remedy = f"Cut it with {places.cut(*thinning.well_sampled)}"
    message = (
        f"the sample thins out into shot noise in about {thinning.noisy_share:.0%} of its volume, and that noise "
        f"gives the rest a false flow. {remedy}, or use MAK, which damps the noise."
    )
    return [Mismatch(message, is_grave=False)]
