"""Where the randoms are, and so where galaxies count. A galaxy elsewhere is a *stray*.

Randoms trace an edge only to within their spacing, so a few galaxies always lie just beyond the last of them. Those
count, unless there are more of them than chance explains. Then the edge is drawn tightly.
"""

from dataclasses import dataclass, replace

import numpy as np

from mak_mpi.survey.selection.census import COUNT, POINTS_PER_PIXEL, WEIGHT, Census
from mak_mpi.survey.selection.pixels import (
    DISTANCE_EDGES,
    LAYER_EDGES,
    SHELLS_PER_LAYER,
    SKY_SHAPE,
    nearest_labels,
    pixels_and_shells,
    whole_sectors,
)

WRAPPING = ("nearest", "wrap")  # how a map continues beyond the poles, and in longitude
TRIMMED_SIDE = 5  # of the square of pixels that is cut out around a stray
BY_CHANCE = 5  # points of the sparser catalogue that may lie beyond all of the other's
MARGIN_SHARE = 0.05  # of an edge's distance
LEAST_MARGIN = 15.0  # Mpc/h, which is also the narrowest gap in distance that is no accident
SHIFT_BLUR = 60.0  # Mpc/h, the depth over which shifts smear an end in distance
LARGE_SHARE = 0.02  # of the galaxies or the randoms, from which a piece's own depth is checked
OUTLIER_GAP = 1.5  # the ratio of two distances with nothing between them, beyond which the last points are outliers
OUTLIER_SHARE = 0.01  # of the points, at most


@dataclass(frozen=True)
class Coverage:
    """A *piece* is a part of the footprint that touches no other.

    Attributes
    ----------
    footprint
        A map of the pixels that the randoms cover.
    counted
        A map of the pixels in which galaxies count.
    pieces
        A map of the number of the nearest piece.
    shells
        Whether galaxies count, in each shell.
    layers_of_pieces
        The same by layer, for those pieces whose randoms reach less far than their galaxies.
    is_shifted
        Whether the points have been shifted. That blurs the ends in distance, differently for galaxies and randoms,
        and gives the randoms a clustering of their own.
    """

    footprint: np.ndarray
    counted: np.ndarray
    pieces: np.ndarray
    shells: np.ndarray
    layers_of_pieces: dict[int, np.ndarray]
    is_shifted: bool

    def holds(self, positions: np.ndarray) -> np.ndarray:
        pixels, shells = pixels_and_shells(positions)
        is_held = self.counted.ravel()[pixels] & self.shells[shells]
        for piece, layers in self.layers_of_pieces.items():
            is_held &= (self.pieces.ravel()[pixels] != piece) | layers[shells // SHELLS_PER_LAYER]
        return is_held

    def leaves_out_some(self, census: Census) -> bool:
        return bool(census.sky[~self.counted].any() or census.radial[~self.shells].any() or self.layers_of_pieces)

    def strays_on_sky(self, galaxies: Census) -> int:
        return round(galaxies.sky[~self.counted].sum())

    def strays_in_distance(self, galaxies: Census) -> int:
        """Roughly, since the shells hold weights and not counts."""
        strays = galaxies.count * galaxies.radial[~self.shells].sum() / galaxies.radial.sum()
        for piece, layers in self.layers_of_pieces.items():
            sectors = whole_sectors(self.footprint & (self.pieces == piece), self.footprint)
            is_new = ~layers & self.shells[::SHELLS_PER_LAYER]
            strays += galaxies.joint[COUNT][np.ix_(is_new, sectors)].sum()
        return round(strays)


def _window_side(randoms: Census) -> int:
    """The side in pixels of a square that is never empty by chance. It is odd, so that it has a central pixel."""
    pixels = POINTS_PER_PIXEL / max(randoms.points_per_pixel(), POINTS_PER_PIXEL / SKY_SHAPE[0] ** 2)
    return int(np.ceil(np.sqrt(pixels))) | 1


def _widened(sky_map: np.ndarray, side: int | tuple[int, int]) -> np.ndarray:
    from scipy.ndimage import maximum_filter  # not above, where every rank would load it

    return maximum_filter(sky_map, side, mode=WRAPPING)


def _footprint(counts: np.ndarray, side: int | tuple[int, int]) -> np.ndarray:
    """The pixels that lie in no empty square of this side, or rectangle of these sides."""
    is_centre_of_empty = ~_widened(counts > 0, side)
    return ~_widened(is_centre_of_empty, side)


def _without_narrow_gaps(randoms: Census, footprint: np.ndarray, side: int) -> np.ndarray:
    """A gap that is too narrow for an empty square still holds an empty row or column of the same area."""
    if side**2 > SKY_SHAPE[0] // 2:
        return footprint
    parted = footprint & _footprint(randoms.sky, (1, side**2)) & _footprint(randoms.sky, (side**2, 1))
    return parted if parted.any() else footprint


def _counted_sky(galaxies: Census, randoms: Census, footprint: np.ndarray, side: int) -> np.ndarray:
    with_rim = _widened(footprint, 2 * side + 1)
    in_rim = galaxies.sky[with_rim & ~footprint].sum()
    # By chance, galaxies overstep the randoms' edge less often than one half of the randoms oversteps the other's.
    first, second = randoms.halves[:, COUNT]
    overstepping_share = second[~_footprint(first, side)].sum() / max(second.sum(), 1)
    expected = overstepping_share * galaxies.count
    if in_rim > BY_CHANCE + 1.5 * expected + 3 * np.sqrt(expected):
        return footprint
    return with_rim


def _pieces(footprint: np.ndarray) -> np.ndarray:
    from scipy.ndimage import label
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import connected_components

    # The first column is repeated after the last. Pixels that touch across that seam, or at a pole, are then linked.
    labels, count = label(np.hstack([footprint, footprint[:, :1]]), structure=np.ones((3, 3)))
    links = [(labels[:, 0], labels[:, -1])]
    for at_pole in (labels[0], labels[-1]):
        present = at_pole[at_pole > 0]
        links.append((present[:-1], present[1:]))
    first, second = np.concatenate(links, axis=1)
    graph = coo_matrix((np.ones(len(first)), (first, second)), shape=(count + 1, count + 1))
    _, joined = connected_components(graph, directed=False)

    _, numbers = np.unique(joined[labels[:, :-1][footprint]], return_inverse=True)
    if not numbers.any():
        return np.zeros(SKY_SHAPE, np.int32)
    pieces = np.full(SKY_SHAPE, -1, np.int32)
    pieces[footprint] = numbers
    return np.ascontiguousarray(nearest_labels(pieces))


def _counted_distances(
    galaxies: np.ndarray, has_randoms: np.ndarray, edges: np.ndarray, by_chance: float
) -> np.ndarray:
    """Whether galaxies count in each bin of distance, from how many there are in each."""
    is_counted = has_randoms.copy()
    changes = np.flatnonzero(np.diff(np.concatenate([[True], has_randoms, [True]])))
    for start, stop in changes.reshape(-1, 2):  # the runs of bins without randoms
        if start > 0 and stop < len(has_randoms):
            is_narrow = edges[stop] - edges[start] < LEAST_MARGIN
            is_counted[start:stop] = is_narrow or galaxies[start:stop].sum() <= 2 * by_chance
            continue
        edge = edges[start] if start > 0 else edges[stop]
        in_margin = np.abs(edges[start:stop] - edge) < max(MARGIN_SHARE * edge, LEAST_MARGIN)
        if galaxies[start:stop][in_margin].sum() <= by_chance:
            is_counted[start:stop] = in_margin
    return is_counted


def shares_of_pieces(galaxies: Census, randoms: Census, pieces: np.ndarray) -> np.ndarray:
    """Each piece's share of the galaxies or of the randoms, whichever is more."""
    shares = [np.bincount(pieces.ravel(), census.sky.ravel()) / census.count for census in (galaxies, randoms)]
    return np.max(shares, axis=0)


def _layers_of_pieces(
    galaxies: Census, randoms: Census, footprint: np.ndarray, pieces: np.ndarray, by_chance: float
) -> dict[int, np.ndarray]:
    found: dict[int, np.ndarray] = {}
    if not pieces.any():
        return found
    for piece in np.flatnonzero(shares_of_pieces(galaxies, randoms, pieces) >= LARGE_SHARE):
        sectors = whole_sectors(footprint & (pieces == piece), footprint)
        counts = galaxies.joint[COUNT][:, sectors].sum(axis=1)
        has_randoms = randoms.joint[WEIGHT][:, sectors].any(axis=1)
        if has_randoms.any():
            layers = _counted_distances(counts, has_randoms, LAYER_EDGES, by_chance)
            if counts[~layers].sum() > 2 * by_chance:
                found[int(piece)] = layers
    return found


def _shifted_coverage(galaxies: Census, randoms: Census, unshifted: Census) -> Coverage:
    """Shifts can close a gap on the sky, so the pieces are those from before."""
    side = _window_side(randoms)
    before = _footprint(unshifted.sky, _window_side(unshifted))
    after = _footprint(randoms.sky, side)
    first, last = np.flatnonzero(randoms.radial)[[0, -1]]
    distances = DISTANCE_EDGES[:-1]
    return Coverage(
        footprint=before | after,
        counted=before | _counted_sky(galaxies, randoms, after, side),
        pieces=_pieces(_without_narrow_gaps(unshifted, before, _window_side(unshifted))),
        shells=(distances > distances[first] - SHIFT_BLUR) & (distances < distances[last] + SHIFT_BLUR),
        layers_of_pieces={},
        is_shifted=True,
    )


def find_coverage(galaxies: Census, randoms: Census, unshifted: Census | None = None) -> Coverage:
    """From total censuses, all of which must have points. If the first two are shifted, give the randoms' original."""
    if unshifted is not None:
        return _shifted_coverage(galaxies, randoms, unshifted)
    side = _window_side(randoms)
    footprint = _footprint(randoms.sky, side)
    pieces = _pieces(_without_narrow_gaps(randoms, footprint, side))
    by_chance = BY_CHANCE * max(1.0, galaxies.count / randoms.count)
    galaxies_per_shell = galaxies.count * galaxies.radial / galaxies.radial.sum()
    return Coverage(
        footprint=footprint,
        counted=_counted_sky(galaxies, randoms, footprint, side),
        pieces=pieces,
        shells=_counted_distances(galaxies_per_shell, randoms.radial > 0, DISTANCE_EDGES, by_chance),
        layers_of_pieces=_layers_of_pieces(galaxies, randoms, footprint, pieces, by_chance),
        is_shifted=False,
    )


def _trimmed_bins(is_counted: np.ndarray, galaxies: np.ndarray) -> np.ndarray:
    """Without the bins of distance that lie next to one with strays."""
    has_strays = ~is_counted & (galaxies > 0)
    return is_counted & (np.convolve(has_strays, np.ones(3), "same") == 0)


def trimmed(coverage: Coverage, galaxies: Census) -> Coverage:
    """Without the bins next to strays, which the randoms fill only in part. It is for both catalogues alike."""
    counted = coverage.counted & ~_widened(~coverage.counted & (galaxies.sky > 0), TRIMMED_SIDE)
    is_left = np.bincount(coverage.pieces.ravel(), (counted & coverage.footprint).ravel()) > 0
    counted |= coverage.counted & ~is_left[coverage.pieces]
    by_layer = galaxies.joint[COUNT].sum(axis=1)
    return replace(
        coverage,
        counted=counted,
        shells=_trimmed_bins(coverage.shells, galaxies.radial),
        layers_of_pieces={piece: _trimmed_bins(each, by_layer) for piece, each in coverage.layers_of_pieces.items()},
    )


def reach_without_outliers(census: Census) -> float:
    """The distance within which all points lie, but for a few that a wide gap parts from the rest."""
    counts = census.joint[COUNT].sum(axis=1)
    occupied = np.flatnonzero(counts)
    beyond = counts.sum() - np.cumsum(counts[occupied])
    ends = LAYER_EDGES[occupied + 1]
    next_starts = np.append(LAYER_EDGES[occupied[1:]], np.inf)
    is_last = (next_starts > OUTLIER_GAP * ends) & (beyond <= OUTLIER_SHARE * counts.sum())
    return float(ends[np.argmax(is_last)])
