"""What a survey gives the calibrated estimator: the conditions that weights must suit, and the cells with a window."""

import numpy as np

from mak_mpi.estimators.calibrated.conditions import Conditions
from mak_mpi.estimators.calibrated.features import Cells
from mak_mpi.mesh.field import Field
from mak_mpi.parallel.collective import reduce_number
from mak_mpi.survey.recon.claims import Claims, galaxy_spacing
from mak_mpi.survey.recon.dust import Target
from mak_mpi.survey.recon.tracers import TracerModel
from mak_mpi.transport.solver import Transport

WINDOW_SMOOTHING = 0.6  # in the dust's spacings, against the randoms' noise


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


def _survey_window(claims: Claims, dust_spacing: float) -> Field:
    """The expected density of weight W, scaled so that its mean over the galaxies, sum(W^2) / sum(W), is 1."""
    mesh = claims.grid.mesh
    values = claims.grid.smoothed(claims.expected_weight, WINDOW_SMOOTHING * dust_spacing).astype(np.float64)
    total = reduce_number(mesh.comm, values.sum())
    squares = reduce_number(mesh.comm, float(np.vdot(values, values)))
    values *= total / squares
    return Field(mesh, values)


def survey_cells(claims: Claims, target: Target, transport: Transport) -> Cells:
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
    )
