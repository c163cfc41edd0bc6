"""The matrix that takes a model's multipoles to a measurement. For a spectrum, it is the *window matrix*.

The model is given at KNOTS, and is a cubic spline in ln k between them. Its correlation function is the Hankel
transform

    xi_l(s) = i^l integral of k^2 P_l(k) j_l(k s) dk / (2 pi^2),

which SciPy's FFTLog makes. A window multiplies that at each separation and angle, and the inverse transform then gives
the spectrum that a survey measures.
"""

from functools import cache

import numpy as np
from scipy.fft import fht, ifht
from scipy.interpolate import CubicSpline

from mak_mpi.bao.distances.measurement import CORRELATION, Measurement
from mak_mpi.survey.spectra.fkp import ORDERS
from mak_mpi.survey.spectra.modes import bin_nodes, taper
from mak_mpi.survey.spectra.window import COSINES, SurveyWindow, legendre_at, multipole_of

KNOTS = np.concatenate([np.geomspace(1e-4, 0.008, 12)[:-1], np.arange(0.008, 0.5, 0.004), np.geomspace(0.5, 5, 16)])
FINE_K = np.geomspace(1e-5, 1e3, 4096)
FINE_S = 1 / FINE_K[::-1]
LOG_STEP = float(np.log(FINE_K[1] / FINE_K[0]))
FADING_K = 2.5  # h/Mpc; the model fades out there, which changes nothing beyond a few Mpc/h


@cache
def _splines() -> np.ndarray:
    """For each knot, the model that is 1 there and 0 at the others: (knots, FINE_K)."""
    splines = CubicSpline(np.log(KNOTS), np.eye(len(KNOTS)), axis=1, extrapolate=False)(np.log(FINE_K))
    return np.nan_to_num(splines) * np.exp(-((FINE_K / FADING_K) ** 4))


def _to_separations(power: np.ndarray, order: int) -> np.ndarray:
    return (-1) ** (order // 2) * fht(power * FINE_K**1.5, LOG_STEP, order + 0.5) / (2 * np.pi * FINE_S) ** 1.5


def _to_wavenumbers(xi: np.ndarray, order: int) -> np.ndarray:
    return (-1) ** (order // 2) * ifht(xi * (2 * np.pi * FINE_S) ** 1.5, LOG_STEP, order + 0.5) / FINE_K**1.5


def _bin_means(functions: np.ndarray, grid: np.ndarray, lows: np.ndarray, highs: np.ndarray) -> np.ndarray:
    """Of functions along the last axis, which is on this logarithmic grid: (bins, functions)."""
    radii, weights = bin_nodes(lows, highs)
    below, shares = np.divmod(np.clip(np.log(radii / grid[0]) / LOG_STEP, 0, len(grid) - 2), 1)
    index = below.astype(np.intp)
    return np.einsum("fbn,bn->bf", (1 - shares) * functions[:, index] + shares * functions[:, index + 1], weights)


def _through_window(window: SurveyWindow, observed_orders: list[int]) -> dict[tuple[int, int], np.ndarray]:
    """The measured spectrum of each spline, by the observed order and the model's."""
    by_angle = window.by_angle(FINE_S)
    spectra = {}
    for order in ORDERS:
        xi = _to_separations(_splines(), order)
        for observed in observed_orders:
            mixing = multipole_of(by_angle * legendre_at(order, COSINES), observed)
            spectra[observed, order] = _to_wavenumbers(xi * mixing, observed)
    return spectra


def response_matrix(measurement: Measurement) -> np.ndarray:
    """Of shape (the measurement's orders, its bins, the model's ORDERS, KNOTS)."""
    grid = FINE_K
    if measurement.statistic == CORRELATION:
        grid = FINE_S
        splines = _splines() if measurement.nyquist is None else _splines() * taper(FINE_K, measurement.nyquist)
        responses = {(order, order): _to_separations(splines, order) for order in measurement.orders}
    elif measurement.window is None:
        responses = {(order, order): _splines() for order in measurement.orders}
    else:
        responses = _through_window(measurement.window, measurement.orders)
    matrix = np.zeros((*measurement.values.shape, len(ORDERS), len(KNOTS)))
    for (observed, order), response in responses.items():
        matrix[observed // 2, :, order // 2] = _bin_means(response, grid, *measurement.bins())
    return matrix
