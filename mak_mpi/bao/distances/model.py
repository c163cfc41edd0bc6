"""DESI's model of the BAO (Chen et al. 2024), and its least chi^2 at given alphas. Only the wiggles are dilated:

    P(k, mu) = (b + f mu^2 R)^2 P_smooth(k) / (1 + (k mu Sigma_s)^2 / 2)^2
             + (b + f mu'^2 R)^2 P_wiggle(k') exp(-k'^2 [Sigma_par^2 mu'^2 + Sigma_perp^2 (1 - mu'^2)] / 2),

    k' = k g / alpha_perp,    mu' = mu / (alpha_ap g),    g^2 = 1 + mu^2 (1 / alpha_ap^2 - 1).

R is 1 - exp(-(k smoothing)^2 / 2) for RecIso, and otherwise 1. Smooth *broadband terms* are added to each multipole.
They enter linearly, so they are projected out of both the data and the model.
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import block_diag, null_space
from scipy.optimize import leastsq

from mak_mpi.bao.distances.covariance import TableCovariance
from mak_mpi.bao.distances.measurement import POWER, SCALE_NAMES, UNITS, Measurement
from mak_mpi.bao.distances.settings import (
    BIAS_LIMITS,
    DAMPING_WIDTHS,
    GROWTH_RATE_LIMITS,
    STREAMING,
    FitSettings,
)
from mak_mpi.bao.distances.template import Template
from mak_mpi.bao.distances.transforms import KNOTS, response_matrix
from mak_mpi.errors import InputError
from mak_mpi.survey.spectra.fkp import ORDERS
from mak_mpi.survey.spectra.window import legendre_at

MU, MU_WEIGHTS = (each[6:] for each in np.polynomial.legendre.leggauss(12))  # the model is even in mu
WIGGLE_K = np.linspace(5e-5, 0.7, 3000)
WIGGLES_END = 0.55  # h/Mpc, beyond which a template has only its own rounding
CUBIC_SPLINE = BSpline.basis_element(np.arange(-2, 3), extrapolate=False)
NEGLIGIBLE_TERM = 1e-7  # of a broadband term's norm, if the others span all but that
PARAMETERS = ("bias", "growth_rate", "sigma_par", "sigma_perp", "sigma_s")
WALL_WIDTH = 0.01  # a flat prior ends in a Gaussian of this width
FIXED_WIDTH = 1e-3  # of the prior that holds a parameter in place
INVERSE_SCALES = np.array([10, 5, 0.5, 1, 0.5])  # of the parameters, for the minimiser
TOLERANCE = 1e-4  # as a share of chi^2
SPARE_BINS = 2  # beyond the number of parameters, at least


class Epoch(NamedTuple):
    """The fiducial growth factor, which is 1 today, and growth rate."""

    growth: float
    growth_rate: float


class Solution(NamedTuple):
    """Its chi^2 includes the priors, and its parameters are those of PARAMETERS."""

    chi2: float
    parameters: np.ndarray


class _Priors(NamedTuple):
    """Each is flat from `low` to `high`, and falls as a Gaussian of this `width` outside."""

    low: np.ndarray
    high: np.ndarray
    width: np.ndarray

    @property
    def is_flat(self) -> np.ndarray:
        return self.high > self.low

    def chi2(self, parameters: np.ndarray) -> float:
        return float(np.sum(((parameters - np.clip(parameters, self.low, self.high)) / self.width) ** 2))


def _priors(settings: FitSettings, epoch: Epoch) -> _Priors:
    growth_rate = epoch.growth_rate * settings.has_distortion
    rows = [(*BIAS_LIMITS, WALL_WIDTH)]
    if settings.isotropic or not settings.has_distortion:
        rows.append((growth_rate, growth_rate, FIXED_WIDTH))
    else:
        rows.append((growth_rate * GROWTH_RATE_LIMITS[0], growth_rate * GROWTH_RATE_LIMITS[1], WALL_WIDTH))
    for centre, width in zip(settings.damping_centres, DAMPING_WIDTHS, strict=True):
        rows.append((centre, centre, FIXED_WIDTH if settings.fix_damping else width))
    rows.append((STREAMING, STREAMING, STREAMING) if settings.has_distortion else (0, 0, FIXED_WIDTH))
    return _Priors(*np.array(rows).T)


def _broadband_terms(
    measurement: Measurement, rows: np.ndarray, response: np.ndarray, template: Template
) -> np.ndarray:
    """A column for each. `response` has a row for each fitted entry."""
    spacing = 2 * np.pi / template.sound_horizon
    scales = measurement.scales[rows]

    def spline(order: int, node: int) -> np.ndarray:
        return response[:, order // 2] @ np.nan_to_num(CUBIC_SPLINE(KNOTS / spacing - node))

    if measurement.statistic == POWER:
        nodes = range(int(scales[0] / spacing) - 1, int(scales[-1] / spacing) + 3)
        return np.column_stack([spline(order, node) for order in measurement.orders for node in nodes])
    powers = block_diag(*[np.column_stack([scales**0, scales**2])] * len(measurement.orders))
    return np.column_stack([powers, *(spline(2, node) for node in (0, 1) if 2 in measurement.orders)])


def _fitted_rows(measurement: Measurement, settings: FitSettings) -> np.ndarray:
    limits = settings.range_for(measurement.statistic)
    rows = measurement.rows_within(limits)
    if len(rows) < 2:
        name = SCALE_NAMES[measurement.statistic]
        raise InputError(
            f"the table has {name} from {measurement.scales[0]:.3g} to {measurement.scales[-1]:.3g}, and {len(rows)} "
            f"rows from {limits[0]:g} to {limits[1]:g} {UNITS[measurement.statistic]}. "
            "Check --fit-range, and that the sample is large enough to have those scales."
        )
    if not np.isfinite(measurement.values[:, rows]).all():
        raise InputError("the table has a value in the fitted range that is NaN or infinite. Correct it.")
    return rows


class Likelihood:
    """One measurement's chi^2, in which Hartlap's and Percival's factors are included.

    Attributes
    ----------
    rows
        Those of the measurement that are fitted.
    freedom
        The degrees of freedom. A parameter with a Gaussian prior takes none.
    percival
        Percival's factor, by which the data's part of chi^2 is divided.
    """

    def __init__(
        self,
        measurement: Measurement,
        covariance: TableCovariance,
        template: Template,
        epoch: Epoch,
        settings: FitSettings,
    ) -> None:
        self.rows = _fitted_rows(measurement, settings)
        entries = np.concatenate(
            [number * len(measurement.scales) + self.rows for number in range(len(measurement.values))]
        )
        self._data = measurement.values.ravel()[entries]
        response = response_matrix(measurement).reshape(-1, len(ORDERS), len(KNOTS))[entries]
        to_multipoles = np.array([(2 * order + 1) * MU_WEIGHTS * legendre_at(order, MU) for order in ORDERS])
        self._response = np.einsum("elk,lm->ekm", response, to_multipoles).reshape(len(entries), -1)
        self._priors = _priors(settings, epoch)

        self._whitening = covariance.whitening(entries)
        self._broadband = _broadband_terms(measurement, self.rows, response, template)
        self._broadband /= np.linalg.norm(self._whitening @ self._broadband, axis=0)
        projection = null_space((self._whitening @ self._broadband).T, NEGLIGIBLE_TERM).T @ self._whitening
        alphas = 1 if settings.isotropic else 2
        self.freedom = len(projection) - alphas - int(np.count_nonzero(self._priors.is_flat))
        if self.freedom < SPARE_BINS:
            raise InputError(
                f"the {len(entries)} fitted values are too few for the model's parameters. Use narrower bins, or a "
                "wider --fit-range."
            )
        self.percival = covariance.percival_factor(len(entries), len(entries) - self.freedom)
        projection /= np.sqrt(self.percival)
        self._projected_data = projection @ self._data
        self._projected_response = projection @ self._response

        k, mu = (each.ravel() for each in np.meshgrid(KNOTS, MU, indexing="ij"))
        self._k = k
        self._mu2 = mu**2
        self._kept_distortion = np.ones(len(k))
        if settings.convention == "reciso" and settings.smoothing is not None:
            self._kept_distortion -= np.exp(-((k * settings.smoothing) ** 2) / 2)
        self._smooth = epoch.growth**2 * template.smooth(k)
        self._wiggles = epoch.growth**2 * template.wiggles(WIGGLE_K) * np.exp(-((WIGGLE_K / WIGGLES_END) ** 16))

    def start(self) -> np.ndarray:
        return (self._priors.low + self._priors.high) / 2

    def _dilated(self, alphas: tuple[float, float] | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """k'^2, mu'^2 and the wiggles there. Without alphas there are no wiggles."""
        if alphas is None:
            return self._k**2, self._mu2, np.zeros(len(self._k))
        alpha_iso, alpha_ap = alphas
        g_squared = 1 + self._mu2 * (alpha_ap**-2 - 1)
        k = self._k * np.sqrt(g_squared) * alpha_ap ** (1 / 3) / alpha_iso
        return k**2, self._mu2 / alpha_ap**2 / g_squared, np.interp(k, WIGGLE_K, self._wiggles, right=0)

    def _power_and_slopes(self, parameters: np.ndarray, dilated: tuple[np.ndarray, ...]) -> np.ndarray:
        """P at each k and mu in the first row, and its derivatives by the parameters in the others."""
        bias, growth_rate, sigma_par, sigma_perp, sigma_s = parameters
        k2, mu2, wiggles = dilated
        along2 = self._k**2 * self._mu2
        streaming = 1 + along2 * sigma_s**2 / 2
        smooth_lever = self._mu2 * self._kept_distortion
        smooth_factor = bias + growth_rate * smooth_lever
        smooth = smooth_factor * self._smooth / streaming**2
        wiggle_lever = mu2 * self._kept_distortion
        wiggle_factor = bias + growth_rate * wiggle_lever
        damped = wiggle_factor * wiggles * np.exp(-k2 * (sigma_par**2 * mu2 + sigma_perp**2 * (1 - mu2)) / 2)
        return np.array(
            [
                smooth_factor * smooth + wiggle_factor * damped,
                2 * (smooth + damped),
                2 * (smooth_lever * smooth + wiggle_lever * damped),
                -sigma_par * k2 * mu2 * wiggle_factor * damped,
                -sigma_perp * k2 * (1 - mu2) * wiggle_factor * damped,
                -2 * sigma_s * along2 / streaming * smooth_factor * smooth,
            ]
        )

    def _least_squares(self, dilated: tuple[np.ndarray, ...], start: np.ndarray, held: np.ndarray) -> Solution:
        """With a Gaussian prior about each value of `held` that is not NaN, and none on the other parameters."""
        strengths = np.isfinite(held) / self._priors.width
        centres = np.nan_to_num(held)
        evaluated: dict[bytes, np.ndarray] = {}

        def projected(parameters: np.ndarray) -> np.ndarray:
            key = parameters.tobytes()
            if key not in evaluated:
                evaluated[key] = self._projected_response @ self._power_and_slopes(parameters, dilated).T
            return evaluated[key]

        def residuals(parameters: np.ndarray) -> np.ndarray:
            of_data = projected(parameters)[:, 0] - self._projected_data
            return np.concatenate([of_data, strengths * (parameters - centres)])

        def slopes(parameters: np.ndarray) -> np.ndarray:
            return np.concatenate([projected(parameters)[:, 1:], np.diag(strengths)])

        best, *_ = leastsq(residuals, start, Dfun=slopes, ftol=TOLERANCE, diag=INVERSE_SCALES, full_output=True)
        of_data = np.sum((projected(best)[:, 0] - self._projected_data) ** 2)
        return Solution(float(of_data + self._priors.chi2(best)), best)

    def _at_growth_rate(self, dilated: tuple[np.ndarray, ...], start: np.ndarray, growth_rate: float) -> Solution:
        """With the growth rate held near this value, or free if that is NaN. A bias beyond its limits is held too."""
        held = np.r_[np.nan, growth_rate, self._priors.low[2:]]
        solution = self._least_squares(
            dilated, np.r_[start[0], np.nan_to_num(growth_rate, nan=start[1]), start[2:]], held
        )
        bias = solution.parameters[0]
        if BIAS_LIMITS[0] <= bias <= BIAS_LIMITS[1] or np.isnan(growth_rate):
            return solution
        held[0] = np.clip(bias, *BIAS_LIMITS)
        return self._least_squares(dilated, held, held)

    def solve(self, alphas: tuple[float, float] | None, start: np.ndarray, is_thorough: bool = True) -> Solution:
        """The best other parameters at this alpha_iso and alpha_ap, or without wiggles.

        The minimiser is slow at the kink where a flat prior ends, and the data seldom pin the growth rate down. So that
        is held at each of its limits, and then freed. Unless the search is thorough, it ends at a limit that holds.
        """
        dilated = self._dilated(alphas)
        low, high = self._priors.low[1], self._priors.high[1]
        solutions = []
        for limit in sorted({low, high}, key=lambda each: abs(each - start[1])):
            solutions.append(self._at_growth_rate(dilated, start, limit))
            if low == high or not (is_thorough or low < solutions[-1].parameters[1] < high):
                return min(solutions, key=lambda each: each.chi2)
        best = min(solutions, key=lambda each: each.chi2)
        freed = self._at_growth_rate(dilated, best.parameters, np.nan)
        return min(best, freed, key=lambda each: each.chi2)

    def prediction(self, alphas: tuple[float, float] | None, parameters: np.ndarray) -> np.ndarray:
        """At the fitted rows, with the best broadband terms: (orders, rows)."""
        model = self._response @ self._power_and_slopes(parameters, self._dilated(alphas))[0]
        misfit = self._whitening @ (self._data - model)
        coefficients = np.linalg.lstsq(self._whitening @ self._broadband, misfit, rcond=NEGLIGIBLE_TERM)[0]
        return (model + self._broadband @ coefficients).reshape(-1, len(self.rows))
