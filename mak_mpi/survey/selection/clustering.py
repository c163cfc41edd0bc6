"""How strongly the galaxies cluster, measured from the differences between neighbouring patches of the sky.

A fault of the selection is smooth or has few edges, so it hardly shows between small neighbours. Their scatter beyond
shot noise gives the power at their own scale, and the shape of the linear spectrum carries that to the peak.
"""

from functools import cache

import numpy as np
from scipy.special import chdtri

from mak_mpi.cosmology.linear import LinearSpectrum
from mak_mpi.survey.selection.census import COUNT, WEIGHT
from mak_mpi.survey.selection.counts import TINY, Counts, shot_variance
from mak_mpi.survey.selection.patches import RegionCounts

LARGEST_AMPLITUDE = 3.2  # the bias times the growth factor, which even clusters of galaxies hardly exceed
LEAST_AMPLITUDE = 0.5  # the same, below which there are no real galaxies
VELOCITY_AMPLITUDE = 0.55  # the growth rate times the growth factor, which is near this from z = 0 to 1.5
FEWEST_PAIRS = 8  # of patches
FEWEST_GALAXIES = 1.0  # that a patch is expected to hold
UNDERESTIMATE_CHANCE = 0.02  # at each level that has at least MANY_PAIRS
MANY_PAIRS = 64
WAVENUMBERS = np.geomspace(1e-3, 10, 200)  # h/Mpc


@cache
def _linear_power() -> np.ndarray:
    return LinearSpectrum.planck15()(WAVENUMBERS)


def _share_of_peak(side: float) -> float:
    """The mean power that the difference of two neighbouring squares of this side sees, over the spectrum's peak.

    In a deep survey only modes across the line of sight count (Limber 1953). With u = k side / 2, the difference has
    the window sinc(u_x) sinc(u_y) sin(u_x).
    """
    u = np.linspace(0.05, 20, 200)
    along = (np.sin(u) ** 2 / u) ** 2
    across = (np.sin(u) / u) ** 2
    k = np.hypot(u[:, None], u) * 2 / side
    power = np.interp(k, WAVENUMBERS, _linear_power())
    return float(np.average(power, weights=along[:, None] * across) / _linear_power().max())


def _scatter_of_halves(patches: Counts, side: float) -> tuple[float, float] | None:
    """For one level of patches: an upper limit on the peak power, and on the scatter over that of shot noise."""
    numbers = np.arange(0, patches.rows.shape[1], 2)
    whole = patches.total()
    expected_galaxies = patches.randoms[WEIGHT] * whole.galaxies[COUNT] / whole.randoms[WEIGHT]
    is_usable = (patches.randoms[COUNT] > 1) & (expected_galaxies >= FEWEST_GALAXIES)
    numbers = numbers[is_usable[numbers] & is_usable[numbers + 1]]
    if len(numbers) < FEWEST_PAIRS:
        return None

    halves = (patches[numbers], patches[numbers + 1])
    alpha = whole.ratio
    difference = halves[0].ratio - halves[1].ratio
    from_shot_noise = sum(shot_variance(half, whole) / half.randoms[WEIGHT] ** 2 for half in halves)
    per_unit_power = np.sum([alpha**2 * half.crowding / half.randoms[WEIGHT] ** 2 for half in halves], axis=0)
    chi_squared = np.sum(difference**2 / from_shot_noise)
    # When few pairs fall short, they do so by a large factor. So their limit must be far surer.
    chance = UNDERESTIMATE_CHANCE * min(1, len(numbers) / MANY_PAIRS) ** 4
    scatter = chi_squared / chdtri(len(numbers), 1 - chance)
    if not per_unit_power.any():
        return None
    power = (scatter - 1) / np.mean(per_unit_power / from_shot_noise)
    return power / _share_of_peak(side), scatter


def _patch_side(region: RegionCounts, level: np.ndarray, patches: Counts) -> float:
    """In Mpc/h. Where patches are thin, the distance between two halves is what counts."""
    directions = region.mean_directions(level[region.block_of_pixel])
    pairs = len(directions) // 2
    separations = np.linalg.norm(directions[0 : 2 * pairs : 2] - directions[1 : 2 * pairs : 2], axis=1)
    angle = min(np.sqrt(np.median(patches.size[patches.size > 0])), np.median(separations))
    return max(angle * region.distance, 1.0)


def peak_power(region: RegionCounts, by_block: Counts) -> float:
    """An upper limit on the peak of the galaxies' power spectrum across the line of sight, in (Mpc/h)^3."""
    largest = LARGEST_AMPLITUDE**2 * float(_linear_power().max())
    limits = [largest]
    for depth, level in enumerate(region.patch_levels, start=1):
        if 2**depth < 2 * FEWEST_PAIRS or not by_block.galaxies[WEIGHT].any():
            continue
        patches = region.steadied(by_block.grouped(level, 2**depth))
        found = _scatter_of_halves(patches, _patch_side(region, level, patches))
        if found is None:
            continue
        power, scatter = found
        if scatter < 0.5:  # randoms that were put on the galaxies' own directions hide the clustering
            return largest
        limits.append(max(power, TINY))
    return min(limits)


def along_line_of_sight(power: float) -> float:
    """The peak power with Kaiser's (1987) factor (1 + f / b)^2, which fades for points that hardly cluster at all."""
    amplitude = np.sqrt(power / _linear_power().max())
    beta = min(VELOCITY_AMPLITUDE / amplitude, (amplitude / LEAST_AMPLITUDE) ** 2)
    return float(power * (1 + beta) ** 2)
