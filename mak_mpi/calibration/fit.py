"""Weights by least squares, from the cross spectra of the features and the true linear field.

Each weight is a cubic spline in k, times a quadratic in mu^2 in redshift space. Where there are few modes, a penalty on
the splines' steps holds them level. The best fit is a Wiener estimate, whose amplitude is r^2: dividing by that makes
it unbiased, until r is so low that only noise would be left.
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

from mak_mpi.estimators.calibrated.features import Features
from mak_mpi.estimators.calibrated.weights import smoothstep
from mak_mpi.mesh.spectra import multiplicity
from mak_mpi.parallel.collective import reduce_array

# Wavenumbers here are times the features' spacing.
FARTHEST = 4.0  # the features' Nyquist frequency is 4.7
BIN_EDGES = np.geomspace(1e-3, FARTHEST, 130)
NODES = np.concatenate([np.geomspace(0.03, 1, 24)[:-1], np.linspace(1, 4.75, 26)])
TAPER = 1.18  # beyond the true field's last mode, the weights fall to 0 over this factor
ANGLE_BINS, ANGLE_NODES, ANGLE_POWERS = 6, 5, 3
KNOT_STEP = 0.6
STIFFNESS = 10.0  # a step in a spline costs as much as the same error in this many modes
FEWEST_MODES = 30  # the weights are level below the k that has this many
LEAST_RESIDUAL = 1e-3  # of the linear power
FADE = (0.1, 0.3)  # the correlations between which the field fades


@dataclass
class BinnedSpectra:
    """Sums over the modes of each bin of k and mu. The last field of `products` is the truth."""

    names: list[str]
    totals: np.ndarray  # a row each of 1, k and mu^2
    products: np.ndarray
    reach: float  # the k up to which the truth is known

    @property
    def counts(self) -> np.ndarray:
        return self.totals[0]

    def __add__(self, other: "BinnedSpectra") -> "BinnedSpectra":
        reach = max(self.reach, other.reach)
        return BinnedSpectra(self.names, self.totals + other.totals, self.products + other.products, reach)


def measure_spectra(features: Features, truth: np.ndarray, nyquist: float) -> BinnedSpectra:
    """Collective. `truth` is on the features' mesh, and came from one with this Nyquist frequency."""
    mesh, (k, mu2) = features.mesh, features.wavenumbers()
    k, reach = k * features.spacing, min(nyquist * features.spacing, FARTHEST)
    used = np.flatnonzero((k > BIN_EDGES[0]) & (k < reach * (1 - 1e-5)))
    angle = np.minimum(np.sqrt(mu2.flat[used]) * ANGLE_BINS, ANGLE_BINS - 1).astype(int)
    bins = (np.searchsorted(BIN_EDGES, k.flat[used]) - 1) * ANGLE_BINS + angle
    order, size = np.argsort(bins), (len(BIN_EDGES) - 1) * ANGLE_BINS
    used, bins = used[order], bins[order]
    counts = np.broadcast_to(multiplicity(mesh), k.shape).flat[used]
    fields = {name: modes.flat[used] for name, modes in features}
    columns, bounds = [*fields.values(), truth.flat[used]], np.searchsorted(bins, np.arange(size + 1))
    products = np.zeros((size, len(columns), len(columns)))
    for number in np.unique(bins):
        rows = slice(*bounds[number : number + 2])
        block = np.array([column[rows] for column in columns], np.complex128)
        products[number] = (block * counts[rows] @ block.conj().T).real * mesh.boxsize.prod()
    totals = np.array(
        [np.bincount(bins, counts * each, size) for each in (1, k.flat[used], mu2.flat[used])], np.float64
    )
    return BinnedSpectra(list(fields), reduce_array(mesh.comm, totals), reduce_array(mesh.comm, products), reach)


class _Splines:
    """Functions of k and mu^2, fitted over the bins that have modes."""

    def __init__(self, moments: BinnedSpectra) -> None:
        self.filled = moments.counts > 0
        self.counts = moments.counts[self.filled]
        k, mu2 = moments.totals[1:, self.filled] / self.counts
        self.powers = ANGLE_POWERS if mu2.any() else 1
        lowest = k[min(np.searchsorted(np.cumsum(self.counts), FEWEST_MODES), len(k) - 1)]
        self._ends = self._place(min(lowest, moments.reach / 2)), self._place(moments.reach)
        knots, step = np.linspace(*self._ends, 2 + int(np.ptp(self._ends) / KNOT_STEP), retstep=True)
        self._knots = np.concatenate([knots[0] - step * np.arange(3, 0, -1), knots, knots[-1] + step * np.arange(1, 4)])
        self.at_bins = self.basis(k, mu2)

    @staticmethod
    def _place(k: np.ndarray | float) -> np.ndarray:
        """Logarithmic at first. Near the points' own Nyquist frequency, the weights change faster than that."""
        return np.log(k) + k / 2

    def basis(self, k: np.ndarray, mu2: np.ndarray) -> np.ndarray:
        """Of shape (points, splines, powers)."""
        splines = BSpline.design_matrix(np.clip(self._place(k), *self._ends), self._knots, 3).toarray()
        return splines[:, :, None] * (mu2[:, None, None] - 1 / 3) ** np.arange(self.powers)

    def regress(self, products: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Coefficients (splines, powers, fields) that best give the last field from the others, for a noise power."""
        scaled, shape = products / noise[:, None, None], (*self.at_bins.shape[1:], products.shape[1] - 1)
        basis, size = self.at_bins.reshape(len(noise), -1), int(np.prod(shape))
        normal = np.einsum("bi,bj,bfg->ifjg", basis, basis, scaled[:, :-1, :-1], optimize=True).reshape(size, size)
        target = np.einsum("bi,bf->if", basis, scaled[:, :-1, -1]).ravel()
        splines = self.at_bins[:, :, 0] + 1e-12
        signal_to_noise = splines.T @ np.einsum("bff->bf", scaled)[:, :-1] / (splines.T @ self.counts)[:, None]
        cost = np.sqrt(STIFFNESS * np.broadcast_to(signal_to_noise[1:, None], (shape[0] - 1, *shape[1:])))
        steps = (np.diff(np.eye(size).reshape(*shape, size), axis=0) * cost[..., None]).reshape(-1, size)
        normal += steps.T @ steps
        unit = np.sqrt(np.diag(normal)) + 1e-300
        solution = np.linalg.lstsq(normal / unit / unit[:, None], target / unit, rcond=1e-12)[0]
        return (solution / unit).reshape(shape)


def _evaluated(basis: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    return np.einsum("bsp,spf->bf", basis, coefficients)


def _amplitude(splines: _Splines, products: np.ndarray, weights: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The coefficients of the estimate's cross spectrum with the truth, over the truth's."""
    at_bins = _evaluated(splines.at_bins, weights)
    pair = np.zeros((len(noise), 2, 2))
    pair[:, 0, 0] = products[:, -1, -1]
    pair[:, 0, 1] = np.einsum("bf,bf->b", at_bins, products[:, :-1, -1])
    return splines.regress(pair, noise)


def fit_weights(moments: BinnedSpectra) -> dict[str, np.ndarray]:
    """For each feature, a row for each step in mu^2 and a column for each of NODES."""
    splines = _Splines(moments)
    products = moments.products[splines.filled]
    power = products[:, -1, -1] / splines.counts
    unexplained = np.ones(len(power))
    for _ in range(2):  # the first round finds how much each bin should count
        weights = splines.regress(products, power * unexplained)
        amplitude = _amplitude(splines, products, weights, power * unexplained * np.maximum(1 - unexplained, 0.01))
        unexplained = np.clip(1 - _evaluated(splines.at_bins, amplitude)[:, 0], LEAST_RESIDUAL, 1)
    rows = []
    for mu2 in np.linspace(0, 1, ANGLE_NODES if splines.powers > 1 else 1):
        basis = splines.basis(NODES, np.full(len(NODES), mu2))
        explained = np.maximum(_evaluated(basis, amplitude)[:, 0], 1e-6)
        kept = smoothstep(np.sqrt(explained), *FADE) * (1 - smoothstep(NODES / moments.reach, 1, TAPER))
        rows.append(_evaluated(basis, weights) * (kept / explained)[:, None])
    return dict(zip(moments.names, np.transpose(rows, (2, 0, 1)), strict=True))
