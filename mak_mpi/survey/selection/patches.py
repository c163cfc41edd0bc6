"""The counts of one region of a survey: in blocks of the sky, in compact patches of those, and in distance."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mak_mpi.survey.selection.census import COUNT, MOMENTS, SQUARES, WEIGHT, Census
from mak_mpi.survey.selection.counts import TINY, Counts
from mak_mpi.survey.selection.coverage import SHIFT_BLUR, Coverage
from mak_mpi.survey.selection.pixels import (
    LAYER_EDGES,
    PIXEL_AREA,
    SECTORS,
    coarse_pixels,
    pixel_directions,
    sector_of_pixel,
    whole_sectors,
)

MOST_BLOCKS = 4096
LEAST_SLICE_DEPTH = 10.0  # Mpc/h


@dataclass(frozen=True)
class Slices:
    """Counts in ranges of distance. Slice i lies between `edges` i and i + 1."""

    counts: Counts
    edges: np.ndarray


def _distinct_pairs(moments: np.ndarray) -> np.ndarray:
    """The squared weight in each bin, without each point's product with itself."""
    return np.maximum(moments[WEIGHT] ** 2 - moments[SQUARES], 0)


def _slices_of(galaxies: Census, randoms: Census, sectors: np.ndarray, sky_crowding: float, end_depth: float) -> Slices:
    """For these sectors, whose effective solid angle is 1 / `sky_crowding`. Neither end is cut within `end_depth`."""
    layers = randoms.layers()
    layer_edges = LAYER_EDGES[layers.start : layers.stop + 1]
    reached = layer_edges[1:][randoms.joint[COUNT, layers][:, sectors].any(axis=1)]
    steps = np.floor(layer_edges[:-1] / LEAST_SLICE_DEPTH)
    if end_depth and len(reached):
        steps = np.clip(steps, *np.floor((reached[[0, -1]] + [end_depth, -end_depth]) / LEAST_SLICE_DEPTH))
    _, firsts = np.unique(steps, return_index=True)
    edges = np.append(layer_edges[firsts], layer_edges[-1])
    galaxy_moments, random_moments = (
        np.add.reduceat(census.joint[:, layers][:, :, sectors].sum(axis=2), firsts, axis=1)
        for census in (galaxies, randoms)
    )
    volumes = np.diff(edges**3) / 3
    crowding = sky_crowding * _distinct_pairs(random_moments) / volumes
    return Slices(Counts.of(galaxy_moments, random_moments, crowding, volumes), edges)


def principal_axes(directions: np.ndarray, weights: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """For each group of directions, its three axes as columns, with the longest last."""
    totals = np.maximum(np.bincount(groups, weights), TINY)
    centres = np.column_stack([np.bincount(groups, weights * column) / totals for column in directions.T])
    offsets = directions - centres[groups]
    moments = np.zeros((len(totals), 3, 3))
    for i, j in zip(*np.tril_indices(3), strict=True):
        moments[:, i, j] = np.bincount(groups, weights * offsets[:, i] * offsets[:, j])
    _, axes = np.linalg.eigh(moments)
    return axes


def quantile_bins(values: np.ndarray, weights: np.ndarray, count: int, groups: np.ndarray | None = None) -> np.ndarray:
    """The number of each item's bin, when each group is cut by rising value into `count` bins of equal weight."""
    if groups is None:
        groups = np.zeros(len(values), np.int64)
    order = np.lexsort((values, groups))
    totals = np.bincount(groups, weights)
    before_group = np.cumsum(totals) - totals
    middles = np.empty(len(values))
    middles[order] = np.cumsum(weights[order]) - weights[order] / 2
    shares = (middles - before_group[groups]) / np.maximum(totals[groups], TINY)
    return np.clip((shares * count).astype(np.int64), 0, count - 1)


def halvings(directions: np.ndarray, weights: np.ndarray, depth: int) -> list[np.ndarray]:
    """For each of `depth` levels, the patch of each direction. Patches 2 i and 2 i + 1 are the halves of patch i above.

    Each patch is cut across its longest axis, so that patches stay compact in a footprint of any shape.
    """
    patches = np.zeros(len(weights), np.int64)
    levels = []
    for _ in range(depth):
        longest = principal_axes(directions, weights, patches)[patches, :, -1]
        along = np.einsum("ij,ij->i", directions, longest)
        patches = 2 * patches + quantile_bins(along, weights, 2, patches)
        levels.append(patches)
    return levels


class RegionCounts:
    """The counts in the pixels of the map `part`, as far as galaxies count there.

    A *block* is a square of the region's pixels, just large enough that there are at most MOST_BLOCKS.

    Attributes
    ----------
    pixels
        The places of the region's pixels in a flattened map.
    by_pixel
        The counts in each of them.
    sectors
        The sectors in which the region is alone, and whose counts in distance are therefore its own.
    """

    def __init__(self, galaxies: Census, randoms: Census, coverage: Coverage, part: np.ndarray | bool = True) -> None:
        region = coverage.counted & part
        footprint = coverage.footprint
        self.is_shifted = coverage.is_shifted
        self.galaxies = galaxies
        self.randoms = randoms
        self.pixels = np.flatnonzero(region)
        self.sectors = whole_sectors(region & footprint, footprint)
        galaxy_moments, random_moments = (self.halves_of(census).sum(axis=0) for census in (galaxies, randoms))
        areas = PIXEL_AREA * footprint.ravel()[self.pixels]
        self._sky_crowding = _distinct_pairs(random_moments) / PIXEL_AREA
        self.by_pixel = Counts.of(galaxy_moments, random_moments, self._sky_crowding * self._radial_crowding, areas)

    def halves_of(self, census: Census) -> np.ndarray:
        """The moments of the census's two halves, in each of the region's pixels."""
        return census.halves.reshape(2, MOMENTS, -1).take(self.pixels, axis=2)

    @cached_property
    def _profile(self) -> Slices:
        """The slices that stand for the region's run of density, even if it has no sector to itself."""
        sectors = self.sectors if len(self.sectors) else np.unique(sector_of_pixel()[self.pixels])
        return _slices_of(self.galaxies, self.randoms, sectors, sky_crowding=1.0, end_depth=0.0)

    @cached_property
    def _radial_crowding(self) -> float:
        """The inverse of the effective volume per steradian."""
        counts = self._profile.counts
        return float(counts.crowding.sum() / max(counts.randoms[WEIGHT].sum() ** 2, TINY))

    @property
    def distance(self) -> float:
        """The distance in Mpc/h from which the clustering on the sky mostly comes."""
        edges = self._profile.edges
        return float(np.average((edges[1:] + edges[:-1]) / 2, weights=self._profile.counts.crowding + TINY))

    def steadied(self, parts: Counts) -> Counts:
        """Few randoms make few pairs, so a part's crowding is raised to that of an even density."""
        even = self._radial_crowding * parts.randoms[WEIGHT] ** 2 / np.maximum(parts.size, PIXEL_AREA)
        return Counts.of(parts.galaxies, parts.randoms, np.maximum(parts.crowding, even), parts.size)

    def slices(self, sectors: np.ndarray) -> Slices:
        is_chosen = np.zeros(SECTORS, bool)
        is_chosen[sectors] = True
        in_sectors = is_chosen[sector_of_pixel()[self.pixels]]
        weight = self.by_pixel.randoms[WEIGHT][in_sectors].sum()
        area = self.by_pixel.size[in_sectors].sum()
        from_pairs = self._sky_crowding[in_sectors].sum() / max(weight**2, TINY)
        sky_crowding = max(from_pairs, 1 / max(area, PIXEL_AREA))
        return _slices_of(self.galaxies, self.randoms, sectors, sky_crowding, SHIFT_BLUR * self.is_shifted)

    def squares(self, side: int) -> np.ndarray:
        """The number of each pixel's square of this side, among the squares that the region has."""
        places = coarse_pixels(self.pixels, side)
        is_present = np.bincount(places) > 0
        return (np.cumsum(is_present) - 1)[places]

    @cached_property
    def directions(self) -> np.ndarray:
        """Of each of the region's pixels."""
        return pixel_directions(self.pixels)

    def mean_directions(self, groups: np.ndarray) -> np.ndarray:
        """Of each group of the region's pixels."""
        sums = np.column_stack([np.bincount(groups, column) for column in self.directions.T])
        return sums / np.maximum(np.linalg.norm(sums, axis=1, keepdims=True), TINY)

    @cached_property
    def block_of_pixel(self) -> np.ndarray:
        side = 1
        while self.squares(side).max() >= MOST_BLOCKS:
            side *= 2
        return self.squares(side)

    @cached_property
    def by_block(self) -> Counts:
        return self.by_pixel.grouped(self.block_of_pixel)

    @cached_property
    def block_directions(self) -> np.ndarray:
        return self.mean_directions(self.block_of_pixel)

    @cached_property
    def patch_levels(self) -> list[np.ndarray]:
        """The `halvings` of the blocks, down to patches of two blocks or so."""
        randoms = self.by_block.randoms[COUNT]  # whole numbers, so the patches are the same on any number of ranks
        depth = int(np.log2(max(1, np.count_nonzero(randoms) / 2)))
        return halvings(self.block_directions, randoms, depth)
