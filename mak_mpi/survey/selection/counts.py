"""The galaxies and randoms in parts of a survey, and how surely two parts differ in their ratio.

With alpha the ratio of the two total weights, the weight of the galaxies in a part has the expectation E = alpha R,
where R is that of the randoms. Its variance is (Feldman, Kaiser & Peacock 1994)

    V = sum of the galaxies' w^2 + alpha^2 sum of the randoms' w^2 + P alpha^2 integral of n_r^2 dV,

if the power spectrum P is the same on all scales. We take the peak of the true spectrum for P, which makes V an upper
bound for a part of any shape. The part is then as noisy as a Poisson count of N = E^2 / V.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

from mak_mpi.survey.selection.census import COUNT, MOMENTS, SQUARES, WEIGHT

TINY = 1e-300


@dataclass(frozen=True)
class Counts:
    """Sums over some parts of a survey. `rows` has a column for each part, and the properties name its rows."""

    rows: np.ndarray

    @classmethod
    def of(cls, galaxies: np.ndarray, randoms: np.ndarray, crowding: np.ndarray, size: np.ndarray) -> "Counts":
        return cls(np.vstack([galaxies, randoms, crowding, size]))

    @property
    def galaxies(self) -> np.ndarray:
        """A row for each of the census's moments."""
        return self.rows[:MOMENTS]

    @property
    def randoms(self) -> np.ndarray:
        return self.rows[MOMENTS : 2 * MOMENTS]

    @property
    def crowding(self) -> np.ndarray:
        """The integral of the randoms' squared density of weight, n_r^2 dV."""
        return self.rows[-2]

    @property
    def size(self) -> np.ndarray:
        """The solid angle of a part of the sky, or the volume per steradian of a range of distance."""
        return self.rows[-1]

    @property
    def ratio(self) -> np.ndarray:
        """The weight of the galaxies over that of the randoms."""
        return self.galaxies[WEIGHT] / np.maximum(self.randoms[WEIGHT], TINY)

    def __getitem__(self, parts: np.ndarray | list[int]) -> "Counts":
        return Counts(self.rows[:, parts])

    def grouped(self, groups: np.ndarray, count: int = 0) -> "Counts":
        """The sums over the parts that have the same number in `groups`."""
        return Counts(np.array([np.bincount(groups, row, count) for row in self.rows]))

    def total(self) -> "Counts":
        return Counts(self.rows.sum(axis=1, keepdims=True))

    def without(self, parts: "Counts") -> "Counts":
        """What each of the `parts` leaves of this one whole."""
        rest = self.rows - parts.rows
        return Counts(np.where(rest > 1e-9 * self.rows, rest, 0))  # or else it is rounding

    def runs(self) -> tuple["Counts", np.ndarray, np.ndarray]:
        """The sums over every run of consecutive parts, with the start and the stop of each run."""
        running = np.pad(np.cumsum(self.rows, axis=1), ((0, 0), (1, 0)))
        starts, stops = np.triu_indices(running.shape[1], k=1)
        return Counts(np.maximum(running[:, stops] - running[:, starts], 0)), starts, stops


def mean_weight(moments: np.ndarray) -> np.ndarray:
    return moments[WEIGHT] / np.maximum(moments[COUNT], 1)


def _noisy_weight(moments: np.ndarray) -> np.ndarray:
    """The weight of equal points that would have the same total and the same shot noise."""
    return moments[SQUARES] / np.maximum(moments[WEIGHT], TINY)


def shot_variance(part: Counts, whole: Counts) -> np.ndarray:
    """The first two terms of V. The galaxies' is for as many as are expected, since a part may have none."""
    alpha = whole.ratio
    like_randoms = _noisy_weight(part.randoms) * _noisy_weight(whole.galaxies) / _noisy_weight(whole.randoms).clip(TINY)
    galaxy_weight = np.where(part.galaxies[COUNT] > 0, _noisy_weight(part.galaxies), like_randoms)
    return alpha * part.randoms[WEIGHT] * galaxy_weight + alpha**2 * part.randoms[SQUARES]


def _effective_count(part: Counts, whole: Counts, power: float) -> np.ndarray:
    alpha = whole.ratio
    variance = shot_variance(part, whole) + power * alpha**2 * part.crowding
    return (alpha * part.randoms[WEIGHT]) ** 2 / np.maximum(variance, TINY)


def _deviance(excess: np.ndarray) -> np.ndarray:
    """Twice the log-likelihood ratio per effective count, of a part that has `excess` times what is expected.

    A deficit is judged by Poisson's distribution. An excess is judged by the gamma distribution, whose longer tail
    allows for superclusters.
    """
    deficit = xlogy(excess, excess) - excess + 1
    surplus = excess - 1 - np.log(np.maximum(excess, 1))
    return 2 * np.where(excess < 1, deficit, surplus)


def significance(first: Counts, second: Counts, power: float) -> np.ndarray:
    """By how many standard deviations each of the `first` parts differs in its ratio from its `second`.

    There are many more small parts than large ones, so chance gives them larger extremes. That is taken off.
    """
    whole = Counts(first.rows + second.rows)
    first_count = _effective_count(first, whole, power)
    second_count = _effective_count(second, whole, power)
    has_both = (first_count > 0) & (second_count > 0)
    first_ratio = np.where(has_both, first.ratio, 0)
    second_ratio = np.where(has_both, second.ratio, 0)
    common = (first_count * first_ratio + second_count * second_ratio) / np.maximum(first_count + second_count, TINY)
    common = np.maximum(common, TINY)
    deviance = first_count * _deviance(first_ratio / common) + second_count * _deviance(second_ratio / common)

    smaller_share = np.minimum(first.randoms[COUNT], second.randoms[COUNT]) / np.maximum(whole.randoms[COUNT], 1)
    for_many_trials = -2 * np.log(np.maximum(2 * smaller_share, 1e-4))
    return np.sqrt(np.maximum(deviance - for_many_trials, 0)) * has_both
