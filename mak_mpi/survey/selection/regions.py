"""Regions: the parts of a survey that each have their own ratio of galaxies to randoms.

Pieces of the sky that do not touch are often made apart, with different numbers of randoms per galaxy. So each large
piece is a region. A small piece shares the ratio of the nearest region, unless its own ratio or the density of its
randoms is clearly different: a ratio of its own would take its real excess or lack of galaxies away.
"""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from mak_mpi.survey.selection.census import COUNT, Census
from mak_mpi.survey.selection.counts import Counts, significance
from mak_mpi.survey.selection.coverage import Coverage, shares_of_pieces
from mak_mpi.survey.selection.patches import RegionCounts
from mak_mpi.survey.selection.pixels import central_direction, nearest_labels, pixels_and_shells
from mak_mpi.survey.selection.ratio import clustering_of

CLEARLY_DIFFERENT = 3.5  # standard deviations
FEWEST_GALAXIES = 50  # of a large piece, for a ratio of its own to be worth more than its neighbour's
OWN_SHARE = 0.1  # of either catalogue, from which a piece is large enough for its own ratio
UNEVEN_RANDOMS = 0.1  # a difference in the logarithm of their density, which shows that two pieces were made apart
# A region has randoms only, if it has less than these shares of the main one's galaxies per solid angle, and ratio.
BARE_SHARE = 0.02
BARE_RATIO = 0.1
FACTOR_DIGITS = 6  # so that sums in another order give the same factors


class RatioRule(Enum):
    """Which pieces of the sky get a ratio of their own."""

    BY_REGION = auto()  # the large ones, those with other randoms, and those that differ clearly
    IF_DIFFERENT = auto()  # only the last: a mask states that the selection is the same in all
    SINGLE = auto()

    @classmethod
    def of(cls, one_ratio: bool, is_masked: bool) -> "RatioRule":
        if one_ratio:
            return cls.SINGLE
        return cls.IF_DIFFERENT if is_masked else cls.BY_REGION


@dataclass(frozen=True)
class Regions:
    """Region 0 is the one with the most galaxies.

    Attributes
    ----------
    labels
        A map of the number of the nearest region.
    counts, directions
        Each region's counts, and where it lies.
    is_bare
        Whether it has randoms but next to no galaxies. Such a region counts for nothing.
    significance
        By how many standard deviations its ratio differs from that of region 0.
    """

    labels: np.ndarray
    counts: Counts
    directions: np.ndarray
    is_bare: np.ndarray
    significance: np.ndarray

    def __len__(self) -> int:
        return len(self.is_bare)

    @property
    def factors(self) -> np.ndarray:
        """What the weights of each region's randoms are multiplied by, to give all regions one ratio."""
        exact = np.where(self.is_bare, 0, self.counts.ratio / self.counts.ratio[0])
        return np.array([float(f"{factor:.{FACTOR_DIGITS}g}") for factor in exact])

    def numbers_at(self, positions: np.ndarray) -> np.ndarray:
        pixels, _ = pixels_and_shells(positions)
        return self.labels.ravel()[pixels]


def _nearest_of(chosen: np.ndarray, coverage: Coverage) -> np.ndarray:
    """For each piece, the nearest of the `chosen` pieces, as seen from one of its pixels."""
    if chosen.sum() == 1:
        return np.full(len(chosen), np.argmax(chosen))
    is_source = coverage.footprint & chosen[coverage.pieces]
    nearest = nearest_labels(np.where(is_source, coverage.pieces, -1))
    found = np.empty(len(chosen), np.int64)
    found[coverage.pieces[coverage.footprint]] = nearest[coverage.footprint]
    return found


def _has_galaxies(parts: Counts, main: int) -> np.ndarray:
    per_solid_angle = parts.galaxies[COUNT] / parts.size
    is_dense = per_solid_angle > BARE_SHARE * per_solid_angle[main]
    follows_randoms = parts.ratio >= BARE_RATIO * parts.ratio[main]
    return is_dense | follows_randoms


def _have_other_densities(randoms: np.ndarray, piece_of_pixel: np.ndarray, main: int) -> np.ndarray:
    """From the randoms in each pixel: the pieces in which they are surely denser or sparser than in the main one."""
    counts = np.maximum(np.bincount(piece_of_pixel, randoms), 1)
    pairs = np.maximum(np.bincount(piece_of_pixel, randoms * (randoms - 1)), 1)
    densities = np.log(pairs / counts)
    variances = 2 / pairs + 1 / counts
    noise = np.sqrt(variances + variances[main])
    return np.abs(densities - densities[main]) > UNEVEN_RANDOMS + CLEARLY_DIFFERENT * noise


def _owners(pieces: Counts, has_own_ratio: np.ndarray, main: int, coverage: Coverage, power: float) -> np.ndarray:
    """For each piece, the one whose ratio it takes. Those that differ clearly join those that have their own."""
    neighbours = pieces[_nearest_of(has_own_ratio, coverage)]
    is_different = significance(pieces, neighbours, power) >= CLEARLY_DIFFERENT
    has_own_ratio = has_own_ratio | is_different
    nearest = _nearest_of(has_own_ratio & _has_galaxies(pieces, main), coverage)
    return np.where(has_own_ratio, np.arange(len(nearest)), nearest)


def find_regions(galaxies: Census, randoms: Census, coverage: Coverage, rule: RatioRule) -> Regions:
    everywhere = RegionCounts(galaxies, randoms, coverage)
    piece_of_pixel = coverage.pieces[coverage.counted]
    pieces = everywhere.steadied(everywhere.by_pixel.grouped(piece_of_pixel))
    piece_count = len(pieces.size)
    main = int(np.argmax(pieces.galaxies[COUNT]))

    owners = np.full(piece_count, main)
    power = 0.0
    if piece_count > 1 and rule != RatioRule.SINGLE:
        power = clustering_of(RegionCounts(galaxies, randoms, coverage, coverage.pieces == main))
        has_own_ratio = np.arange(piece_count) == main
        if rule == RatioRule.BY_REGION:
            is_large = shares_of_pieces(galaxies, randoms, coverage.pieces) >= OWN_SHARE
            is_apart = _have_other_densities(randoms.sky[coverage.counted], piece_of_pixel, main)
            is_apart &= not coverage.is_shifted  # shifts change that density
            has_own_ratio |= (is_large | is_apart) & (pieces.galaxies[COUNT] >= FEWEST_GALAXIES)
        owners = _owners(pieces, has_own_ratio, main, coverage, power)

    leaders = np.unique(owners)
    leaders = leaders[np.argsort(-pieces.galaxies[COUNT][leaders], kind="stable")]
    region_of_leader = np.zeros(piece_count, np.int32)
    region_of_leader[leaders] = np.arange(len(leaders))
    region_of_piece = region_of_leader[owners]
    counts = pieces.grouped(region_of_piece)

    weights = everywhere.by_pixel.randoms[COUNT]
    leading_pixels = (piece_of_pixel == leader for leader in leaders)
    directions = [central_direction(everywhere.directions[is_in], weights[is_in]) for is_in in leading_pixels]
    return Regions(
        labels=region_of_piece[coverage.pieces],
        counts=counts,
        directions=np.array(directions),
        is_bare=~_has_galaxies(counts, main=0),
        significance=significance(counts, counts[[0]], power),
    )
