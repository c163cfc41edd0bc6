"""Weights by least squares, from the cross spectra of the features F_f and the true linear field delta.

Each weight is a sum over basis functions, which are cubic B-splines in k times powers of (mu^2 - 1/3):

    w_f(k, mu) = sum_i c_if B_i(k, mu).

Real space has only the zeroth power. With N_b for the noise power in the bin b of k and mu, the coefficients minimise

    sum_b 1 / N_b sum_(modes in b) V |delta - sum_f w_f F_f|^2 + penalty.

If S_b[f, g] is the sum of V Re(F_f F_g*) over the bin, and B_bi is B_i at its mean k and mu^2, that gives the normal
equations

    sum_jg (sum_b B_bi B_bj S_b[f, g] / N_b + (R^T R)[if, jg]) c_jg = sum_b B_bi S_b[f, delta] / N_b.

The penalty |R c|^2 holds the weights level where there are few modes. It is on the steps between neighbouring
coefficients (Eilers & Marx 1996): for each spline s, power p and feature f, it adds

    STIFFNESS (P_f / N)_s (c[s, p, f] - c[s - 1, p, f])^2,

where (P_f / N)_s is the feature's power over the noise, averaged over the modes under that spline.

The best fit is a Wiener estimate. If r is its correlation with delta and P is delta's power, then its cross spectrum
with delta is r^2 P, and what it misses has the power N = (1 - r^2) P. So its amplitude r^2 is fitted in the same basis,
and the weights are divided by that. This makes the estimate unbiased. Where r is so low that only noise would be left,
the weights fade to 0.

Wavenumbers here are times the features' spacing.
"""

import numpy as np
from scipy.interpolate import BSpline

from mak_mpi.calibration.spectra import BinnedSpectra
from mak_mpi.estimators.calibrated.weights import ANGLE_NODES, K_NODES, TAPER, smoothstep

DEGREE = 3
KNOT_STEP = 0.6  # about; in _spline_coordinate
ANGLE_POWERS = 3
MEAN_MU2 = 1 / 3
STIFFNESS = 10.0  # a step in a spline costs as much as the same error in this many modes
MODES_BELOW_SPLINES = 30  # the weights are level below the k that has this many
ROUNDS = 2  # the first finds the noise, and so how much each bin should count in the second
FADE = (0.1, 0.3)  # the correlations between which the field fades

# Floors, which keep one bin from counting without limit and a division from being by 0.
LEAST_UNEXPLAINED = 1e-3  # for 1 - r^2 in the noise
LEAST_EXPLAINED = 0.01  # for r^2 in the noise of the amplitude's fit
LEAST_AMPLITUDE = 1e-6  # for r^2 where the weights are divided by it
LEAST_SPLINE = 1e-12  # for a spline under which no bin lies
LEAST_SCALE = 1e-300  # for an unknown on which nothing depends
SINGULAR_CUTOFF = 1e-12  # of the largest singular value


def _spline_coordinate(k: np.ndarray | float) -> np.ndarray:
    """Logarithmic at first. Near the points' own Nyquist frequency, the weights change faster than that."""
    return np.log(k) + k / 2


def _knots(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Even steps from `low` to `high`, and as many more at each end as the splines need."""
    inner, step = np.linspace(low, high, 2 + int((high - low) / KNOT_STEP), retstep=True)
    beyond = step * np.arange(1, DEGREE + 1)
    return np.concatenate([inner[0] - beyond[::-1], inner, inner[-1] + beyond])


class _Basis:
    """The functions B_i, each of which is a spline times a power.

    Attributes
    ----------
    is_filled
        Which of the spectra's bins have modes. Only those are fitted, and "bins" below means those.
    counts
        Of shape (bins,): their numbers of modes.
    powers
        How many powers of mu^2 there are.
    at_bins
        Of shape (bins, splines, powers): B_bi.
    """

    def __init__(self, spectra: BinnedSpectra) -> None:
        self.is_filled = spectra.counts > 0
        self.counts = spectra.counts[self.is_filled]
        k = spectra.k_sums[self.is_filled] / self.counts
        mu2 = spectra.mu2_sums[self.is_filled] / self.counts
        self.powers = ANGLE_POWERS if mu2.any() else 1

        first_bin = min(np.searchsorted(np.cumsum(self.counts), MODES_BELOW_SPLINES), len(k) - 1)
        lowest_k = min(k[first_bin], spectra.reach / 2)
        self._low = _spline_coordinate(lowest_k)
        self._high = _spline_coordinate(spectra.reach)
        self._knots = _knots(self._low, self._high)
        self.at_bins = self.at(k, mu2)

    def at(self, k: np.ndarray, mu2: np.ndarray) -> np.ndarray:
        """Of shape (points, splines, powers). Beyond the splines' range, they keep the values of its ends."""
        coordinate = np.clip(_spline_coordinate(k), self._low, self._high)
        splines = BSpline.design_matrix(coordinate, self._knots, DEGREE).toarray()
        angular = (mu2[:, None, None] - MEAN_MU2) ** np.arange(self.powers)
        return splines[:, :, None] * angular


def _evaluated(basis_values: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """The weights sum_i c_if B_i, of shape (points, features)."""
    # At each point b and for each feature f, sum over the splines s and the powers p.
    return np.einsum("bsp,spf->bf", basis_values, coefficients)


def _penalty_rows(basis: _Basis, scaled: np.ndarray, shape: tuple[int, int, int]) -> np.ndarray:
    """The matrix R, with a row for each step between splines and a column for each coefficient, of this `shape`."""
    spline_count, power_count, feature_count = shape
    size = spline_count * power_count * feature_count
    # The diagonal S_b[f, f] / N_b of each bin's matrix, less the truth's entry.
    powers_over_noise = np.einsum("bff->bf", scaled)[:, :-1]
    splines = basis.at_bins[:, :, 0] + LEAST_SPLINE
    modes_under_spline = splines.T @ basis.counts
    signal_to_noise = (splines.T @ powers_over_noise) / modes_under_spline[:, None]

    step_shape = (spline_count - 1, power_count, feature_count)
    cost = np.sqrt(STIFFNESS * np.broadcast_to(signal_to_noise[1:, None], step_shape))
    # Row [s, p, f] picks c[s + 1, p, f] - c[s, p, f] out of the flat coefficients.
    steps = np.diff(np.eye(size).reshape(*shape, size), axis=0)
    return (steps * cost[..., None]).reshape(-1, size)


def _solved(normal: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The features' sizes differ widely, so the matrix is scaled to a diagonal of ones before its rank is judged."""
    scale = np.sqrt(np.diag(normal)) + LEAST_SCALE
    solution, *_ = np.linalg.lstsq(normal / scale / scale[:, None], target / scale, rcond=SINGULAR_CUTOFF)
    return solution / scale


def _regression(basis: _Basis, products: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The coefficients, of shape (splines, powers, features), that best give the last field from the others.

    `products` is S_b for all the fields, and `noise` is N_b.
    """
    bin_count, spline_count, power_count = basis.at_bins.shape
    feature_count = products.shape[1] - 1
    shape = (spline_count, power_count, feature_count)
    size = spline_count * power_count * feature_count

    scaled = products / noise[:, None, None]
    among_features = scaled[:, :-1, :-1]
    with_last_field = scaled[:, :-1, -1]
    functions = basis.at_bins.reshape(bin_count, -1)

    # The matrix sum_b B_bi B_bj S_b[f, g] / N_b, with (i, f) for its row and (j, g) for its column.
    normal = np.einsum("bi,bj,bfg->ifjg", functions, functions, among_features, optimize=True).reshape(size, size)
    # The right-hand side sum_b B_bi S_b[f, delta] / N_b.
    target = np.einsum("bi,bf->if", functions, with_last_field).ravel()
    penalty_rows = _penalty_rows(basis, scaled, shape)
    normal += penalty_rows.T @ penalty_rows
    return _solved(normal, target).reshape(shape)


def _amplitude_coefficients(basis: _Basis, products: np.ndarray, wiener: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The coefficients of r^2: a regression in which the truth is the one feature, and the estimate the last field."""
    weights = _evaluated(basis.at_bins, wiener)
    pair = np.zeros((len(noise), 2, 2))  # a regression reads only the features' rows
    pair[:, 0, 0] = products[:, -1, -1]
    # In each bin b, the estimate's product with the truth is sum_f w_f S_b[f, delta].
    pair[:, 0, 1] = np.einsum("bf,bf->b", weights, products[:, :-1, -1])
    return _regression(basis, pair, noise)


def _unbiased_weights(basis: _Basis, wiener: np.ndarray, amplitude: np.ndarray, mu2: float, reach: float) -> np.ndarray:
    """Of shape (K_NODES, features), at one mu^2: the Wiener weights over r^2, faded where they would give noise."""
    at_nodes = basis.at(K_NODES, np.full(len(K_NODES), mu2))
    explained = np.maximum(_evaluated(at_nodes, amplitude).ravel(), LEAST_AMPLITUDE)
    fade = smoothstep(np.sqrt(explained), *FADE)
    taper = 1 - smoothstep(K_NODES / reach, 1, TAPER)
    factor = fade * taper / explained
    return _evaluated(at_nodes, wiener) * factor[:, None]


def fit_weights(spectra: BinnedSpectra) -> dict[str, np.ndarray]:
    """A table for each feature, with a row for each even step in mu^2 and a column for each of K_NODES."""
    basis = _Basis(spectra)
    products = spectra.products[basis.is_filled]
    linear_power = products[:, -1, -1] / basis.counts

    unexplained = np.ones(len(linear_power))  # 1 - r^2
    for _ in range(ROUNDS):
        noise = linear_power * unexplained
        wiener = _regression(basis, products, noise)
        # The estimate scatters about r^2 delta with the power r^2 (1 - r^2) P.
        scatter = noise * np.maximum(1 - unexplained, LEAST_EXPLAINED)
        amplitude = _amplitude_coefficients(basis, products, wiener, scatter)
        explained = _evaluated(basis.at_bins, amplitude).ravel()
        unexplained = np.clip(1 - explained, LEAST_UNEXPLAINED, 1)

    angles = np.linspace(0, 1, ANGLE_NODES if basis.powers > 1 else 1)
    weights = np.array([_unbiased_weights(basis, wiener, amplitude, mu2, spectra.reach) for mu2 in angles])
    return {name: weights[:, :, number] for number, name in enumerate(spectra.names)}
