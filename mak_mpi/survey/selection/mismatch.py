"""Signs that galaxies and randoms do not describe the same selection. Each check gives one mismatch or none."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.parallel.collective import Comm
from mak_mpi.parallel.report import warn
from mak_mpi.survey.selection.census import DISTANCE_EDGES, POINTS_PER_PIXEL, Census


class Limits(NamedTuple):
    """The shares of the points above which a fault is worth a warning, and a refusal."""

    warning: float
    refusal: float


STRAY_LIMITS = Limits(0.002, 0.02)
BARE_LIMITS = Limits(0.03, 0.15)
RADIAL_LIMITS = Limits(0.06, 0.2)
UNMASKED_LIMITS = Limits(0.002, 0.05)  # a mask's pixels are coarser than the survey's true edge
FEW_RANDOMS = 5  # per galaxy
TOO_FEW_RANDOMS = 0.9
STRAY_BY_CHANCE = 3  # galaxies in pixels that have no randoms
BEYOND_BY_CHANCE = 5  # points of the sparser catalogue beyond the other's range of distance


@dataclass(frozen=True)
class Mismatch:
    """A grave one stops a command, unless it is forced."""

    message: str
    is_grave: bool


def _graded(share: float, limits: Limits, message: str) -> list[Mismatch]:
    if share > limits.warning:
        return [Mismatch(message, share > limits.refusal)]
    return []


def _few_randoms(galaxies: Census, randoms: Census) -> list[Mismatch]:
    if randoms.count >= FEW_RANDOMS * galaxies.count:
        return []
    message = (
        f"there are too few randoms: {randoms.count} for {galaxies.count} galaxies, so they add "
        f"{galaxies.count / randoms.count:.0%} to the shot noise. Give at least ten times as many as galaxies."
    )
    return [Mismatch(message, randoms.count < TOO_FEW_RANDOMS * galaxies.count)]


def _sky_without_randoms(galaxies: Census, randoms: Census) -> list[Mismatch]:
    side = randoms.reliable_side()
    is_empty = randoms.coarse_sky(side) == 0
    stray = galaxies.coarse_sky(side)[is_empty].sum()
    message = (
        f"{stray:.0f} of the {galaxies.count} galaxies lie where the footprint has no randoms. Check that the randoms "
        "are this sample's, with the same columns and frame, or cut those galaxies."
    )
    return _graded((stray - STRAY_BY_CHANCE) / galaxies.count, STRAY_LIMITS, message)


def _distances_without_randoms(galaxies: Census, randoms: Census) -> list[Mismatch]:
    first, last = np.flatnonzero(randoms.radial)[[0, -1]]
    share = 1 - galaxies.radial[first : last + 1].sum() / galaxies.radial.sum()
    by_chance = BEYOND_BY_CHANCE / min(galaxies.count, randoms.count)
    message = (
        f"{share:.1%} of the galaxies lie where there are no randoms, whose n(z) covers only "
        f"{DISTANCE_EDGES[first]:.4g} to {DISTANCE_EDGES[last + 1]:.4g} Mpc/h. Cut both to one range of redshift."
    )
    return _graded(share - by_chance, STRAY_LIMITS, message)


def _sky_without_galaxies(galaxies: Census, randoms: Census) -> list[Mismatch]:
    side = randoms.reliable_side(thinning=min(1.0, galaxies.count / randoms.count))
    random_counts = randoms.coarse_sky(side)
    expected_galaxies = random_counts * galaxies.count / randoms.count
    is_bare = (galaxies.coarse_sky(side) == 0) & (expected_galaxies > POINTS_PER_PIXEL / 4)
    share = random_counts[is_bare].sum() / randoms.count
    message = (
        f"the footprints differ: {share:.0%} of the randoms lie in parts of the sky that have no galaxies. "
        "Give both the same mask."
    )
    return _graded(share, BARE_LIMITS, message)


def _unlike_distances(galaxies: Census, randoms: Census) -> list[Mismatch]:
    """Kolmogorov and Smirnov's statistic, less what shot noise explains.

    Two samples of n and m equal points differ by more than 2 sqrt(1 / n + 1 / m) once in some 1500 trials.
    """
    galaxies_within = galaxies.share_within()
    randoms_within = randoms.share_within()
    gaps = np.abs(galaxies_within - randoms_within)
    shell = int(gaps.argmax())
    by_chance = 2 * np.sqrt(1 / galaxies.count + 1 / randoms.count)
    message = (
        f"n(z) differs: {galaxies_within[shell]:.0%} of the galaxies' weight but {randoms_within[shell]:.0%} of the "
        f"randoms' lies within {DISTANCE_EDGES[shell + 1]:.4g} Mpc/h. Give both the same range of redshift and the "
        "same kind of weights."
    )
    return _graded(gaps[shell] - by_chance, RADIAL_LIMITS, message)


_CHECKS = (_few_randoms, _sky_without_randoms, _distances_without_randoms, _sky_without_galaxies, _unlike_distances)


def mismatches(galaxies: Census, randoms: Census) -> list[Mismatch]:
    """What every check finds in two total censuses, both of which must have points."""
    return [mismatch for check in _CHECKS for mismatch in check(galaxies, randoms)]


def mask_mismatch(outside: int, galaxy_count: int) -> list[Mismatch]:
    """For a selection that a mask gives, of which some galaxies lie `outside`."""
    message = (
        f"{outside} of the {galaxy_count} galaxies lie outside the mask, where there are no randoms. "
        "Check its ORDERING and COORDSYS, or cut those galaxies."
    )
    return _graded(outside / galaxy_count, UNMASKED_LIMITS, message)


def empty_slab_mismatch(slab: tuple[str, float] | None) -> list[Mismatch]:
    """For galaxies without randoms, which must fill their box. `slab` is an axis, and the share of it that is empty."""
    if slab is None:
        return []
    axis, share = slab
    message = (
        f"the galaxies leave {share:.0%} of the box empty along {axis}, but without randoms it is taken as "
        "periodic and full. Assign randoms, or correct boxsize."
    )
    return [Mismatch(message, is_grave=False)]


def refuse_grave(found: Sequence[Mismatch], force: bool) -> None:
    grave = [mismatch.message for mismatch in found if mismatch.is_grave]
    if grave and not force:
        raise InputError(f"{' Also, '.join(grave)} If this is intended, use --force.")


def refuse_or_warn(found: Sequence[Mismatch], force: bool, comm: Comm) -> None:
    refuse_grave(found, force)
    for mismatch in found:
        warn(comm, mismatch.message)
