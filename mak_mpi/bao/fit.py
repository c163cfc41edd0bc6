"""The chi-squared fit of the BAO scale to d(k) = P_wig / <P_nw> - 1.

The model is O(alpha k) exp(-k^2 Sigma^2 / 2), where O is the linear P_wig / P_nw - 1 and alpha = r / r_template.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import least_squares
from scipy.special import eval_legendre

from mak_mpi.bao.covariance import Covariance, require_same_bins
from mak_mpi.checks import require_choice, require_number
from mak_mpi.cosmology.linear import LinearSpectrum
from mak_mpi.errors import InputError
from mak_mpi.mesh.spectra import PowerSpectrum

KMIN, KMAX = 0.02, 0.4  # h/Mpc
ALPHA_BOUNDS, LARGEST_SIGMA = (0.85, 1.15), 30.0
ERRORS = ("paper", "gaussian")
COMPARABLE_CHI2 = 4.0  # in units of the best chi-squared per degree of freedom
NO_DAMPING = "Sigma is at its lower bound, 0"

Template = tuple[np.ndarray, np.ndarray]
Model = Callable[[np.ndarray], np.ndarray]


@dataclass
class BaoFit:
    """The fit to one spectrum.

    alpha, sigma: the dilation, and the damping in Mpc/h. One value each, or two for along and across the line of sight.
    alpha_error: from the curvature, with the errors scaled so that chi2 = dof.
    warnings: what to distrust.
    """

    alpha: np.ndarray
    sigma: np.ndarray
    alpha_error: np.ndarray
    chi2: float
    dof: int
    warnings: list[str]


def _mean(spectra: Sequence[PowerSpectrum], name: str = "power") -> np.ndarray:
    return np.mean([getattr(spectrum, name) for spectrum in spectra], axis=0)


def measured_template(wiggle: Sequence[PowerSpectrum], no_wiggle: Sequence[PowerSpectrum]) -> Template:
    """The paper's: the ratio of the initial fields' mean spectra."""
    require_same_bins([spectrum.k for spectrum in (*wiggle, *no_wiggle)])
    return wiggle[0].k, _mean(wiggle) / _mean(no_wiggle) - 1


def theory_template(spectrum: LinearSpectrum, smooth: LinearSpectrum | None = None) -> Template:
    smooth = smooth or spectrum.without_wiggles()
    k = np.geomspace(max(spectrum.k[0], smooth.k[0]), min(spectrum.k[-1], smooth.k[-1]), 8192)
    return k, spectrum(k) / smooth(k) - 1


def _isotropic_model(k: np.ndarray, wiggles: CubicSpline) -> Model:
    """Its parameters are alpha and Sigma^2, which unlike Sigma has a slope at 0."""
    return lambda values: wiggles(values[0] * k) * np.exp(-0.5 * k**2 * values[1])


def _anisotropic_model(k: np.ndarray, wiggles: CubicSpline, smooth_poles: np.ndarray) -> Model:
    """The monopole and quadrupole of the wiggles on the measured smooth P(k, mu), over its monopole."""
    nodes, weights = np.polynomial.legendre.leggauss(24)
    mu2, legendre = nodes[12:, None] ** 2, np.array([eval_legendre(order, nodes[12:]) for order in (0, 2, 4)])
    smooth, projection = legendre.T @ smooth_poles / smooth_poles[0], [[1], [5]] * legendre[:2] * weights[12:]

    def model(values: np.ndarray) -> np.ndarray:
        stretch = np.sqrt(values[0] ** 2 * mu2 + values[1] ** 2 * (1 - mu2))
        damping = np.exp(-0.5 * k**2 * (values[2] * mu2 + values[3] * (1 - mu2)))
        return (projection @ (smooth * wiggles(stretch * k) * damping)).ravel()

    return model


def _fit_one(residuals: Model, dimensions: int) -> BaoFit:
    low = np.repeat([ALPHA_BOUNDS[0], 0.0], dimensions)
    high = np.repeat([ALPHA_BOUNDS[1], LARGEST_SIGMA**2], dimensions)
    starts = product(np.linspace(*ALPHA_BOUNDS, 9 if dimensions == 1 else 5)[1:-1], repeat=dimensions)
    options = {"bounds": (low, high), "x_scale": np.repeat([0.01, 10], dimensions), "gtol": None, "ftol": 1e-12}
    fits = [least_squares(residuals, [*alphas, *[16.0] * dimensions], **options) for alphas in starts]
    best = min(fits, key=lambda fit: fit.cost)
    alpha, sigma2 = best.x[:dimensions], best.x[dimensions:]
    chi2, dof = 2 * float(best.cost), len(best.fun) - len(best.x)
    warnings = []
    if np.any(np.abs(alpha[:, None] - ALPHA_BOUNDS) < 1e-4):
        warnings.append(f"alpha is at a bound of {ALPHA_BOUNDS}")
    if np.any(sigma2 > 0.999 * LARGEST_SIGMA**2):
        warnings.append(f"Sigma is at its upper bound, {LARGEST_SIGMA:g}")
    if np.any(sigma2 < 1e-4):
        warnings.append(NO_DAMPING)
    rivals = [fit for fit in fits if np.abs(fit.x[:dimensions] - alpha).max() > 0.01]
    rival = min(rivals, key=lambda fit: fit.cost, default=None)
    if rival is not None and 2 * rival.cost - chi2 <= COMPARABLE_CHI2 * chi2 / dof:
        warnings.append(f"there is a comparable minimum at alpha = {np.round(rival.x[:dimensions], 4).tolist()}")
    variance = np.diag(np.linalg.pinv(best.jac.T @ best.jac))[:dimensions] * chi2 / dof
    return BaoFit(alpha, np.sqrt(sigma2), np.sqrt(variance), chi2, dof, warnings)


def _whitening(data: np.ndarray, smooth: PowerSpectrum, chosen: np.ndarray, errors: str | Covariance) -> np.ndarray:
    """The matrix that turns differences in d into residuals of unit variance."""
    power, poles = smooth.power[chosen], data.shape[1] // chosen.sum()
    if isinstance(errors, Covariance):
        if poles > 1:
            raise InputError("a covariance holds the monopole only. Fit one alpha with it, or use other errors.")
        k = smooth.k[chosen]
        inside = (errors.k >= k[0] * (1 - 1e-6)) & (errors.k <= k[-1] * (1 + 1e-6))
        require_same_bins([k, errors.k[inside]])
        return np.linalg.cholesky(errors.precision(inside) * np.outer(power, power)).T
    require_choice("the errors", errors, ERRORS)
    if errors == "gaussian":
        variance = np.outer([1, 5][:poles], (1 + smooth.shotnoise / power) ** 2).ravel()
    elif len(data) < 3 or not np.all((variance := data.var(axis=0, ddof=1)) > 0):
        raise InputError(
            "the paper's weights need 3 or more different realisations. Give more, or use --errors gaussian."
        )
    return np.diag((2 * variance / np.tile(smooth.modes[chosen], poles)) ** -0.5)


def fit_bao(
    wiggle: Sequence[PowerSpectrum],
    no_wiggle: Sequence[PowerSpectrum],
    *,
    template: Template | None = None,
    kmin: float = KMIN,
    kmax: float = KMAX,
    errors: str | Covariance = "paper",
    anisotropic: bool = False,
) -> list[BaoFit]:
    """One fit for each of the `wiggle` spectra.

    template: k and the linear P_wig / P_nw - 1; the built-in spectrum's by default.
    errors: paper (sigma^2 = 2 Var[d] / modes), gaussian (2 / modes), or a Covariance.
    anisotropic: fit dilations along and across the line of sight to the monopole and the quadrupole.
    """
    require_number("kmin", kmin, least=0)
    require_number("kmax", kmax, above=kmin)
    for spectra in (wiggle, no_wiggle, [*wiggle, *no_wiggle]):
        require_same_bins([spectrum.k for spectrum in spectra])
    poles = np.array([_mean(no_wiggle, name) for name in ("power", "quadrupole", "hexadecapole")])
    noise = float(_mean(no_wiggle, "shotnoise"))
    smooth = PowerSpectrum(wiggle[0].k, wiggle[0].modes, poles[0], poles[1], poles[2], shotnoise=noise)
    chosen = (smooth.k >= kmin) & (smooth.k <= kmax)
    k, poles = smooth.k[chosen], poles[:, chosen]
    if len(k) < 5:
        raise InputError(f"only {len(k)} bins lie in k = {kmin:g} to {kmax:g}. Widen the range, or use narrower bins.")
    if not np.all(poles[0] > 0):
        raise InputError("the no-wiggle power is not positive in every bin. Lower kmax, or keep the shot noise in.")
    known, ratio = template or theory_template(LinearSpectrum.planck15())
    if known[0] > k[0] * ALPHA_BOUNDS[0] or known[-1] < k[-1] * ALPHA_BOUNDS[1]:
        raise InputError(
            f"the template covers k = {known[0]:.3g} to {known[-1]:.3g}, too little to stretch over the fit's range. "
            f"Keep kmin above {known[0] / ALPHA_BOUNDS[0]:.3g} and kmax below {known[-1] / ALPHA_BOUNDS[1]:.3g}."
        )
    dimensions, wiggles = 1 + anisotropic, CubicSpline(known, ratio)
    measured = np.array([[spectrum.power[chosen], spectrum.quadrupole[chosen]] for spectrum in wiggle])
    data = ((measured - poles[:2]) / poles[0])[:, :dimensions].reshape(len(wiggle), -1)
    if not np.isfinite(data).all():
        raise InputError("the spectra have values that are not finite. Measure them again.")
    whiten = _whitening(data, smooth, chosen, errors)
    model = _anisotropic_model(k, wiggles, poles) if anisotropic else _isotropic_model(k, wiggles)

    def residuals_for(row: np.ndarray) -> Model:
        return lambda values: whiten @ (model(values) - row)

    return [_fit_one(residuals_for(row), dimensions) for row in data]
