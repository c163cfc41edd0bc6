"""A measurement's covariance, over the monopole's rows and then the quadrupole's.

The Gaussian one is that of Feldman, Kaiser & Peacock (1994), with the shapes g and h of survey/spectra/coupling.py:

    cov(P_l(k), P_l'(k')) = 2 (2 l + 1) (2 l' + 1) < L_l L_l' |P(k, mu) g(q) + N h(q)|^2 >,

as a mean over both shells, with q = k - k'. It takes the two modes to have the same angle to the line of sight. For a
given length q, the chance that they differ by it is [U(k - k') - U(k + k')] / (4 pi k k'), where U is the uniform
distribution from -q to q. Any measurement is a sum over thin shells, and so has a covariance that follows from theirs.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import hankel, toeplitz

from mak_mpi.bao.distances.measurement import POWER, Measurement
from mak_mpi.bao.distances.template import Template
from mak_mpi.errors import InputError
from mak_mpi.mesh.spectra import PowerSpectrum
from mak_mpi.survey.spectra.coupling import Coupling
from mak_mpi.survey.spectra.modes import mean_bessel, taper
from mak_mpi.survey.spectra.window import COSINE_WEIGHTS, COSINES, SurveyWindow, legendre_at

STEP = 0.001  # h/Mpc, of the thin shells
SMOOTHING = (0.015, 0.1)  # the measured spectrum is smoothed over the first, in h/Mpc, plus the second times k
ASYMMETRY = 1e-4  # of a correlation coefficient, which rounding may leave
LEAST_EIGENVALUE = 1e-9  # of the matrix of correlation coefficients
SPARE_MOCKS = 5  # beyond the number of bins, without which Percival's factor has no value


@dataclass(frozen=True)
class TableCovariance:
    """`mocks` is the number that it was estimated from, or None if it has no noise. `origin` is for the record."""

    matrix: np.ndarray
    mocks: int | None
    origin: str

    def hartlap_factor(self, bins: int) -> float:
        """By which the inverse of the matrix is too large (Hartlap, Simon & Schneider 2007)."""
        if self.mocks is None:
            return 1.0
        if self.mocks < bins + SPARE_MOCKS:
            raise InputError(
                f"a covariance of {bins} bins needs at least {bins + SPARE_MOCKS} mocks, and it has {self.mocks}. "
                "Use more mocks, fewer bins, or the Gaussian covariance."
            )
        return (self.mocks - 1) / (self.mocks - bins - 2)

    def percival_factor(self, bins: int, parameters: int) -> float:
        """By which the noise of the matrix raises the parameters' variance (Percival et al. 2014)."""
        if self.mocks is None:
            return 1.0
        spare = self.mocks - bins
        a = 2 / ((spare - 1) * (spare - 4))
        b = (spare - 2) / ((spare - 1) * (spare - 4))
        return (1 + b * (bins - parameters)) / (1 + a + b * (parameters + 1))

    def whitening(self, entries: np.ndarray) -> np.ndarray:
        """A matrix that makes these entries of the measurement independent, with variances of 1."""
        hartlap = self.hartlap_factor(len(entries))
        matrix = self.matrix[np.ix_(entries, entries)]
        if not np.isfinite(matrix).all() or np.diag(matrix).min() <= 0:
            raise InputError(f"{self.origin} has a variance that is not positive, or a NaN. Give a true covariance.")
        errors = np.sqrt(np.diag(matrix))
        correlation = matrix / np.outer(errors, errors)
        if np.abs(correlation - correlation.T).max() > ASYMMETRY:
            raise InputError(f"{self.origin} is not symmetric. Give a true covariance.")
        variances, directions = np.linalg.eigh(correlation)
        if variances[0] < LEAST_EIGENVALUE:
            raise InputError(
                f"{self.origin} is not positive definite in the fitted range. Give one from more mocks or with more "
                "digits, or use wider bins."
            )
        return directions.T / np.sqrt(hartlap * variances)[:, None] / errors


def mock_covariance(measurement: Measurement, mocks: Sequence[tuple[str, Measurement]]) -> TableCovariance:
    """From the mocks' own measurements, each with its name."""
    lows, highs = measurement.bins()
    for name, mock in mocks:
        has_same_shape = mock.statistic == measurement.statistic and mock.values.shape == measurement.values.shape
        if not has_same_shape or np.any(np.abs(mock.scales - measurement.scales) > (highs - lows) / 4):
            raise InputError(f"{name} has other bins or multipoles than the data. Measure all alike.")
    samples = np.array([mock.values.ravel() for _, mock in mocks])
    if len(np.unique(samples, axis=0)) < max(len(samples), 2):
        raise InputError("the mocks' measurements are not all different, or there is only one. Give each mock once.")
    return TableCovariance(np.cov(samples.T), len(mocks), f"the covariance of {len(mocks)} mocks")


def _smoothed_power(spectrum: PowerSpectrum, template: Template, k: np.ndarray) -> np.ndarray:
    """At these wavenumbers and at COSINES. The noise of the measurement must stay out of its own covariance."""
    squared_gaps = ((k[:, None] - spectrum.k) / (SMOOTHING[0] + SMOOTHING[1] * k[:, None])) ** 2
    weights = spectrum.modes * np.exp(-(squared_gaps - squared_gaps.min(axis=1, keepdims=True)) / 2)
    weights *= template.smooth(k)[:, None] / (weights @ template.smooth(spectrum.k))[:, None]
    power = (weights @ spectrum.power)[:, None] + np.outer(weights @ spectrum.quadrupole, legendre_at(2, COSINES))
    return np.maximum(power, 0)


def _shell_couplings(coupling: Coupling, count: int) -> list[np.ndarray]:
    """For g g, g h and h h: the mean over each pair of thin shells."""
    gaps = STEP * np.abs(np.arange(-1, 2 * count + 1))[:, None]
    q = coupling.q
    # A mean of U over two shells is the second difference of its second integral.
    second_integral = np.where(gaps < q, (gaps**2 + q**2) / (4 * np.maximum(q, 1e-12)), gaps / 2)
    profiles = np.diff(second_integral, 2, axis=0) / STEP**2 @ coupling.products.T
    k = STEP * (np.arange(count) + 0.5)
    scale = 2 * np.pi**2 / coupling.volume / np.outer(k, k)
    return [scale * (toeplitz(row[:count]) - hankel(row[1 : count + 1], row[count:])) for row in profiles.T]


def _shares_of_shells(measurement: Measurement, k: np.ndarray, order: int, window: SurveyWindow | None) -> np.ndarray:
    """What each thin shell gives to each bin: (bins, shells)."""
    lows, highs = measurement.bins()
    if measurement.statistic == POWER:
        overlaps = np.minimum(highs[:, None], k + STEP / 2) - np.maximum(lows[:, None], k - STEP / 2)
        shares = np.maximum(overlaps, 0) * k**2
        return shares / shares.sum(axis=1, keepdims=True)
    assert measurement.nyquist is not None and window is not None
    shares = mean_bessel(order, k, lows, highs) * taper(k, measurement.nyquist) * k**2 * STEP / (2 * np.pi**2)
    return shares / np.interp(measurement.scales, window.s, window.multipoles[0])[:, None]


def gaussian_covariance(
    measurement: Measurement,
    spectrum: PowerSpectrum,
    coupling: Coupling,
    template: Template,
    window: SurveyWindow | None = None,
) -> TableCovariance:
    """`spectrum` is that of the same sample. A correlation function needs the `window` that was divided out of it."""
    highest_k = measurement.nyquist or measurement.bins()[1][-1]
    k = STEP * (np.arange(int(highest_k / STEP) + 1) + 0.5)
    signal = _smoothed_power(spectrum, template, k)
    noise = np.full_like(signal, spectrum.shotnoise)
    of_signal, mixed, of_noise = _shell_couplings(coupling, len(k))
    terms = ((signal, signal, of_signal), (signal, noise, mixed), (noise, signal, mixed), (noise, noise, of_noise))
    shares = {order: _shares_of_shells(measurement, k, order, window) for order in measurement.orders}

    def block(first: int, second: int) -> np.ndarray:
        angles = COSINE_WEIGHTS * legendre_at(first, COSINES) * legendre_at(second, COSINES)
        of_shells = sum((left * angles) @ right.T * couplings for left, right, couplings in terms)
        return (2 * first + 1) * (2 * second + 1) * shares[first] @ of_shells @ shares[second].T

    matrix = np.block([[block(first, second) for second in measurement.orders] for first in measurement.orders])
    return TableCovariance(matrix, None, "the Gaussian covariance")
