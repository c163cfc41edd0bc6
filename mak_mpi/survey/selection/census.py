"""A census: a few small histograms of a catalogue, over the sky and in distance, which every rank can hold."""

import numpy as np
from mpi4py import MPI

from mak_mpi._kernels import binning
from mak_mpi.parallel.collective import Comm, reduce_array, reduce_number
from mak_mpi.survey.selection.pixels import (
    DISTANCE_EDGES,
    LAYER_EDGES,
    SECTORS,
    SHELLS_PER_LAYER,
    SKY_SHAPE,
    coarsened,
    pixels_and_shells,
    sector_of_pixel,
)

POINTS_PER_PIXEL = 40  # enough that an empty pixel is no accident
TAIL_SHARES = (0.002, 0.998)  # the quantiles of distance between which the volume is measured
ROWS_AT_ONCE = 1 << 15
# The moments of the points in a bin: how many have a weight, the sum of the weights, and that of their squares.
# The kernels know this order too.
COUNT, WEIGHT, SQUARES = range(3)
MOMENTS = 3


class Census:
    """Each rank adds its own points, and `total` joins them.

    Attributes
    ----------
    halves
        For two arbitrary halves of the points, a map of each moment. One half can choose what the other measures.
    radial
        The weight in each shell.
    joint
        Each moment, by layer and by sector. Layers without points take no memory, as they are never touched.
    heaviest
        The largest weight.
    """

    def __init__(self) -> None:
        self.halves = np.zeros((2, MOMENTS, *SKY_SHAPE))
        self.radial = np.zeros(len(DISTANCE_EDGES) - 1)
        self.joint = np.zeros((MOMENTS, len(LAYER_EDGES) - 1, SECTORS))
        self.heaviest = 0.0

    def add(self, positions: np.ndarray, weights: np.ndarray) -> None:
        for start in range(0, len(weights), ROWS_AT_ONCE):
            rows = slice(start, start + ROWS_AT_ONCE)
            self._add_rows(np.asarray(positions[rows], np.float64), np.asarray(weights[rows], np.float64))

    def _add_rows(self, positions: np.ndarray, weights: np.ndarray) -> None:
        self.heaviest = max(self.heaviest, float(weights.max()))
        pixels, shells = pixels_and_shells(positions)
        binning.count_on_sky(self.halves.reshape(2, MOMENTS, -1), positions, weights, pixels)
        binning.count_in_depth(self.radial, self.joint, weights, pixels, shells, sector_of_pixel(), SHELLS_PER_LAYER)

    def total(self, comm: Comm) -> "Census":
        """Collective. The census of all ranks' points."""
        whole = Census()
        whole.halves = reduce_array(comm, self.halves)
        whole.radial = reduce_array(comm, self.radial)
        whole.heaviest = reduce_number(comm, self.heaviest, MPI.MAX)
        layers = whole.layers()
        whole.joint[:, layers] = reduce_array(comm, self.joint[:, layers])
        return whole

    def layers(self) -> slice:
        """The layers from the nearest point with a weight to the farthest."""
        shells = np.flatnonzero(self.radial)
        if not len(shells):
            return slice(0, 0)
        return slice(shells[0] // SHELLS_PER_LAYER, shells[-1] // SHELLS_PER_LAYER + 1)

    def sky_map(self, moment: int) -> np.ndarray:
        return self.halves[:, moment].sum(axis=0)

    @property
    def sky(self) -> np.ndarray:
        """The number of points in each pixel, without those that weigh nothing."""
        return self.sky_map(COUNT)

    @property
    def count(self) -> int:
        return round(self.halves[:, COUNT].sum())

    def _neighbours(self, side: int) -> float:
        """Each of a coarse pixel's n points has n - 1 others beside it, and this is their mean over the points."""
        counts = coarsened(self.sky, side)
        return float((counts * (counts - 1)).sum() / counts.sum())

    def reliable_side(self, thinning: float = 1.0) -> int:
        """The least coarsening at which a typical pixel has POINTS_PER_PIXEL, if only a share `thinning` were kept."""
        side = 1
        while side < SKY_SHAPE[0] and thinning * self._neighbours(side) < POINTS_PER_PIXEL:
            side *= 2
        return side

    def points_per_pixel(self) -> float:
        """In a typical pixel of the footprint."""
        side = self.reliable_side()
        return self._neighbours(side) / side**2

    def share_within(self) -> np.ndarray:
        """The share of the weight that lies within each shell's outer edge."""
        return np.cumsum(self.radial) / self.radial.sum()

    def mean_distance(self) -> float:
        return float(np.average(DISTANCE_EDGES[1:], weights=self.radial))

    def sky_fraction(self) -> float:
        """Roughly, since pixels on the footprint's edge count in full."""
        return float(np.mean(coarsened(self.sky, self.reliable_side()) > 0))

    def volume(self) -> float:
        """Roughly, in (Mpc/h)^3, without the thin tails in distance."""
        first_shell, last_shell = np.searchsorted(self.share_within(), TAIL_SHARES)
        near = DISTANCE_EDGES[first_shell]
        far = DISTANCE_EDGES[last_shell + 1]
        return self.sky_fraction() * 4 / 3 * np.pi * (far**3 - near**3)
