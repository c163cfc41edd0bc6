"""The *template*: a linear spectrum, split into a smooth part and wiggles, and the sound horizon of those wiggles."""

from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np
from scipy.optimize import minimize_scalar

from mak_mpi.checks import require_number
from mak_mpi.cosmology.linear import LinearSpectrum, continued
from mak_mpi.errors import InputError
from mak_mpi.io.text.header import TextHeader
from mak_mpi.parallel.report import logger

BUILT_IN = Path(__file__).with_name("planck15.txt")  # benchmarks/template.py writes it
NEEDED_K = (0.005, 0.45)  # h/Mpc
NEUTRINO_MASS = 0.06  # eV
NEUTRINO_DENSITY = NEUTRINO_MASS / 93.14  # Omega h^2
SCALAR_AMPLITUDE = 2.14e-9
CAMB_K = np.concatenate([np.geomspace(1e-4, 0.01, 40)[:-1], np.arange(0.01, 0.6, 0.002), np.geomspace(0.6, 10, 30)])

MATCHED_K = np.arange(0.03, 0.35, 0.002)  # h/Mpc, at which a table's wiggles are compared with the built-in ones
STRETCHES = np.arange(0.75, 1.3, 0.01)
SMOOTH_DEGREE = 5
RESOLVED_K = (0.03, 0.25)  # h/Mpc, between which a table's rows must be close
WIDEST_STEP = 0.02  # h/Mpc, which is a third of a wiggle
QUIET_MISMATCH = 0.005  # of a sound horizon that is given
REFUSED_MISMATCH = 0.05  # its definitions differ by less
LEAST_MATCH = 0.9  # the share of the wiggles' variance that the built-in ones must explain
LEAST_WIGGLES = 0.2  # of the built-in ones' amplitude


@dataclass(frozen=True)
class Template:
    """The spectrum is at z = 0, and the sound horizon is in Mpc/h. `origin` says where both are from."""

    spectrum: LinearSpectrum
    sound_horizon: float
    origin: str

    @property
    def description(self) -> str:
        return f"template: {self.origin}; sound horizon {self.sound_horizon:.2f} Mpc/h"

    @cached_property
    def _smooth(self) -> LinearSpectrum:
        return continued(self.spectrum).without_wiggles()

    def smooth(self, k: np.ndarray) -> np.ndarray:
        return self._smooth(k)

    def wiggles(self, k: np.ndarray) -> np.ndarray:
        return continued(self.spectrum)(k) - self.smooth(k)


@cache
def built_in_template() -> Template:
    sound_horizon = TextHeader(BUILT_IN.read_text().splitlines()).value("sound_horizon")
    assert sound_horizon is not None
    k, power = np.loadtxt(BUILT_IN, unpack=True)
    return Template(
        LinearSpectrum(k, power, "the built-in template"), sound_horizon, "built in, from CAMB for Planck 2015"
    )


def camb_template(omega_m: float, hubble: float, baryons: float, spectral_index: float) -> Template:
    """For one rank. `baryons` is Omega_b h^2."""
    require_number("h", hubble, least=0.4, most=1.2)
    require_number("Omega_b h^2", baryons, least=0.005, most=min(0.1, 0.8 * omega_m * hubble**2))
    require_number("n_s", spectral_index, least=0.5, most=1.5)
    try:
        import camb
    except ImportError:
        raise InputError("--camb needs CAMB. Run pip install 'mak_mpi[camb]', or give a table with --pk.") from None
    parameters = camb.set_params(
        H0=100 * hubble,
        ombh2=baryons,
        omch2=omega_m * hubble**2 - baryons - NEUTRINO_DENSITY,
        mnu=NEUTRINO_MASS,
        ns=spectral_index,
        As=SCALAR_AMPLITUDE,
        redshifts=[0.0],
        kmax=1.1 * CAMB_K[-1] * hubble,
        k_per_logint=50,
        WantCls=False,
    )
    results = camb.get_results(parameters)
    cold = {"var1": "delta_nonu", "var2": "delta_nonu"}  # galaxies follow the matter without its neutrinos
    power = results.get_matter_power_interpolator(nonlinear=False, **cold).P(0.0, CAMB_K)
    origin = f"CAMB for Omega_m {omega_m:g}, h {hubble:g}, Omega_b h^2 {baryons:g} and n_s {spectral_index:g}"
    sound_horizon = hubble * float(results.get_derived_params()["rdrag"])
    return Template(LinearSpectrum(CAMB_K, power, "CAMB's spectrum"), sound_horizon, origin)


def _matched_sound_horizon(spectrum: LinearSpectrum) -> float:
    """By stretching the built-in wiggles onto the spectrum's, with a free amplitude, damping and smooth shape."""
    reference = built_in_template()
    log_power = np.log(spectrum(MATCHED_K) / reference.smooth(MATCHED_K))
    smooth_terms = np.polynomial.legendre.legvander(np.log(MATCHED_K / 0.1), SMOOTH_DEGREE)
    table_k = np.geomspace(0.01, 0.6, 1000)
    ratio = reference.wiggles(table_k) / reference.smooth(table_k)

    def fitted(terms: np.ndarray) -> tuple[np.ndarray, float]:
        coefficients = np.linalg.lstsq(terms, log_power, rcond=None)[0]
        return coefficients, float(np.sum((log_power - terms @ coefficients) ** 2))

    def with_wiggles(stretch: float) -> tuple[np.ndarray, float]:
        wiggles = np.interp(stretch * MATCHED_K, table_k, ratio)
        return fitted(np.column_stack([wiggles, wiggles * (MATCHED_K - 0.1), smooth_terms]))

    nearest = min(STRETCHES, key=lambda stretch: with_wiggles(stretch)[1])
    stretch = minimize_scalar(
        lambda each: with_wiggles(each)[1], bounds=(nearest - 0.01, nearest + 0.01), method="bounded"
    ).x
    coefficients, misfit = with_wiggles(stretch)
    if coefficients[0] < LEAST_WIGGLES or misfit > (1 - LEAST_MATCH) * fitted(smooth_terms)[1]:
        raise InputError(
            f"{spectrum.name} has no baryon wiggles of the usual kind, or too few rows to show them. Give a linear "
            "spectrum with its wiggles and check its units, or give --sound-horizon."
        )
    return float(stretch * reference.sound_horizon)


def _check_sound_horizon(spectrum: LinearSpectrum, given: float) -> None:
    require_number("the sound horizon", given, above=0)
    try:
        matched = _matched_sound_horizon(spectrum)
    except InputError:  # wiggles of an unusual kind, for which the user knows best
        return
    finding = (
        f"the sound horizon is given as {given:g} Mpc/h, but the wiggles of {spectrum.name} suggest {matched:.1f}."
    )
    if abs(given / matched - 1) > REFUSED_MISMATCH:
        raise InputError(f"{finding} If it is in Mpc, multiply it by h. Or leave it out.")
    if abs(given / matched - 1) > QUIET_MISMATCH:
        logger.warning(f"{finding} The distances are in inverse proportion to it.")


def template_of(spectrum: LinearSpectrum | None, sound_horizon: float | None) -> Template:
    """The built-in one by default. A sound horizon that is not given is found from the wiggles."""
    if spectrum is None:
        if sound_horizon is not None:
            raise InputError("the sound horizon is that of a template's table. Give that with --pk, or leave it out.")
        return built_in_template()
    if not isinstance(spectrum, LinearSpectrum):
        raise InputError("the spectrum is no LinearSpectrum. Make one from arrays, or use read_linear_spectrum.")
    if spectrum.k[0] > NEEDED_K[0] or spectrum.k[-1] < NEEDED_K[1]:
        raise InputError(
            f"{spectrum.name} covers k = {spectrum.k[0]:.3g} to {spectrum.k[-1]:.3g} h/Mpc. Give a template that "
            f"covers {NEEDED_K[0]:g} to {NEEDED_K[1]:g}."
        )
    widest_step = np.diff(spectrum.k)[(spectrum.k[1:] > RESOLVED_K[0]) & (spectrum.k[:-1] < RESOLVED_K[1])].max()
    if widest_step > WIDEST_STEP:
        raise InputError(
            f"the rows of {spectrum.name} are up to {widest_step:.2g} h/Mpc apart among the wiggles, and so miss them. "
            "Give a table with 50 or more rows per decade."
        )
    if sound_horizon is None:
        origin = f"{spectrum.name}, with the sound horizon estimated from its wiggles"
        return Template(spectrum, _matched_sound_horizon(spectrum), origin)
    _check_sound_horizon(spectrum, sound_horizon)
    return Template(spectrum, sound_horizon, f"{spectrum.name}, with the sound horizon that was given")


def eisenstein_hu_template() -> Template:
    """That of `simulate`."""
    planck = LinearSpectrum.planck15()
    return template_of(LinearSpectrum(planck.k, planck.power, "Eisenstein and Hu's formula for Planck 2015"), None)
