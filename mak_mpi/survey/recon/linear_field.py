"""What a survey gives the calibrated estimator: the conditions that weights must suit, and the cells with a window."""

import numpy as np

from mak_mpi.estimators.calibrated.conditions import Conditions
from mak_mpi.estimators.calibrated.features import Cells
from mak_mpi.mesh.field import Field
from mak_mpi.mesh.mesh import Mesh
from mak_mpi.parallel.collective import reduce_number
from mak_mpi.survey.recon.claims import Claims, galaxy_spacing, typical_spacing
from mak_mpi.survey.recon.dust import Target
from mak_mpi.survey.recon.tracers import Profile, TracerModel
from mak_mpi.transport.solver import Transport

WINDOW_SMOOTHING = 0.6  # in the dust's spacings, against the randoms' noise
LEAST_WINDOW = 0.003  # a place that lies under less counts for nothing in a measurement
SHARE_SMOOTHING = 0.35  # in the galaxies' spacings, likewise


def survey_conditions(claims: Claims, target: Target, tracers: TracerModel, smoothing: float) -> Conditions:
    """Collective. What a calibration must have been fitted for, to suit this survey."""
    return Conditions(
        spacing=float(galaxy_spacing(claims, tracers.bias)),
        is_survey=True,
        growth_rate=float(tracers.growth_rate.values.mean()),
        dust_spacing=target.dust_spacing,
        bias=float(tracers.bias.values.mean()),
        smoothing=float(smoothing),
    )


def scaled_window(mesh: Mesh, values: np.ndarray) -> Field:
    """Collective. A window W, scaled so that its mean under itself, sum(W^2) / sum(W), is 1."""
    values = values.astype(np.float64)
    total = reduce_number(mesh.comm, values.sum())
    squares = reduce_number(mesh.comm, float(np.vdot(values, values)))
    values *= total / squares
    return Field(mesh, values)


def _survey_window(claims: Claims, dust_spacing: float) -> Field:
    """The expected density of weight."""
    return scaled_window(
        claims.grid.mesh, claims.grid.smoothed(claims.expected_weight, WINDOW_SMOOTHING * dust_spacing)
    )


def _expected_share(claims: Claims, target: Target, bias: Profile) -> np.ndarray:
    smoothed = target.grid.smoothed(target.expected_share, SHARE_SMOOTHING * typical_spacing(claims, bias))
    return target.grid.read([smoothed], target.positions + target.grid.offset)[:, 0]


def survey_cells(claims: Claims, target: Target, transport: Transport, bias: Profile) -> Cells:
    """Collective. The solved cells of the galaxies and the dust, with the survey's window."""
    lattice = target.grid.mesh
    return Cells(
        position=target.positions,
        displacement=transport.displacement,
        volume=transport.volume,
        is_dust=np.arange(len(target.volumes)) < len(target.dust.centres),
        box=lattice.boxsize,
        distortion=np.ones(3),  # the galaxies are in real space already
        comm=lattice.comm,
        survey_window=_survey_window(claims, target.dust_spacing),
        expected_share=_expected_share(claims, target, bias),
        proxy=target.proxy,
    )
