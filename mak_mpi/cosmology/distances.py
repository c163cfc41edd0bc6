"""Between redshift and comoving distance in Mpc/h."""

import numpy as np
from scipy.interpolate import CubicSpline

from mak_mpi.cosmology.growth import HUBBLE_CONSTANT, Background
from mak_mpi.errors import InputError

LIGHT_SPEED = 299_792.458  # km/s
HIGHEST_REDSHIFT = 20.0
TABULATED_ROWS = 400
FEWEST_ROWS = 4  # for a cubic spline


class Distances:
    """Splines both ways through a table. Beyond it they go on in a straight line, as shifted points may need."""

    def __init__(self, redshifts: np.ndarray, distances: np.ndarray) -> None:
        both_rise = np.all(np.diff(redshifts) > 0) and np.all(np.diff(distances) > 0)
        if len(redshifts) < FEWEST_ROWS or not both_rise:
            raise InputError("a table of distances needs four or more rows, with both columns rising. Check it.")
        self._to_distance = CubicSpline(redshifts, distances)
        self._to_redshift = CubicSpline(distances, redshifts)
        self.redshift_range = float(redshifts[0]), float(redshifts[-1])

    @classmethod
    def flat(cls, background: Background) -> "Distances":
        """The distance in a flat universe is the integral of c / (a H) over ln(1 + z)."""
        log_stretch = np.linspace(0, np.log1p(HIGHEST_REDSHIFT), TABULATED_ROWS)  # ln(1 + z)
        slopes = [LIGHT_SPEED / HUBBLE_CONSTANT / (a * background.hubble(a)) for a in np.exp(-log_stretch)]
        distance_at = CubicSpline(log_stretch, slopes).antiderivative()
        return cls(np.expm1(log_stretch), distance_at(log_stretch))

    @staticmethod
    def _continued(spline: CubicSpline, values: np.ndarray) -> np.ndarray:
        within = np.clip(values, spline.x[0], spline.x[-1])
        first_slope, last_slope = spline(spline.x[[0, -1]], 1)
        return spline(within) + (values - within) * np.where(values < within, first_slope, last_slope)

    def distance(self, redshift: np.ndarray) -> np.ndarray:
        return self._continued(self._to_distance, np.asarray(redshift, np.float64))

    def redshift(self, distance: np.ndarray) -> np.ndarray:
        return self._continued(self._to_redshift, np.asarray(distance, np.float64))
