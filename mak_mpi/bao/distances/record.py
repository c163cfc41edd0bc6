"""What distances.json holds."""

from dataclasses import asdict
from typing import Any

import numpy as np

from mak_mpi.bao.distances.analysis import Analysis
from mak_mpi.bao.distances.fit import Fit
from mak_mpi.bao.distances.measurement import UNITS
from mak_mpi.bao.distances.model import PARAMETERS
from mak_mpi.bao.distances.posterior import EXPONENTS, Estimate
from mak_mpi.bao.distances.settings import ALPHA_LIMITS, BIAS_LIMITS, DAMPING_WIDTHS, GROWTH_RATE_LIMITS, STREAMING
from mak_mpi.bao.distances.verdict import DETECTED, detection_at
from mak_mpi.io.outputs.format_version import FORMAT_VERSION
from mak_mpi.version import __version__

KIND = "distances"
DISTANCE_NAMES = {"alpha_perp": "DM_over_rd", "alpha_par": "DH_over_rd", "alpha_iso": "DV_over_rd"}


def alphas_of(fit: Fit) -> dict[str, Estimate]:
    """There are none without a detection."""
    if detection_at(fit.significance) != DETECTED:
        return {}
    names = ["alpha_iso"] if fit.settings.isotropic else list(EXPONENTS)
    return {name: fit.posterior.near.estimate(name) for name in names}


def distances_of(analysis: Analysis) -> dict[str, Estimate]:
    """Over the sound horizon. At the redshift 0, only D_H is not 0."""
    alphas = alphas_of(analysis.main.fit)
    fiducial = analysis.fiducial.over_sound_horizon(analysis.redshift)
    return {
        name: Estimate(alphas[alpha].value * fiducial[alpha], alphas[alpha].error * fiducial[alpha])
        for alpha, name in DISTANCE_NAMES.items()
        if alpha in alphas
    }


def covariance_of_distances(analysis: Analysis) -> tuple[list[str], np.ndarray] | None:
    """The names of the independent distances, and their covariance."""
    distances = distances_of(analysis)
    fit = analysis.main.fit
    if not distances:
        return None
    if fit.settings.isotropic:
        return ["DV_over_rd"], np.array([[distances["DV_over_rd"].error ** 2]])
    names = ["DM_over_rd", "DH_over_rd"]
    errors = [distances[name].error for name in names]
    correlation = fit.posterior.near.correlation("alpha_perp", "alpha_par")
    return names, np.outer(errors, errors) * np.array([[1, correlation], [correlation, 1]])


def _entries(names: Any, estimates: dict[str, Estimate]) -> dict[str, dict[str, float | None]]:
    return {name: estimates[name]._asdict() if name in estimates else dict.fromkeys(Estimate._fields) for name in names}


def _of_fit(fit: Fit) -> dict[str, Any]:
    return {
        "detection": detection_at(fit.significance),
        "significance": fit.significance,
        "warnings": [doubt._asdict() for doubt in fit.doubts],
        **_entries(EXPONENTS, alphas_of(fit)),
        "chi2": fit.chi2,
        "degrees_of_freedom": fit.freedom,
        "best_fit": dict(zip(PARAMETERS, fit.posterior.solution.parameters.tolist(), strict=True)),
    }


def _settings(analysis: Analysis) -> dict[str, Any]:
    fit = analysis.main.fit
    settings = fit.settings
    return asdict(settings) | {
        "statistic": fit.measurement.statistic,
        "fit_range": settings.range_for(fit.measurement.statistic),
        "fitted_scales": fit.measurement.scales[fit.rows[[0, -1]]].tolist(),
        "damping": settings.damping_centres,
        "damping_widths": DAMPING_WIDTHS,
        "sigma_s_prior": (STREAMING, STREAMING),
        "alpha_limits": ALPHA_LIMITS,
        "bias_limits": BIAS_LIMITS,
        "growth_rate_limits": GROWTH_RATE_LIMITS,
        "fitted_values": fit.best.size,
        "has_window": fit.measurement.window is not None,
        "covariance": fit.covariance.origin,
        "mocks": fit.covariance.mocks,
        "hartlap_factor": 1 / fit.covariance.hartlap_factor(fit.best.size),
        "percival_factor": fit.percival,
        **analysis.sources,
    }


def record_of(analysis: Analysis) -> dict[str, Any]:
    fiducial = analysis.fiducial
    ratios = fiducial.over_sound_horizon(analysis.redshift)
    covariance = covariance_of_distances(analysis)
    return {
        "format_version": FORMAT_VERSION,
        "kind": KIND,
        "mak_mpi_version": __version__,
        **_of_fit(analysis.main.fit),
        "redshift": analysis.redshift,
        **_entries(DISTANCE_NAMES.values(), distances_of(analysis)),
        "covariance": covariance and {"of": covariance[0], "matrix": covariance[1].tolist()},
        "before_reconstruction": analysis.before and _of_fit(analysis.before.fit),
        "fiducial": {
            **{name: ratios[alpha] for alpha, name in DISTANCE_NAMES.items()},
            "omega_m": fiducial.omega_m,
            "growth_rate": fiducial.epoch(analysis.redshift).growth_rate,
            "sound_horizon": fiducial.template.sound_horizon,
            "template": fiducial.template.origin,
        },
        "settings": _settings(analysis),
    }


def summary_of(analysis: Analysis) -> list[str]:
    """Lines for the user."""
    fit = analysis.main.fit
    settings = fit.settings
    low, high = fit.measurement.scales[fit.rows[[0, -1]]]
    unit = UNITS[fit.measurement.statistic]
    lines = [
        f"fitted the {fit.measurement.statistic} from {low:.3g} to {high:.3g} {unit}, with {fit.covariance.origin}, "
        f"and with the priors for the reconstruction {settings.method!r}",
        f"at z = {analysis.redshift:g}: significance {fit.significance:.1f} sigma, chi^2 {fit.chi2:.1f} for "
        f"{fit.freedom} degrees of freedom, bias {fit.posterior.solution.parameters[0]:.2f}",
    ]
    estimates = alphas_of(fit) | distances_of(analysis)
    lines += [f"  {name:<11}{value:8.4f} +- {error:.4f}" for name, (value, error) in estimates.items()]
    if analysis.before is not None:
        before = analysis.before.fit
        alpha = alphas_of(before).get("alpha_iso")
        found = "no detection" if alpha is None else f"alpha_iso {alpha.value:.4f} +- {alpha.error:.4f}"
        lines.append(f"before the reconstruction: significance {before.significance:.1f} sigma, {found}")
    return lines
