"""Between redshift and comoving distance in Mpc/h."""

import numpy as np
from scipy.interpolate import CubicSpline

from mak_mpi._kernels import spline
from mak_mpi.cosmology.growth import HUBBLE_CONSTANT, Background
from mak_mpi.errors import InputError

LIGHT_SPEED = 299_792.458  # km/s
HIGHEST_REDSHIFT = 20.0
TABULATED_ROWS = 400
FEWEST_ROWS = 4  # for a cubic spline
LOOKUP_STEPS = 1 << 13


class _ContinuedSpline:
    """A cubic spline that goes on in a straight line at both ends."""

    def __init__(self, knots: np.ndarray, values: np.ndarray) -> None:
        cubic = CubicSpline(knots, values)
        self._knots = np.ascontiguousarray(cubic.x)
        self._cubics = np.ascontiguousarray(cubic.c[::-1].T)
        self._end_slopes = cubic(cubic.x[[0, -1]], 1)
        step = np.ptp(cubic.x) / LOOKUP_STEPS
        just_before_steps = cubic.x[0] + step * (np.arange(LOOKUP_STEPS + 1) - 1e-6)  # for rounding
        self._interval_of_step = np.searchsorted(cubic.x[1:-1], just_before_steps).astype(np.int32)

    def at(self, points: np.ndarray) -> np.ndarray:
        flat = np.ravel(np.asarray(points, np.float64))
        tables = (self._knots, self._cubics, self._end_slopes, self._interval_of_step)
        return spline.continued_values(*tables, flat).reshape(np.shape(points))[()]


class Distances:
    """Splines both ways through a table. Beyond it they go on in a straight line, as shifted points may need."""

    def __init__(self, redshifts: np.ndarray, distances: np.ndarray) -> None:
        both_rise = np.all(np.diff(redshifts) > 0) and np.all(np.diff(distances) > 0)
        if len(redshifts) < FEWEST_ROWS or not both_rise:
            raise InputError("a table of distances needs four or more rows, with both columns rising. Check it.")
        self._to_distance = _ContinuedSpline(redshifts, distances)
        self._to_redshift = _ContinuedSpline(distances, redshifts)
        self.redshift_range = float(redshifts[0]), float(redshifts[-1])

    @classmethod
    def flat(cls, background: Background) -> "Distances":
        """The distance in a flat universe is the integral of c / (a H) over ln(1 + z)."""
        log_stretch = np.linspace(0, np.log1p(HIGHEST_REDSHIFT), TABULATED_ROWS)  # ln(1 + z)
        slopes = [LIGHT_SPEED / HUBBLE_CONSTANT / (a * background.hubble(a)) for a in np.exp(-log_stretch)]
        distance_at = CubicSpline(log_stretch, slopes).antiderivative()
        return cls(np.expm1(log_stretch), distance_at(log_stretch))

    def distance(self, redshift: np.ndarray) -> np.ndarray:
        return self._to_distance.at(redshift)

    def redshift(self, distance: np.ndarray) -> np.ndarray:
        return self._to_redshift.at(distance)
