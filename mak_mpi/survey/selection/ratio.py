"""The test of the ratio of galaxies to randoms within one region.

The region is split in two in many ways, across the sky and in distance. A split shows a fault if the ratios on its two
sides differ by more than shot noise and clustering allow, and by enough to matter.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from mak_mpi.survey.selection.census import COUNT, SQUARES, WEIGHT
from mak_mpi.survey.selection.clustering import along_line_of_sight, peak_power
from mak_mpi.survey.selection.counts import TINY, Counts, mean_weight, significance
from mak_mpi.survey.selection.patches import RegionCounts, Slices, halvings, principal_axes, quantile_bins
from mak_mpi.survey.selection.pixels import SECTORS, central_direction, sector_of_pixel

THRESHOLD = 5.2  # standard deviations
LEAST_EFFECT = (
    0.01  # the share of the galaxies' weight, or of the volume's matter, that a fault puts in the wrong place
)
BANDS = 24  # into which the sky is cut along each direction
CLASSES = 8  # into which it is cut by each property of the randoms
LEAST_WEIGHT_TREND = 0.1  # in the logarithm of the mean weight, between the nearer and the farther half
NORTH = np.array([0.0, 0.0, 1.0])


@dataclass(frozen=True)
class Split:
    """A `part` of a region, and the `rest` that it is compared with.

    Attributes
    ----------
    direction
        Where on the sky the part lies. It is None if the part is scattered, or spans the region.
    distances
        For a split in distance, the part's limits in Mpc/h.
    """

    part: Counts
    rest: Counts
    significance: float
    direction: np.ndarray | None = None
    distances: tuple[float, float] | None = None

    @property
    def excess(self) -> float:
        """The part's ratio over the rest's."""
        return float(self.part.ratio[0] / max(self.rest.ratio[0], 1e-9 * self.part.ratio[0]))

    def share_of(self, values: Callable[[Counts], np.ndarray]) -> float:
        return float(values(self.part)[0] / (values(self.part)[0] + values(self.rest)[0]))

    @property
    def misplaced(self) -> float:
        """The share of the galaxies' weight that would have to cross over to make the ratios equal."""
        of_galaxies = self.share_of(lambda counts: counts.galaxies[WEIGHT])
        of_randoms = self.share_of(lambda counts: counts.randoms[WEIGHT])
        return abs(of_galaxies - of_randoms)


def _effect(parts: Counts, whole: Counts) -> np.ndarray:
    """A thin tail has little weight but a large volume, and a false contrast pulls by its volume."""
    contrast = np.abs(parts.galaxies[WEIGHT] / np.maximum(whole.ratio * parts.randoms[WEIGHT], 1e-100) - 1)
    by_weight = contrast * parts.randoms[WEIGHT] / whole.randoms[WEIGHT]
    by_volume = np.minimum(contrast, 1) * parts.size / whole.size
    return np.maximum(by_weight, by_volume)


def _strongest(parts: Counts, rests: Counts, power: float, allowed: np.ndarray | bool = True) -> tuple[int, float]:
    """The number of the part that differs most surely from its rest, among those that matter; and how surely."""
    whole = Counts(parts.rows + rests.rows)
    is_smaller_side = parts.randoms[WEIGHT] <= rests.randoms[WEIGHT]
    matters = np.where(is_smaller_side, _effect(parts, whole), _effect(rests, whole)) >= LEAST_EFFECT
    found = significance(parts, rests, power) * (matters & allowed)
    best = int(np.argmax(found))
    return best, float(found[best])


# Across the sky


def _band_directions(region: RegionCounts) -> list[np.ndarray]:
    """The footprint's own axes and their diagonals, and the pole, since surveys often change at one latitude."""
    randoms = region.by_block.randoms[COUNT]
    (axes,) = principal_axes(region.block_directions, randoms, np.zeros(len(randoms), np.int64))
    steps = [step for step in product((-1, 0, 1), repeat=3) if step > (0, 0, 0)]
    return [NORTH, *(axes @ step for step in steps)]


def _split_of_blocks(region: RegionCounts, is_part: np.ndarray, found: float) -> Split:
    """The smaller side becomes the part."""
    randoms = region.by_block.randoms[COUNT]
    if 2 * randoms[is_part].sum() > randoms.sum():
        is_part = ~is_part
    direction = central_direction(region.block_directions[is_part], randoms[is_part])
    return Split(region.by_block[is_part].total(), region.by_block[~is_part].total(), found, direction)


def _compact_splits(region: RegionCounts, power: float) -> Iterator[Split]:
    """Patches of every size, and bands in every direction."""
    blocks = region.by_block
    whole = blocks.total()

    def strongest(parts: Counts) -> tuple[int, float]:
        return _strongest(region.steadied(parts), region.steadied(whole.without(parts)), power)

    for level in region.patch_levels:
        best, found = strongest(blocks.grouped(level))
        if found:
            yield _split_of_blocks(region, level == best, found)
    for direction in _band_directions(region):
        band = quantile_bins(region.block_directions @ direction, blocks.randoms[COUNT], BANDS)
        runs, starts, stops = blocks.grouped(band).runs()
        best, found = strongest(runs)
        if found:
            yield _split_of_blocks(region, (starts[best] <= band) & (band < stops[best]), found)


@dataclass(frozen=True)
class _Classes:
    """The sky sorted by a property of the randoms, which finds faults whose pattern is too fine for any patch.

    One half of the randoms sorts and the other is counted, or else their shot noise would look like a fault.
    """

    of_pixel: np.ndarray
    counts: Counts
    is_by_density: bool


def _classes(region: RegionCounts) -> Iterator[_Classes]:
    if region.is_shifted:  # the randoms then thin out just where the galaxies cluster
        return
    sorting, counted = region.halves_of(region.randoms)
    pixels = region.by_pixel
    by_pixel = Counts.of(pixels.galaxies, counted, pixels.crowding / 4, pixels.size)
    square = region.squares(region.randoms.reliable_side(thinning=0.5))
    sorting = np.array([np.bincount(square, moment) for moment in sorting])
    areas = np.bincount(square, pixels.size)
    if not (counted[WEIGHT].any() and areas.any()):
        return
    density = sorting[WEIGHT] / np.maximum(areas, TINY**0.5)
    for values, is_by_density in ((density, True), (mean_weight(sorting).astype(np.float32), False)):
        if np.ptp(values[sorting[COUNT] > 0].tolist() or [0]) > 0:
            of_pixel = quantile_bins(values, areas, CLASSES)[square]
            yield _Classes(of_pixel, by_pixel.grouped(of_pixel, CLASSES), is_by_density)


def _scattered_split(region: RegionCounts, classes: _Classes, power: float) -> Split:
    lower = Counts(np.cumsum(classes.counts.rows, axis=1)[:, :-1])
    higher = classes.counts.total().without(lower)
    # A mask's pixels overstep the true edge, so too few galaxies where the randoms thin out are no sign of a fault.
    allowed = lower.ratio > higher.ratio if classes.is_by_density else True
    best, found = _strongest(region.steadied(lower), region.steadied(higher), power, allowed)
    return Split(lower[[best]], higher[[best]], found)


def _blocks_without(region: RegionCounts, all_classes: list[_Classes]) -> Counts:
    """The blocks without the ratio of the most uneven classes, so that a fine fault is not taken for clustering."""
    pixels = region.by_pixel
    if not all_classes:
        return region.by_block
    classes = max(all_classes, key=lambda each: _scattered_split(region, each, 0).significance)
    if _scattered_split(region, classes, 0).significance < THRESHOLD:
        return region.by_block
    is_measured = classes.counts.randoms[COUNT] > 0
    factors = np.where(is_measured, classes.counts.ratio / classes.counts.total().ratio, 1)[classes.of_pixel]
    randoms = pixels.randoms.copy()
    randoms[WEIGHT] *= factors
    randoms[SQUARES] *= factors**2
    return Counts.of(pixels.galaxies, randoms, pixels.crowding * factors**2, pixels.size).grouped(region.block_of_pixel)


# In distance


def _split_in_distance(slices: Slices, power: float, direction: np.ndarray | None) -> Split:
    whole = slices.counts.total()
    runs, starts, stops = slices.counts.runs()
    rests = whole.without(runs)
    # A run that reaches one end leaves a run too. Of those two, the one with fewer randoms is named.
    is_at_end = (starts == 0) | (stops == len(slices.edges) - 1)
    is_named = ~is_at_end | (runs.randoms[WEIGHT] <= rests.randoms[WEIGHT])
    best, found = _strongest(runs, rests, power, is_named)
    distances = (float(slices.edges[starts[best]]), float(slices.edges[stops[best]]))
    return Split(runs[[best]], rests[[best]], found, direction, distances)


def _splits_in_parts_of_sky(region: RegionCounts, power: float) -> Iterator[Split]:
    """In distance, within each half and each quarter of the region."""
    sector = sector_of_pixel()[region.pixels].astype(np.int64)
    directions = region.mean_directions(sector)[region.sectors]
    randoms = np.bincount(sector, region.by_pixel.randoms[COUNT], SECTORS)[region.sectors]
    for level in halvings(directions, randoms, depth=2):
        for patch in np.unique(level):
            is_in = level == patch
            slices = region.slices(region.sectors[is_in])
            if slices.counts.galaxies[WEIGHT].any() and slices.counts.randoms[WEIGHT].any():
                yield _split_in_distance(slices, power, central_direction(directions[is_in], randoms[is_in]))


def weight_trends(split: Split) -> tuple[float, float]:
    """The logarithm of the part's mean weight over the rest's: for the galaxies, and for the randoms."""

    def trend(part: np.ndarray, rest: np.ndarray) -> float:
        if not (part[COUNT][0] and rest[COUNT][0]):
            return 0.0
        return float(np.log(mean_weight(part)[0] / mean_weight(rest)[0]))

    return trend(split.part.galaxies, split.rest.galaxies), trend(split.part.randoms, split.rest.randoms)


def _one_sided_weights(slices: Slices) -> Split | None:
    """Clustering can hide such weights from the ratio, but not from the mean weights themselves.

    They are a fault if only one catalogue's change with distance, and if the counts agree better without them.
    """
    is_nearer = quantile_bins(slices.edges[1:], slices.counts.randoms[COUNT], 2) == 0
    if is_nearer.all() or not is_nearer.any():
        return None
    limits = (float(slices.edges[0]), float(slices.edges[is_nearer.sum()]))
    split = Split(slices.counts[is_nearer].total(), slices.counts[~is_nearer].total(), 0.0, None, limits)
    moments = [split.part.galaxies, split.rest.galaxies, split.part.randoms, split.rest.randoms]
    if not all(each[COUNT][0] for each in moments):
        return None
    noise = np.sqrt(max(0, sum(each[SQUARES][0] / each[WEIGHT][0] ** 2 - 1 / each[COUNT][0] for each in moments)))
    of_galaxies, of_randoms = weight_trends(split)
    trend = of_galaxies - of_randoms
    is_one_sided = 4 * min(abs(of_galaxies), abs(of_randoms)) < abs(trend)
    if is_one_sided and abs(trend) > max(LEAST_WEIGHT_TREND, THRESHOLD * noise) and np.log(split.excess) / trend > 0.5:
        return split
    return None


def _fault_in_distance(region: RegionCounts, power: float) -> Split | None:
    if not len(region.sectors):
        return None
    slices = region.slices(region.sectors)
    if not slices.counts.galaxies[WEIGHT].any():
        return None
    overall = _split_in_distance(slices, power, None)
    if overall.significance >= THRESHOLD:
        return overall
    local = max(_splits_in_parts_of_sky(region, power), key=lambda split: split.significance, default=overall)
    if local.significance >= THRESHOLD:
        return local
    return _one_sided_weights(slices)


def clustering_of(region: RegionCounts) -> float:
    """The peak power that the test allows for, in (Mpc/h)^3."""
    return peak_power(region, _blocks_without(region, list(_classes(region))))


def faults_in(region: RegionCounts) -> list[Split]:
    """The surest fault across the sky and the surest in distance, if there are any."""
    power = clustering_of(region)
    on_sky = [*_compact_splits(region, power)]
    on_sky += [_scattered_split(region, classes, power) for classes in _classes(region)]
    on_sky.sort(key=lambda split: split.significance)
    faults = [split for split in on_sky[-1:] if split.significance >= THRESHOLD]
    in_distance = _fault_in_distance(region, along_line_of_sight(power))
    if in_distance is not None:
        faults.append(in_distance)
    return faults
