"""A census: two small histograms of a catalogue, over the sky and in distance, which every rank can hold."""

import numpy as np

from mak_mpi.parallel.collective import Comm, reduce_array
from mak_mpi.points.sky import distance_of

SKY_SHAPE = (256, 512)  # pixels of equal area: even steps in the sine of the latitude, and in longitude
DISTANCE_DECADES = (-2, 6)  # from 0.01 to a million Mpc/h
SHELLS_PER_DECADE = 1000
DISTANCE_EDGES = np.logspace(*DISTANCE_DECADES, SHELLS_PER_DECADE * int(np.ptp(DISTANCE_DECADES)) + 1)
POINTS_PER_PIXEL = 40  # enough that an empty pixel is no accident
TAIL_SHARES = (0.002, 0.998)  # the quantiles of distance between which the volume is measured


def _sky_pixels(positions: np.ndarray, distance: np.ndarray) -> np.ndarray:
    rows, columns = SKY_SHAPE
    x, y, z = positions.T
    row = np.minimum((z / distance + 1) / 2 * rows, rows - 1).astype(np.int64)
    column = np.floor(np.arctan2(y, x) / (2 * np.pi) * columns).astype(np.int64) % columns
    return row * columns + column


def _shells(distance: np.ndarray) -> np.ndarray:
    decades = np.log10(distance) - DISTANCE_DECADES[0]
    shell = (decades * SHELLS_PER_DECADE).astype(np.int64)
    return np.clip(shell, 0, len(DISTANCE_EDGES) - 2)


class Census:
    """Each rank adds its own points, and `total` joins them.

    Attributes
    ----------
    sky
        The number of points in each pixel, without those that weigh nothing.
    radial
        The weight in each shell between two DISTANCE_EDGES.
    """

    def __init__(self) -> None:
        self.sky = np.zeros(SKY_SHAPE)
        self.radial = np.zeros(len(DISTANCE_EDGES) - 1)

    def add(self, positions: np.ndarray, weights: np.ndarray) -> None:
        distance = np.maximum(distance_of(positions), DISTANCE_EDGES[0])
        counts = np.bincount(_sky_pixels(positions, distance), weights > 0, self.sky.size)
        self.sky += counts.reshape(SKY_SHAPE)
        self.radial += np.bincount(_shells(distance), weights, len(self.radial))

    def total(self, comm: Comm) -> "Census":
        """Collective. The census of all ranks' points."""
        whole = Census()
        whole.sky = reduce_array(comm, self.sky)
        whole.radial = reduce_array(comm, self.radial)
        return whole

    @property
    def count(self) -> int:
        return round(self.sky.sum())

    def coarse_sky(self, side: int) -> np.ndarray:
        """The counts in pixels that are `side` times as wide and as high."""
        return self.sky.reshape(SKY_SHAPE[0] // side, side, -1, side).sum(axis=(1, 3))

    def reliable_side(self, thinning: float = 1.0) -> int:
        """The least `side` at which a typical pixel has POINTS_PER_PIXEL, if only a share `thinning` were kept."""
        side = 1
        while side < SKY_SHAPE[0]:
            counts = self.coarse_sky(side)
            # Each of a pixel's n points has n - 1 others beside it, and this is their mean over the points.
            neighbours = (counts * (counts - 1)).sum() / counts.sum()
            if thinning * neighbours >= POINTS_PER_PIXEL:
                break
            side *= 2
        return side

    def share_within(self) -> np.ndarray:
        """The share of the weight that lies within each shell's outer edge."""
        return np.cumsum(self.radial) / self.radial.sum()

    def mean_distance(self) -> float:
        return float(np.average(DISTANCE_EDGES[1:], weights=self.radial))

    def sky_fraction(self) -> float:
        """Roughly, since pixels on the footprint's edge count in full."""
        return float(np.mean(self.coarse_sky(self.reliable_side()) > 0))

    def volume(self) -> float:
        """Roughly, in (Mpc/h)^3, without the thin tails in distance."""
        first_shell, last_shell = np.searchsorted(self.share_within(), TAIL_SHARES)
        near = DISTANCE_EDGES[first_shell]
        far = DISTANCE_EDGES[last_shell + 1]
        return self.sky_fraction() * 4 / 3 * np.pi * (far**3 - near**3)
