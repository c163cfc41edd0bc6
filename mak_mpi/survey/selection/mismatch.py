"""Signs that galaxies and randoms do not describe the same selection."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.parallel.collective import Comm
from mak_mpi.parallel.report import warn
from mak_mpi.survey.selection.causes import explanation
from mak_mpi.survey.selection.census import COUNT, Census
from mak_mpi.survey.selection.coverage import BY_CHANCE, Coverage, find_coverage
from mak_mpi.survey.selection.patches import RegionCounts
from mak_mpi.survey.selection.pixels import DISTANCE_EDGES
from mak_mpi.survey.selection.places import Places
from mak_mpi.survey.selection.ratio import THRESHOLD, Split, faults_in
from mak_mpi.survey.selection.regions import RatioRule, Regions, find_regions


class Limits(NamedTuple):
    """The shares of the points above which a fault is worth a warning, and a refusal."""

    warning: float
    refusal: float


STRAY_LIMITS = Limits(0.002, 0.02)
UNMASKED_LIMITS = Limits(0.002, 0.05)  # a mask's pixels are coarser than the survey's true edge
GRAVE_SHARE = 0.15  # of either catalogue's weight, in the wrong place
SHIFTED_SHARE = 0.03  # the same, below which shifts may be the cause
WILD_WEIGHT = 30  # times the mean
WILD_NOISE = 2  # times the shot noise of equal weights
FEW_RANDOMS = 5  # per galaxy
TOO_FEW_RANDOMS = 0.9
MOST_REGIONS_TESTED = 20  # those with the most galaxies


@dataclass(frozen=True)
class Mismatch:
    """A grave one stops a command, unless it is forced."""

    message: str
    is_grave: bool


def _graded(share: float, limits: Limits, message: str) -> list[Mismatch]:
    if share > limits.warning:
        return [Mismatch(message, share > limits.refusal)]
    return []


def region_name(regions: Regions, number: int, places: Places) -> str:
    return f"the region around {places.on_sky(regions.directions[number])}"


def stray_mismatches(galaxies: Census, randoms: Census, coverage: Coverage, places: Places) -> list[Mismatch]:
    """For galaxies that lie where there are no randoms."""
    count = galaxies.count
    on_sky = coverage.strays_on_sky(galaxies)
    sky_message = (
        f"{on_sky} of the {count} galaxies lie where the footprint has no randoms. Check that the randoms are this "
        "sample's, with the same columns and frame, or cut those galaxies."
    )
    in_distance = coverage.strays_in_distance(galaxies)
    first, last = np.flatnonzero(randoms.radial)[[0, -1]]
    reach = places.in_distance(DISTANCE_EDGES[first], DISTANCE_EDGES[last + 1])
    distance_message = (
        f"{in_distance / count:.1%} of the galaxies lie at distances where there are no randoms. Those lie within "
        f"{reach}, and may have gaps or end sooner in some regions. Cut both to one range of redshift."
    )
    found = _graded((on_sky - BY_CHANCE) / count, STRAY_LIMITS, sky_message)
    return found + _graded((in_distance - BY_CHANCE) / count, STRAY_LIMITS, distance_message)


def wild_weight_mismatch(census: Census, kind: str, culprit: Callable[[], str] | None = None) -> list[Mismatch]:
    """For a few weights that outweigh the rest, which would pass for noise. `culprit` names the heaviest row."""
    _, total, squares = census.halves.sum(axis=(0, 2, 3))
    mean = total / census.count
    noise_factor = squares / (total * mean)
    if census.heaviest < WILD_WEIGHT * mean or noise_factor < WILD_NOISE:
        return []
    row = f"one of the {kind}" if culprit is None else culprit()
    message = (
        f"{row} has a weight of {census.heaviest:.4g}, where the mean is {mean:.3g}, and such weights multiply the "
        f"{kind}' shot noise by {noise_factor:.3g}. Correct or remove them, if they stand for missing values."
    )
    return [Mismatch(message, census.heaviest > GRAVE_SHARE * total)]


def _few_randoms(regions: Regions, places: Places) -> list[Mismatch]:
    """For the region with the fewest randoms per galaxy, among the large ones."""
    galaxies = regions.counts.galaxies[COUNT]
    randoms = regions.counts.randoms[COUNT]
    worst = int(np.argmax(galaxies / np.maximum(randoms, 1) * (galaxies > 0.1 * galaxies[0])))
    if randoms[worst] >= FEW_RANDOMS * galaxies[worst]:
        return []
    added_noise = galaxies[worst] / max(randoms[worst], 1)
    where = f" in {region_name(regions, worst, places)}" if len(regions) > 1 else ""
    message = (
        f"there are too few randoms{where}: {randoms[worst]:.0f} for {galaxies[worst]:.0f} galaxies, so they add "
        f"{added_noise:.0%} to the shot noise. Give at least ten times as many as galaxies."
    )
    return [Mismatch(message, randoms.sum() < TOO_FEW_RANDOMS * galaxies.sum())]


def _bare_regions(regions: Regions, places: Places) -> list[Mismatch]:
    if not regions.is_bare.any():
        return []
    randoms = regions.counts.randoms[COUNT]
    share = randoms[regions.is_bare].sum() / randoms.sum()
    largest = int(np.argmax(randoms * regions.is_bare))
    message = (
        f"the footprints differ: {share:.1%} of the randoms lie in parts of the sky that have next to no galaxies, "
        f"such as {region_name(regions, largest, places)}. Give both the same mask."
    )
    return [Mismatch(message, share > GRAVE_SHARE)]


def _stands_out_of_shifts(split: Split) -> bool:
    """Shifts that follow shot noise move the two catalogues' edges apart, which the test does not allow for."""
    is_of_weights_alone = not split.significance
    return is_of_weights_alone or (split.significance > 2 * THRESHOLD and split.misplaced > SHIFTED_SHARE)


def region_mismatches(
    galaxies: Census, randoms: Census, coverage: Coverage, regions: Regions, places: Places
) -> list[Mismatch]:
    """What is wrong within the regions, each of which has its own ratio."""
    found = _few_randoms(regions, places) + _bare_regions(regions, places)
    counts = regions.counts.galaxies[COUNT]
    for number in np.flatnonzero(~regions.is_bare)[:MOST_REGIONS_TESTED]:
        name = region_name(regions, number, places) if len(regions) > 1 else ""
        for split in faults_in(RegionCounts(galaxies, randoms, coverage, regions.labels == number)):
            if coverage.is_shifted and not _stands_out_of_shifts(split):
                continue
            misplaced = split.misplaced * counts[number] / counts.sum()
            found.append(Mismatch(explanation(split, places, name), misplaced > GRAVE_SHARE))
    return found


def _unequal_regions(regions: Regions, places: Places) -> list[Mismatch]:
    found = regions.significance * ~regions.is_bare
    worst = int(np.argmax(found))
    if found[worst] < THRESHOLD:
        return []
    message = (
        "the regions of the sky differ in their ratio of galaxies to randoms: in "
        f"{region_name(regions, worst, places)} it is {regions.factors[worst]:.2f} times that in "
        f"{region_name(regions, 0, places)}. Treat each region apart, or multiply the weights of its randoms by "
        "that factor."
    )
    return [Mismatch(message, is_grave=False)]


def mismatches(galaxies: Census, randoms: Census, unshifted: Census | None = None) -> list[Mismatch]:
    """All that is wrong, for a caller that will use every point with the weight that it has. See `find_coverage`."""
    places = Places()
    coverage = find_coverage(galaxies, randoms, unshifted)
    found = stray_mismatches(galaxies, randoms, coverage, places)
    found += wild_weight_mismatch(galaxies, "galaxies") + wild_weight_mismatch(randoms, "randoms")
    if found or coverage.strays_on_sky(galaxies) == galaxies.count:
        return found  # these would only show again, as faults of the ratio
    regions = find_regions(galaxies, randoms, coverage, RatioRule.BY_REGION)
    found += _unequal_regions(regions, places)
    return found + region_mismatches(galaxies, randoms, coverage, regions, places)


def mask_mismatch(outside: int, galaxy_count: int) -> list[Mismatch]:
    """For a selection that a mask gives, of which some galaxies lie `outside`."""
    message = (
        f"{outside} of the {galaxy_count} galaxies lie outside the mask, where there are no randoms. "
        "They count for nothing. Check its ORDERING and COORDSYS, or cut those galaxies."
    )
    return _graded(outside / galaxy_count, UNMASKED_LIMITS, message)


def completeness_mismatch(power: float) -> list[Mismatch]:
    """For a mask, if the galaxies' weights go as this power of its completeness."""
    if not power:
        return []
    message = (
        f"the galaxies' weights go as the mask's completeness to the power {power:g}, so that completeness would be "
        "counted twice. The drawn randoms are therefore weighted in the same way. If the galaxies are not in fact "
        "incomplete where the mask says so, give a mask of 0 and 1."
    )
    return [Mismatch(message, is_grave=False)]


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
