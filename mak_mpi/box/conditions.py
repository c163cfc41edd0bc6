"""What a box's settings and points mean for the calibrated estimator."""

from dataclasses import replace

import numpy as np

from mak_mpi.box.dust import SMOOTHING_IN_SPACINGS, dust_count, tracers_share
from mak_mpi.box.settings import BoxSettings, DustSettings
from mak_mpi.errors import InputError
from mak_mpi.estimators.calibrated.conditions import Conditions
from mak_mpi.estimators.calibrated.weights import Calibration, weights_of
from mak_mpi.parallel.collective import Comm, column_ranges
from mak_mpi.parallel.report import log

EQUAL_MASSES = 1e-3  # the spread that still counts as none


def require_calibrated(settings: BoxSettings) -> None:
    if not settings.mesh.is_calibrated:
        raise InputError(f"a calibration does not apply to {settings.mesh.estimator}. Choose the estimator calibrated.")


def _differ(masses: np.ndarray | None, comm: Comm) -> bool:
    if masses is None:
        return False
    (least,), (greatest,) = column_ranges(masses, comm)
    return bool(greatest > least * (1 + EQUAL_MASSES))


def box_conditions(
    count: int, masses: np.ndarray | None, box: np.ndarray, settings: BoxSettings, comm: Comm
) -> Conditions:
    """Collective. For `count` points in all, without dust."""
    spacing = float(box.prod() / count) ** (1 / 3)
    matter = Conditions(
        spacing,
        redshift=float(settings.epoch.redshift),
        omega_m=float(settings.epoch.omega_m),
        growth_rate=float(settings.space.growth_rate),
        has_masses=_differ(masses, comm),
    )
    if not settings.dust or (share := tracers_share(masses, box, settings, comm)) == 1:
        return matter
    dust_spacing = float(box.prod() / dust_count(count, settings)) ** (1 / 3)
    tracers = replace(matter, dust=settings.dust.dust, mass_fraction=float(share), dust_spacing=dust_spacing)
    if settings.dust.dust == "uniform":
        return tracers
    smoothing = settings.dust.dust_smoothing or SMOOTHING_IN_SPACINGS * spacing
    return replace(tracers, bias=float(settings.dust.bias or 0), smoothing=float(smoothing))


def with_dust_of(calibration: Calibration, settings: BoxSettings, box: np.ndarray, comm: Comm) -> BoxSettings:
    """Weights hold only for the dust that they were fitted with, so that is the default."""
    fitted, given = weights_of(calibration).conditions, settings.dust
    if fitted.is_survey or not fitted.dust or given.dust not in (None, fitted.dust):
        return settings
    dust = DustSettings(
        fitted.dust,
        given.bias or fitted.bias or None,
        given.mass_fraction or fitted.mass_fraction,
        given.dust_points or max(1, round(box.prod() / fitted.dust_spacing**3)),
        given.dust_smoothing or fitted.smoothing or None,
    )
    log(comm, f"what is not given of the {dust.dust} dust follows the calibration")
    return replace(settings, dust=dust)
