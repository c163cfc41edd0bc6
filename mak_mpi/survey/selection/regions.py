"""Regions: the parts of a survey that each have their own ratio of galaxies to randoms.

Pieces of the sky that do not touch are often made apart, with different numbers of randoms per galaxy. So each large
piece is a region. A small piece shares the ratio of the nearest region, unless its own is clearly different: a ratio
of its own would take its real excess or lack of galaxies away.
"""

from dataclasses import dataclass

import numpy as np

from mak_mpi.survey.selection.census import COUNT, WEIGHT, Census
from mak_mpi.survey.selection.counts import Counts, significance
from mak_mpi.survey.selection.coverage import Coverage, large_pieces
from mak_mpi.survey.selection.patches import RegionCounts
from mak_mpi.survey.selection.pixels import central_direction, nearest_labels, pixels_and_shells
from mak_mpi.survey.selection.ratio import clustering_of

CLEARLY_DIFFERENT = 3.0  # standard deviations
FEWEST_GALAXIES = 50  # of a large piece, for a ratio of its own to be worth more than its neighbour's
BARE_SHARE = 0.02  # of the main region's galaxies per solid angle, below which a region has randoms only
FACTOR_DIGITS = 6  # so that sums in another order give the same factors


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


def find_regions(
    galaxies: Census, randoms: Census, coverage: Coverage, *, trusts_ratio: bool, one_ratio: bool
) -> Regions:
    """With `trusts_ratio`, even a large piece needs a clear difference. With `one_ratio`, there is only one region."""
    counted = coverage.counted
    everywhere = RegionCounts(galaxies, randoms, counted, counted, coverage.footprint)
    piece_of_pixel = coverage.pieces[counted]
    pieces = everywhere.steadied(everywhere.by_pixel.grouped(piece_of_pixel))
    main = int(np.argmax(pieces.galaxies[COUNT]))
    numbers = np.arange(len(pieces.size))

    owner = np.full(len(numbers), main)
    power = 0.0
    if len(numbers) > 1 and not one_ratio:
        main_sky = counted & (coverage.pieces == main)
        power = clustering_of(RegionCounts(galaxies, randoms, main_sky, counted, coverage.footprint))
        has_own_ratio = numbers == main
        if not trusts_ratio:
            is_large = large_pieces(galaxies, randoms, coverage.pieces)
            has_own_ratio |= is_large & (pieces.galaxies[COUNT] >= FEWEST_GALAXIES)
        neighbours = pieces[_nearest_of(has_own_ratio, coverage)]
        has_own_ratio |= significance(pieces, neighbours, power) >= CLEARLY_DIFFERENT
        has_galaxies = (
            pieces.galaxies[COUNT] / pieces.size > BARE_SHARE * pieces.galaxies[COUNT][main] / pieces.size[main]
        )
        owner = np.where(has_own_ratio, numbers, _nearest_of(has_own_ratio & has_galaxies, coverage))

    leaders = np.unique(owner)
    leaders = leaders[np.argsort(-pieces.galaxies[COUNT][leaders], kind="stable")]
    region_of_leader = np.zeros(len(numbers), np.int64)
    region_of_leader[leaders] = np.arange(len(leaders))
    region_of_piece = region_of_leader[owner]
    counts = pieces.grouped(region_of_piece)

    directions = everywhere.directions
    weights = everywhere.by_pixel.randoms[WEIGHT]
    is_in_piece = (piece_of_pixel == leader for leader in leaders)
    per_solid_angle = counts.galaxies[COUNT] / counts.size
    return Regions(
        labels=region_of_piece[coverage.pieces].astype(np.int32),
        counts=counts,
        directions=np.array([central_direction(directions[is_in], weights[is_in]) for is_in in is_in_piece]),
        is_bare=per_solid_angle <= BARE_SHARE * per_solid_angle[0],
        significance=significance(counts, counts[[0]], power),
    )
