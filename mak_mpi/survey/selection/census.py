"""Small summaries of galaxies and randoms, over the sky and in distance, and the mistakes that they show."""

import numpy as np

from mak_mpi.parallel.collective import Comm, reduce_array
from mak_mpi.points.sky import distance_of

SKY_SHAPE = (256, 512)  # equal areas: in the sine of the latitude, and in longitude
DISTANCE_BINS_PER_DECADE, DISTANCE_DECADES = 1000, (-2, 6)
DISTANCE_EDGES = np.logspace(*DISTANCE_DECADES, DISTANCE_BINS_PER_DECADE * int(np.ptp(DISTANCE_DECADES)) + 1)
POINTS_PER_PIXEL = 40  # enough that an empty pixel is no accident


class Census:
    """Points are added on any rank; `total` is collective. Those without weight do not count."""

    def __init__(self) -> None:
        self.sky = np.zeros(SKY_SHAPE)
        self.radial = np.zeros(len(DISTANCE_EDGES) - 1)  # by weight

    def add(self, positions: np.ndarray, weights: np.ndarray) -> None:
        distance = np.maximum(distance_of(positions), DISTANCE_EDGES[0])
        x, y, z = positions.T
        row = np.minimum((z / distance + 1) / 2 * SKY_SHAPE[0], SKY_SHAPE[0] - 1).astype(np.int64)
        column = np.floor(np.arctan2(y, x) / (2 * np.pi) * SKY_SHAPE[1]).astype(np.int64) % SKY_SHAPE[1]
        self.sky += np.bincount(row * SKY_SHAPE[1] + column, weights > 0, self.sky.size).reshape(SKY_SHAPE)
        shell = ((np.log10(distance) - DISTANCE_DECADES[0]) * DISTANCE_BINS_PER_DECADE).astype(np.int64)
        self.radial += np.bincount(np.clip(shell, 0, len(self.radial) - 1), weights, len(self.radial))

    def total(self, comm: Comm) -> "Census":
        whole = Census()
        whole.sky, whole.radial = reduce_array(comm, self.sky), reduce_array(comm, self.radial)
        return whole

    @property
    def count(self) -> int:
        return round(self.sky.sum())

    def mean_distance(self) -> float:
        return float(np.average(DISTANCE_EDGES[1:], weights=self.radial))

    def sky_fraction(self) -> float:
        """Roughly: pixels on the footprint's edge count in full."""
        return float(np.mean(_coarsened(self.sky, _pixel_side(self.sky)) > 0))

    def volume(self) -> float:
        """Roughly, without the thin tails in distance."""
        shares = np.cumsum(self.radial) / self.radial.sum()
        near, far = DISTANCE_EDGES[np.searchsorted(shares, [0.002, 0.998]) + np.array([0, 1])]
        return self.sky_fraction() * 4 / 3 * np.pi * (far**3 - near**3)


def _coarsened(sky: np.ndarray, side: int) -> np.ndarray:
    return sky.reshape(SKY_SHAPE[0] // side, side, -1, side).sum(axis=(1, 3))


def _pixel_side(sky: np.ndarray, scale: float = 1.0) -> int:
    """The finest pixels of which a typical one holds enough points, once they are multiplied by `scale`."""
    side = 1
    while side < SKY_SHAPE[0]:
        counts = _coarsened(sky, side)
        others = (counts * (counts - 1)).sum() / counts.sum()  # in the pixel of an average point
        if scale * others >= POINTS_PER_PIXEL:
            break
        side *= 2
    return side
