"""The chi-squared fit of the BAO scale, as in von Hausegger, Lévy & Mohayaee (2022), section "BAO reconstruction".

Boxes come in pairs that share their phases, one with baryon wiggles and one without. The data are the wiggles of one
box over the mean spectrum of the boxes without, and the model is a template O that is stretched and damped:

    d(k) = P_wig(k) / <P_nw(k)> - 1,    m(k) = O(alpha k) exp(-k^2 Sigma^2 / 2).

O is P_wig / P_nw - 1 of the linear field, and alpha = r / r_template is the BAO scale over the template's. The paper
prints O(k / alpha) and a positive exponent, but its own definition of alpha, and a damping, need the signs used here.

chi^2 is the squared length of W (m - d), where the whitening W makes W^T W the inverse covariance of d.
"""

import json
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from itertools import product
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import OptimizeResult, least_squares
from scipy.special import eval_legendre

from mak_mpi.bao.covariance import Covariance
from mak_mpi.checks import require_choice, require_number
from mak_mpi.cosmology.linear import LinearSpectrum
from mak_mpi.errors import InputError
from mak_mpi.io.outputs.atomic import write_text
from mak_mpi.io.outputs.format_version import FORMAT_VERSION
from mak_mpi.mesh.spectra import PowerSpectrum
from mak_mpi.mesh.spectrum_checks import (
    BIN_TOLERANCE,
    NamedSpectrum,
    difference_in_bins,
    named_by_place,
    require_finite,
    require_modes,
    require_same_bins,
)

KMIN = 0.02  # h/Mpc
KMAX = 0.4  # h/Mpc
ERRORS = ("paper", "gaussian")
FEWEST_BINS = 5
FEWEST_REALISATIONS = 3  # for a variance between them

LEAST_ALPHA = 0.85
GREATEST_ALPHA = 1.15
ALPHA_BOUNDS = (LEAST_ALPHA, GREATEST_ALPHA)
LARGEST_SIGMA = 30.0  # Mpc/h

TEMPLATE_POINTS = 8192
MU_NODES = 12  # of the quadrature over 0 < mu < 1
POLE_FACTORS = (1, 5)  # 2 l + 1, for the monopole and the quadrupole

# chi^2 has a minimum wherever a wiggle of the model meets one of the data, so the search starts from several alphas.
STARTS_PER_ALPHA = {1: 7, 2: 3}  # by the number of alphas
STARTING_SIGMA = 4.0  # Mpc/h
ALPHA_SCALE = 0.01  # a change that matters, for the minimiser's steps
SIGMA2_SCALE = 10  # the same for Sigma^2, in (Mpc/h)^2

NEAR_BOUND = 1e-4  # in alpha, and in Sigma^2 from 0
NEAR_LARGEST_SIGMA2 = 0.999 * LARGEST_SIGMA**2
DISTINCT_ALPHAS = 0.01  # two minima that are nearer count as one
COMPARABLE_CHI2 = 4.0  # in units of the best chi-squared per degree of freedom
NO_DAMPING = "Sigma is at its lower bound, 0"

Template = tuple[np.ndarray, np.ndarray]  # k, and O(k)
# A function of the parameters: the alphas, and then as many Sigma^2, which unlike Sigma has a slope at 0.
Model = Callable[[np.ndarray], np.ndarray]


@dataclass
class BaoFit:
    """The fit to one spectrum, from `fit_bao`.

    The arrays have one value, or for an anisotropic fit two: along the line of sight, and across it.

    Attributes
    ----------
    alpha : numpy.ndarray of shape (1,) or (2,)
        The BAO scale over the template's, between 0.85 and 1.15. Above 1, the scale is larger than the template's.
    sigma : numpy.ndarray of shape (1,) or (2,)
        The length Sigma that damps the wiggles, between 0 and 30 Mpc/h.
    alpha_error : numpy.ndarray of shape (1,) or (2,)
        The standard error of alpha, from the curvature of chi-squared. The data's errors are first scaled so that
        chi-squared equals the degrees of freedom.
    chi2 : float
        Chi-squared at its minimum, before that scaling.
    dof : int
        The degrees of freedom, which are the number of fitted values minus the number of parameters.
    warnings : list of str
        Reasons to distrust the fit: a parameter that ended on a bound, or a second minimum that is nearly as good.
    """

    alpha: np.ndarray
    sigma: np.ndarray
    alpha_error: np.ndarray
    chi2: float
    dof: int
    warnings: list[str]


def write_fits(path: Path, tables: Sequence[Path], fits: Sequence[BaoFit], overwrite: bool) -> None:
    """For one rank. A JSON file that names the table of each fit's spectrum."""
    rows = [{"table": str(table), **asdict(fit)} for table, fit in zip(tables, fits, strict=True)]
    document = {"format_version": FORMAT_VERSION, "fits": rows}
    write_text(path, json.dumps(document, indent=1, default=np.ndarray.tolist), overwrite)


def _mean_spectrum(named: Sequence[NamedSpectrum], bins_of: PowerSpectrum) -> PowerSpectrum:
    spectra = [spectrum for _, spectrum in named]
    return PowerSpectrum(
        k=bins_of.k,
        modes=bins_of.modes,
        power=np.mean([spectrum.power for spectrum in spectra], axis=0),
        quadrupole=np.mean([spectrum.quadrupole for spectrum in spectra], axis=0),
        hexadecapole=np.mean([spectrum.hexadecapole for spectrum in spectra], axis=0),
        shotnoise=float(np.mean([spectrum.shotnoise for spectrum in spectra])),
    )


def template_of_spectra(wiggle: Sequence[NamedSpectrum], no_wiggle: Sequence[NamedSpectrum]) -> Template:
    """As `measured_template`, for spectra that have names."""
    spectra = [*wiggle, *no_wiggle]
    require_same_bins(spectra)
    name, first = wiggle[0]
    require_finite(spectra, ["power"], chosen=np.ones(len(first.k), bool))
    if not np.all(np.diff(first.k) > 0):
        raise InputError(f"k does not rise from each row of {name} to the next. Sort its rows, and remove repeats.")
    smooth_power = _mean_spectrum(no_wiggle, first).power
    if not smooth_power.all():
        raise InputError(f"{no_wiggle[0].name} has a bin without power, so it gives no template. Leave that bin out.")
    return first.k, _mean_spectrum(wiggle, first).power / smooth_power - 1


def measured_template(wiggle: Sequence[PowerSpectrum], no_wiggle: Sequence[PowerSpectrum]) -> Template:
    """The paper's template: the ratio of the initial fields' mean spectra."""
    return template_of_spectra(named_by_place("initial wiggle", wiggle), named_by_place("initial no_wiggle", no_wiggle))


def theory_template(spectrum: LinearSpectrum, smooth: LinearSpectrum | None = None) -> Template:
    """The ratio of a linear spectrum to its `smooth` partner, which by default is derived from it."""
    if smooth is None:
        smooth = spectrum.without_wiggles()
    lowest = max(spectrum.k[0], smooth.k[0])
    highest = min(spectrum.k[-1], smooth.k[-1])
    k = np.geomspace(lowest, highest, TEMPLATE_POINTS)
    return k, spectrum(k) / smooth(k) - 1


def _require_room_to_stretch(template_k: np.ndarray, k: np.ndarray) -> None:
    lowest = template_k[0]
    highest = template_k[-1]
    if lowest > k.min() * LEAST_ALPHA or highest < k.max() * GREATEST_ALPHA:
        raise InputError(
            f"the template covers k = {lowest:.3g} to {highest:.3g}, too little to stretch over the fit's range. "
            f"Keep kmin above {lowest / LEAST_ALPHA:.3g} and kmax below {highest / GREATEST_ALPHA:.3g}."
        )


def _isotropic_model(k: np.ndarray, wiggles: CubicSpline) -> Model:
    def model(parameters: np.ndarray) -> np.ndarray:
        alpha, sigma2 = parameters
        return wiggles(alpha * k) * np.exp(-0.5 * k**2 * sigma2)

    return model


def _anisotropic_model(k: np.ndarray, wiggles: CubicSpline, smooth_poles: np.ndarray) -> Model:
    """The monopole and then the quadrupole of the wiggles, which ride on the measured smooth spectrum.

    With mu the cosine to the line of sight, L_l a Legendre polynomial and P_l the three `smooth_poles`,

        m_l(k) = (2 l + 1) integral from 0 to 1 of L_l(mu) S(k, mu) O(alpha(mu) k) exp(-k^2 Sigma^2(mu) / 2) d mu,
        S(k, mu) = (P_0 + P_2 L_2(mu) + P_4 L_4(mu)) / P_0,

    where alpha^2(mu) = alpha_along^2 mu^2 + alpha_across^2 (1 - mu^2), and likewise Sigma^2(mu).
    """
    # The integrand is even in mu, so the upper half of a Gauss-Legendre rule is enough.
    nodes, weights = np.polynomial.legendre.leggauss(2 * MU_NODES)
    mu = nodes[MU_NODES:]
    mu2 = mu[:, None] ** 2
    legendre = np.array([eval_legendre(order, mu) for order in (0, 2, 4)])
    smooth = legendre.T @ smooth_poles / smooth_poles[0]
    projection = np.array(POLE_FACTORS)[:, None] * legendre[:2] * weights[MU_NODES:]

    def model(parameters: np.ndarray) -> np.ndarray:
        alpha_along, alpha_across, sigma2_along, sigma2_across = parameters
        alpha = np.sqrt(alpha_along**2 * mu2 + alpha_across**2 * (1 - mu2))
        sigma2 = sigma2_along * mu2 + sigma2_across * (1 - mu2)
        damping = np.exp(-0.5 * k**2 * sigma2)
        return (projection @ (smooth * wiggles(alpha * k) * damping)).ravel()

    return model


def _covariance_whitening(covariance: Covariance, k: np.ndarray, smooth_power: np.ndarray) -> np.ndarray:
    """d is P / <P_nw> - 1, so its inverse covariance is that of P, times <P_nw> for the row and for the column."""
    inside = (covariance.k >= k.min() * (1 - BIN_TOLERANCE)) & (covariance.k <= k.max() * (1 + BIN_TOLERANCE))
    difference = difference_in_bins(covariance.k[inside], k)
    if difference:
        raise InputError(
            f"the covariance and the spectra have different bins in the fit's range: {difference}. "
            "Measure both with the same box, mesh and bins, and keep --kmin and --kmax within the covariance."
        )
    precision = covariance.precision(inside) * np.outer(smooth_power, smooth_power)
    return np.linalg.cholesky(precision).T


def _variance_between_realisations(data: np.ndarray) -> np.ndarray:
    if len(data) >= FEWEST_REALISATIONS:
        variance = data.var(axis=0, ddof=1)
        if np.all(variance > 0):
            return variance
    raise InputError(
        f"the paper's weights need {FEWEST_REALISATIONS} or more different realisations. "
        "Give more, or use --errors gaussian."
    )


def _whitening(
    data: np.ndarray, smooth: PowerSpectrum, chosen: np.ndarray, poles: int, errors: str | Covariance
) -> np.ndarray:
    """The matrix W, for the `chosen` bins of each of the fitted multipoles.

    Without a covariance, the bins are independent and sigma^2 = 2 V / modes. The paper's V is the variance of d
    between realisations. A Gaussian field's is (2 l + 1) (1 + shot noise / <P_nw>)^2.
    """
    power = smooth.power[chosen]
    if isinstance(errors, Covariance):
        if poles > 1:
            raise InputError("a covariance holds the monopole only. Fit one alpha with it, or use other errors.")
        return _covariance_whitening(errors, smooth.k[chosen], power)
    require_choice("the errors", errors, ERRORS)
    if errors == "gaussian":
        variance = np.outer(POLE_FACTORS[:poles], (1 + smooth.shotnoise / power) ** 2).ravel()
    else:
        variance = _variance_between_realisations(data)
    modes = np.tile(smooth.modes[chosen], poles)
    return np.diag((2 * variance / modes) ** -0.5)


def _local_minima(residuals: Model, alphas: int) -> list[OptimizeResult]:
    """Where the minimiser ends from each start, for a model with this many alphas."""
    lower = np.repeat([LEAST_ALPHA, 0.0], alphas)
    upper = np.repeat([GREATEST_ALPHA, LARGEST_SIGMA**2], alphas)
    scales = np.repeat([ALPHA_SCALE, SIGMA2_SCALE], alphas)
    inner_alphas = np.linspace(LEAST_ALPHA, GREATEST_ALPHA, STARTS_PER_ALPHA[alphas] + 2)[1:-1]
    starting_sigma2 = [STARTING_SIGMA**2] * alphas
    minima = []
    for starting_alpha in product(inner_alphas, repeat=alphas):
        start = [*starting_alpha, *starting_sigma2]
        minima.append(least_squares(residuals, start, bounds=(lower, upper), x_scale=scales, gtol=None, ftol=1e-12))
    return minima


def _chi2(minimum: OptimizeResult) -> float:
    return 2 * float(minimum.cost)


def _bound_warnings(alpha: np.ndarray, sigma2: np.ndarray) -> list[str]:
    warnings = []
    if np.any(np.abs(alpha[:, None] - ALPHA_BOUNDS) < NEAR_BOUND):
        warnings.append(f"alpha is at a bound of {ALPHA_BOUNDS}")
    if np.any(sigma2 > NEAR_LARGEST_SIGMA2):
        warnings.append(f"Sigma is at its upper bound, {LARGEST_SIGMA:g}")
    if np.any(sigma2 < NEAR_BOUND):
        warnings.append(NO_DAMPING)
    return warnings


def _fit_one(model: Model, data: np.ndarray, whitening: np.ndarray, alphas: int) -> BaoFit:
    def residuals(parameters: np.ndarray) -> np.ndarray:
        return whitening @ (model(parameters) - data)

    minima = _local_minima(residuals, alphas)
    best = min(minima, key=_chi2)
    alpha = best.x[:alphas]
    sigma2 = best.x[alphas:]
    chi2 = _chi2(best)
    dof = len(data) - len(best.x)

    warnings = _bound_warnings(alpha, sigma2)
    rivals = [minimum for minimum in minima if np.abs(minimum.x[:alphas] - alpha).max() > DISTINCT_ALPHAS]
    rival = min(rivals, key=_chi2, default=None)
    if rival is not None and _chi2(rival) - chi2 <= COMPARABLE_CHI2 * chi2 / dof:
        warnings.append(f"there is a comparable minimum at alpha = {np.round(rival.x[:alphas], 4).tolist()}")

    # With J the residuals' Jacobian, the parameters' covariance is (J^T J)^-1. The paper's errors are only relative
    # weights, so it is scaled by chi^2 per degree of freedom.
    covariance = np.linalg.pinv(best.jac.T @ best.jac)
    alpha_variance = np.diag(covariance)[:alphas] * chi2 / dof
    return BaoFit(alpha, np.sqrt(sigma2), np.sqrt(alpha_variance), chi2, dof, warnings)


def _wiggle_data(
    wiggle: Sequence[NamedSpectrum], smooth_poles: np.ndarray, chosen: np.ndarray, poles: int
) -> np.ndarray:
    """A row per spectrum, which holds d_l = (P_wig,l - <P_nw,l>) / <P_nw,0> for each fitted multipole in turn."""
    measured = np.array([[spectrum.power[chosen], spectrum.quadrupole[chosen]] for _, spectrum in wiggle])
    smooth_monopole = smooth_poles[0]
    ratios = (measured - smooth_poles[:2]) / smooth_monopole
    return ratios[:, :poles].reshape(len(wiggle), -1)


def _require_usable_values(
    wiggle: Sequence[NamedSpectrum], no_wiggle: Sequence[NamedSpectrum], chosen: np.ndarray, anisotropic: bool
) -> None:
    require_finite([*wiggle, *no_wiggle], ["power"], chosen)
    if anisotropic:
        require_finite([*wiggle, *no_wiggle], ["quadrupole"], chosen)
        require_finite(no_wiggle, ["hexadecapole"], chosen)


def fit_spectra(
    wiggle: Sequence[NamedSpectrum],
    no_wiggle: Sequence[NamedSpectrum],
    template: Template | None,
    kmin: float = KMIN,
    kmax: float = KMAX,
    errors: str | Covariance = "paper",
    anisotropic: bool = False,
) -> list[BaoFit]:
    """As `fit_bao`, for spectra that have names."""
    require_number("kmin", kmin, least=0)
    require_number("kmax", kmax, above=kmin)
    for spectra in (wiggle, no_wiggle, [*wiggle, *no_wiggle]):
        require_same_bins(spectra)

    smooth = _mean_spectrum(no_wiggle, bins_of=wiggle[0].spectrum)
    chosen = (smooth.k >= kmin) & (smooth.k <= kmax)
    k = smooth.k[chosen]
    if len(k) < FEWEST_BINS:
        raise InputError(f"only {len(k)} bins lie in k = {kmin:g} to {kmax:g}. Widen the range, or use narrower bins.")
    _require_usable_values(wiggle, no_wiggle, chosen, anisotropic)
    if not isinstance(errors, Covariance):
        require_modes(wiggle[0], chosen)
    if not np.all(smooth.power[chosen] > 0):
        raise InputError("the no-wiggle power is not positive in every bin. Lower kmax, or keep the shot noise in.")
    smooth_poles = np.array([smooth.power, smooth.quadrupole, smooth.hexadecapole])[:, chosen]

    template_k, template_ratio = template or theory_template(LinearSpectrum.planck15())
    _require_room_to_stretch(template_k, k)
    wiggles = CubicSpline(template_k, template_ratio)

    # Each multipole that is fitted constrains one more alpha.
    poles = 2 if anisotropic else 1
    data = _wiggle_data(wiggle, smooth_poles, chosen, poles)
    whitening = _whitening(data, smooth, chosen, poles, errors)
    model = _anisotropic_model(k, wiggles, smooth_poles) if anisotropic else _isotropic_model(k, wiggles)
    return [_fit_one(model, row, whitening, alphas=poles) for row in data]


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
    """Fit the BAO scale, and the damping of the wiggles, to each of several spectra. Any rank may call it alone.

    The data are ``d(k) = P_wig(k) / <P_nw(k)> - 1``, where the mean is over the spectra without wiggles. The model is
    ``O(alpha k) exp(-k^2 Sigma^2 / 2)``, where O is the template, and alpha is the BAO scale over the template's.

    Parameters
    ----------
    wiggle : sequence of PowerSpectrum
        The spectra to fit, of boxes that have baryon wiggles.
    no_wiggle : sequence of PowerSpectrum
        The spectra of boxes without wiggles, with the same bins. Only their mean is used.
    template : pair of numpy.ndarray of shape (T,), optional
        Increasing wavenumbers in h/Mpc, and ``P_wig / P_nw - 1`` of the linear field at each. They must reach from
        0.85 times the first fitted bin to 1.15 times the last. By default it is the built-in Planck 2015 spectrum's.
    kmin : float, default 0.02
        Bins whose mean wavenumber is below this, in h/Mpc, are left out.
    kmax : float, default 0.4
        Bins whose mean wavenumber is above this, in h/Mpc, are left out. At least five bins must remain.
    errors : {"paper", "gaussian"} or Covariance, default "paper"
        How the bins are weighted. With "paper", a bin's variance is ``2 Var[d] / modes``, where the variance of d is
        taken over the `wiggle` spectra, of which there must be at least three. With "gaussian", it is that of a
        Gaussian field, ``2 (1 + shot noise / <P_nw>)^2 / modes``. A `Covariance` must have the spectra's bins.
    anisotropic : bool, default False
        Whether to fit the quadrupole too, with one alpha and one Sigma along the line of sight and another of each
        across it. A `Covariance` cannot be used for this, since it holds the monopole only.

    Returns
    -------
    list of BaoFit
        One fit for each of the `wiggle` spectra, in their order.
    """
    named_wiggle = named_by_place("wiggle", wiggle)
    named_no_wiggle = named_by_place("no_wiggle", no_wiggle)
    return fit_spectra(named_wiggle, named_no_wiggle, template, kmin, kmax, errors, anisotropic)
