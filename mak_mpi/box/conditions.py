"""What a box's settings and points mean for the calibrated estimator."""

from dataclasses import replace

import numpy as np

from mak_mpi.box.dust import dust_count, smoothing_radius, tracers_share
from mak_mpi.box.particles import Particles
from mak_mpi.box.settings import BoxSettings, DustSettings
from mak_mpi.estimators.calibrated.calibration import Calibration, weights_of
from mak_mpi.estimators.calibrated.conditions import Conditions
from mak_mpi.parallel.collective import Comm, column_ranges
from mak_mpi.parallel.report import log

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
    share = tracers_share(tracers.masses, box, settings, comm)
    if share == 1:
        return without_dust

    dust_spacing = _mean_spacing(box, dust_count(count, dust))
    with_dust = replace(without_dust, dust=dust.dust, mass_fraction=float(share), dust_spacing=dust_spacing)
    if dust.dust == "uniform":
        return with_dust
    assert dust.bias is not None  # smoothed dust is refused without one
    return replace(with_dust, bias=float(dust.bias), smoothing=float(smoothing_radius(spacing, dust)))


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
