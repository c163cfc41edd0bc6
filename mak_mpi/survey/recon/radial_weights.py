"""How heavy the galaxies typically are at each distance, gathered while they are painted."""

from collections.abc import Callable

import numpy as np

from mak_mpi.parallel.collective import Comm, reduce_array
from mak_mpi.survey.selection.pixels import LAYER_EDGES, SHELLS_PER_LAYER, shells_of

GALAXIES_PER_BIN = 20


class RadialWeights:
    """The totals are the same on every rank."""

    def __init__(self) -> None:
        self._moments = np.zeros((3, len(LAYER_EDGES) - 1))

    def add(self, distance: np.ndarray, weights: np.ndarray, comm: Comm) -> None:
        """Collective. Count each rank's new galaxies."""
        layers = shells_of(distance) // SHELLS_PER_LAYER
        own = [np.bincount(layers, values, self._moments.shape[1]) for values in (weights > 0, weights, weights**2)]
        self._moments = self._moments + reduce_array(comm, np.array(own, np.float64))

    def add_scaled(self, other: "RadialWeights", factor_at: Callable[[np.ndarray], np.ndarray]) -> None:
        """Count another's galaxies, with their weights multiplied by a function of their positions' distance."""
        factors = factor_at(np.outer(LAYER_EDGES[1:], [1.0, 0.0, 0.0]))
        self._moments = self._moments + other._moments * factors ** np.arange(3)[:, None]

    @property
    def sum_of_squares(self) -> float:
        return float(self._moments[2].sum())

    def by_distance(self) -> tuple[np.ndarray, np.ndarray]:
        """Some distances, and at each the sum of w^2 over the sum of w. There is only one if that hardly changes."""
        counts, weights, squares = self._moments
        bins = ((np.cumsum(counts) - counts) // GALAXIES_PER_BIN).astype(np.int64)
        totals = np.bincount(bins, weights)
        is_filled = totals > 0
        distances = np.bincount(bins, weights * LAYER_EDGES[1:])[is_filled] / totals[is_filled]
        typical = np.bincount(bins, squares)[is_filled] / totals[is_filled]
        if typical.max() < 1.01 * typical.min():
            return distances[:1], typical[:1]
        return distances, typical
