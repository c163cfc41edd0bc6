"""The alphas' distribution: exp(-chi^2 / 2) on a grid, with chi^2 minimised over the other parameters at each node.

A coarse grid over the whole prior finds every minimum. Finer ones then close in on where the distribution has weight.
No random numbers are drawn, so a fit always gives the same result.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import ndtr

from mak_mpi.bao.distances.model import Likelihood, Solution
from mak_mpi.bao.distances.settings import ALPHA_LIMITS

WIDEST_STEP = 0.0125  # in alpha_iso; the peak's own width is about 0.1
COARSE_AP_NODES = 5
FINE_NODES = 13
SMOOTH_NODES = 301  # to which a grid is interpolated
NEGLIGIBLE_CHI2 = 20.0  # above the least
CORE_CHI2 = 11.8  # which bounds 99.7% of a Gaussian in two dimensions
MOST_ZOOMS = 6
LEAST_ZOOM = 0.5  # a finer grid is worth its while if it is at most this wide, along either axis
QUANTILES = ndtr(np.array([-1.0, 0.0, 1.0]))
# The powers of alpha_iso and of alpha_ap that make each alpha.
EXPONENTS = {"alpha_iso": (1, 0), "alpha_ap": (0, 1), "alpha_par": (1, 2 / 3), "alpha_perp": (1, -1 / 3)}


class Estimate(NamedTuple):
    """A measured number.

    Attributes
    ----------
    value : float
        The median of its distribution.
    error : float
        Half the width of the central 68% of that distribution.
    """

    value: float
    error: float


@dataclass(frozen=True)
class Surface:
    """chi^2 at each `alpha_iso` and `alpha_ap`. An isotropic fit has only the alpha_ap 1."""

    alpha_iso: np.ndarray
    alpha_ap: np.ndarray
    chi2: np.ndarray

    def interpolated(self) -> "Surface":
        alpha_iso = np.linspace(self.alpha_iso[0], self.alpha_iso[-1], SMOOTH_NODES)
        chi2 = CubicSpline(self.alpha_iso, self.chi2)(alpha_iso)
        if len(self.alpha_ap) == 1:
            return Surface(alpha_iso, self.alpha_ap, chi2)
        alpha_ap = np.linspace(self.alpha_ap[0], self.alpha_ap[-1], SMOOTH_NODES)
        return Surface(alpha_iso, alpha_ap, CubicSpline(self.alpha_ap, chi2, axis=1)(alpha_ap))

    @property
    def excess(self) -> np.ndarray:
        return self.chi2 - self.chi2.min()

    @property
    def best(self) -> tuple[float, float]:
        row, column = np.unravel_index(self.chi2.argmin(), self.chi2.shape)
        return float(self.alpha_iso[row]), float(self.alpha_ap[column])

    def values_of(self, name: str) -> np.ndarray:
        of_iso, of_ap = EXPONENTS[name]
        return np.outer(self.alpha_iso**of_iso, self.alpha_ap**of_ap)

    def estimate(self, name: str) -> Estimate:
        values, places = np.unique(self.values_of(name), return_inverse=True)
        weights = np.bincount(places.ravel(), np.exp(-self.excess.ravel() / 2))
        low, median, high = np.interp(QUANTILES, (np.cumsum(weights) - weights / 2) / weights.sum(), values)
        return Estimate(float(median), float(high - low) / 2)

    def correlation(self, first: str, second: str) -> float:
        """Within the distribution's core, since far tails would decide it otherwise."""
        is_core = self.excess < CORE_CHI2
        values = [self.values_of(name)[is_core] for name in (first, second)]
        moments = np.cov(values, aweights=np.exp(-self.excess[is_core] / 2))
        return float(moments[0, 1] / np.sqrt(moments[0, 0] * moments[1, 1]))


class Posterior(NamedTuple):
    """The surface over the `whole` prior and that `near` the weight, both interpolated, and the best solution."""

    whole: Surface
    near: Surface
    solution: Solution


def _surface(likelihood: Likelihood, alpha_iso: np.ndarray, alpha_ap: np.ndarray, start: np.ndarray) -> Surface:
    """Each node has the same start, or else a strong damping at one would hide the wiggles from the next."""
    chi2 = [[likelihood.solve((iso, ap), start, is_thorough=False).chi2 for ap in alpha_ap] for iso in alpha_iso]
    return Surface(alpha_iso, alpha_ap, np.array(chi2)).interpolated()


def _span_of_weight(nodes: np.ndarray, excess: np.ndarray) -> tuple[float, float]:
    """Along one axis, with a margin."""
    inside = nodes[excess < NEGLIGIBLE_CHI2]
    margin = 0.1 * np.ptp(inside) + 0.01 * np.ptp(nodes)
    return max(inside[0] - margin, ALPHA_LIMITS[0]), min(inside[-1] + margin, ALPHA_LIMITS[1])


def _iso_nodes(span: tuple[float, float]) -> np.ndarray:
    return np.linspace(*span, max(FINE_NODES, round((span[1] - span[0]) / WIDEST_STEP) + 1))


def posterior_of(likelihood: Likelihood, isotropic: bool) -> Posterior:
    no_distortion = np.ones(1)
    coarse_ap = no_distortion if isotropic else np.linspace(*ALPHA_LIMITS, COARSE_AP_NODES)
    whole = _surface(likelihood, _iso_nodes(ALPHA_LIMITS), coarse_ap, likelihood.start())
    near = whole
    start = likelihood.solve(whole.best, likelihood.start()).parameters
    for zoom in range(MOST_ZOOMS):
        iso_span = _span_of_weight(near.alpha_iso, near.excess.min(axis=1))
        ap_span = _span_of_weight(near.alpha_ap, near.excess.min(axis=0))
        iso_narrows = np.ptp(iso_span) < LEAST_ZOOM * np.ptp(near.alpha_iso)
        ap_narrows = np.ptp(ap_span) < LEAST_ZOOM * np.ptp(near.alpha_ap)
        if zoom and not iso_narrows and not ap_narrows:
            break
        fine_ap = no_distortion if isotropic else np.linspace(*ap_span, FINE_NODES)
        near = _surface(likelihood, _iso_nodes(iso_span), fine_ap, start)
    return Posterior(whole, near, likelihood.solve(near.best, start))
