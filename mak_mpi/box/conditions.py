"""What a box's settings and points mean for the calibrated estimator."""

from dataclasses import replace
from typing import Any

import numpy as np

from mak_mpi.box.dust import dust_count, smoothing_radius, tracers_share
from mak_mpi.box.particles import Particles
from mak_mpi.box.settings import CALIBRATED, BoxSettings, DustSettings
from mak_mpi.checks import require_number
from mak_mpi.errors import InputError
from mak_mpi.estimators.calibrated.calibration import Calibration, weights_of
from mak_mpi.estimators.calibrated.conditions import BIAS_TOLERANCE, Conditions
from mak_mpi.estimators.calibrated.estimator import SPACE_REMEDY, unsuitable
from mak_mpi.estimators.calibrated.weights import FeatureWeights
from mak_mpi.parallel.collective import Comm, column_ranges
from mak_mpi.parallel.report import log, warn_user

EQUAL_MASSES = 1e-3  # the spread that still counts as none


def _masses_differ(masses: np.ndarray | None, comm: Comm) -> bool:
    if masses is None:
        return False
    least, greatest = column_ranges(masses, comm)
    return bool(greatest.item() > least.item() * (1 + EQUAL_MASSES))


def _mean_spacing(box: np.ndarray, count: int) -> float:
    return float(box.prod() / count) ** (1 / 3)


def box_conditions(tracers: Particles, box: np.ndarray, settings: BoxSettings, comm: Comm) -> Conditions:
    """Collective. What weights have to be fitted for, to suit these tracers with these settings."""
    count = comm.allreduce(len(tracers))
    spacing = _mean_spacing(box, count)
    without_dust = Conditions(
        spacing,
        redshift=float(settings.epoch.redshift),
        omega_m=float(settings.epoch.omega_m),
        growth_rate=float(settings.space.growth_rate),
        has_masses=_masses_differ(tracers.masses, comm),
    )
    dust = settings.dust
    if not dust:
        return without_dust
    share = tracers_share(tracers, box, settings, comm)
    if share == 1:
        return without_dust

    dust_spacing = _mean_spacing(box, dust_count(count, dust))
    with_dust = replace(without_dust, dust=dust.dust, mass_fraction=float(share), dust_spacing=dust_spacing)
    if dust.dust == "uniform":
        return with_dust
    assert dust.bias is not None  # smoothed dust is refused without one
    return replace(with_dust, bias=float(dust.bias), smoothing=float(smoothing_radius(spacing, dust)))


def implied_estimator(named: str | None, calibration: object) -> str | None:
    """The estimator that the user named, or implied by giving a calibration, if any."""
    if named is None and calibration is not None:
        return CALIBRATED
    return named


def require_move_declared(axis: str | None, settings: BoxSettings, calibration: Calibration | None) -> None:
    """Refuse to apply weights in real space to points that are known to have been moved along this axis."""
    if axis is None or settings.space.growth_rate:
        return
    moved = f"--to-redshift-space {axis} has moved the points"
    fitted_rate = 0.0 if calibration is None else weights_of(calibration).conditions.growth_rate
    if fitted_rate:
        raise InputError(
            f"{moved}, but only --growth-rate has them reconstructed in redshift space. "
            f"Give it too: the calibration is for {fitted_rate:.3g}."
        )
    if calibration is None and settings.are_for_galaxies:
        raise InputError(f"{moved}, but only --growth-rate has them reconstructed in redshift space. Give it too.")
    raise InputError(f"the weights are for real space, but {moved} to redshift space. {SPACE_REMEDY}.")


def _require_fitted_bias(weights: FeatureWeights, bias: float, names_dust: bool, comm: Comm) -> None:
    """Collective. A calibration that does not record its tracers' bias implies one, by its dust."""
    fitted = weights.tracer_bias
    if fitted is None:
        fitted = 1 / (weights.conditions.mass_fraction or 1)
    if abs(bias - fitted) <= BIAS_TOLERANCE * fitted:
        return
    if weights.tracer_bias is not None:
        raise unsuitable(f"for a bias of {fitted:.3g}, not a bias of {bias:.3g}")
    doubt = (
        f"the calibration records no bias, and its share of dust suggests {fitted:.3g}, not {bias:.3g}. "
        "If it is for these tracers, leave out --bias."
    )
    if not names_dust:
        raise InputError(doubt)
    warn_user(comm, doubt)


def dust_beside(calibration: Calibration | None, estimator: str, comm: Comm, **given: Any) -> DustSettings:
    """Collective. The user's options of the dust, checked. Any that `calibrate` took may be given again, and alone."""
    if calibration is None:
        if estimator == CALIBRATED and given.get("bias") is not None:  # which asks for the weights for galaxies
            given["dust"] = given.get("dust") or "uniform"
        return DustSettings(**given)
    weights = weights_of(calibration)
    fitted = weights.conditions
    if fitted.is_survey:
        raise unsuitable("for a survey, not a box")

    named_model = given.pop("dust", None)
    bias = given.pop("bias", None)
    model = named_model or fitted.dust
    if model == "smoothed":
        if bias is None and fitted.bias:
            bias = fitted.bias
        return DustSettings(model, bias, **given)
    if bias is not None:
        require_number("the bias", bias, above=0)
        _require_fitted_bias(weights, bias, named_model is not None, comm)
    if model is None and any(value is not None for value in given.values()):
        raise unsuitable("for no dust, so the options of dust do not apply")
    # Uniform dust has no use for a bias. One that came with --dust stays, since released checkpoints hold its hash.
    return DustSettings(model, bias if named_model else None, **given)


def with_dust_of(calibration: Calibration, settings: BoxSettings, box: np.ndarray, comm: Comm) -> BoxSettings:
    """The settings with the calibration's dust for what is not given, since weights hold only for their own dust."""
    fitted = weights_of(calibration).conditions
    given = settings.dust
    if fitted.is_survey or not fitted.dust or given.dust not in (None, fitted.dust):
        return settings

    # A number that does not apply is 0 in conditions, and None in settings.
    fitted_bias = fitted.bias or None
    fitted_smoothing = fitted.smoothing or None
    fitted_points = max(1, round(box.prod() / fitted.dust_spacing**3))
    dust = DustSettings(
        dust=fitted.dust,
        bias=given.bias or fitted_bias,
        mass_fraction=given.mass_fraction or fitted.mass_fraction,
        dust_points=given.dust_points or fitted_points,
        dust_smoothing=given.dust_smoothing or fitted_smoothing,
    )
    log(comm, f"what is not given of the {dust.dust} dust follows the calibration")
    return replace(settings, dust=dust)
