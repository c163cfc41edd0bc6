"""What a survey's solve gives the calibrated estimator: its conditions, and its cells under its window."""

import numpy as np

from mak_mpi.estimators.calibrated.conditions import Conditions
from mak_mpi.estimators.calibrated.features import Cells
from mak_mpi.mesh.field import Field
from mak_mpi.parallel.collective import reduce_number
from mak_mpi.survey.recon.claims import Claims, galaxy_spacing
from mak_mpi.survey.recon.dust import Target
from mak_mpi.survey.recon.tracers import Tracers
from mak_mpi.transport.solver import Transport

WINDOW_SMOOTHING = 0.6  # in the dust's spacings, against the randoms' noise


def _dust_spacing(target: Target) -> float:
    return float(target.grid.mesh.cell.prod()) ** (1 / 3)


def survey_conditions(claims: Claims, target: Target, tracers: Tracers, smoothing: float) -> Conditions:
    """Collective."""
    return Conditions(
        float(galaxy_spacing(claims, tracers.bias)),
        is_survey=True,
        growth_rate=float(tracers.growth_rate.values.mean()),
        dust_spacing=_dust_spacing(target),
        bias=float(tracers.bias.values.mean()),
        smoothing=smoothing,
    )


def _window(claims: Claims, target: Target) -> Field:
    """The expected density of weight, scaled so that its mean over the galaxies is 1."""
    mesh = claims.grid.mesh
    values = claims.grid.smoothed(claims.expected, WINDOW_SMOOTHING * _dust_spacing(target)).astype(np.float64)
    values *= reduce_number(mesh.comm, values.sum()) / reduce_number(mesh.comm, float(np.vdot(values, values)))
    return Field(mesh, values)


def cells_of(claims: Claims, target: Target, transport: Transport) -> Cells:
    """Collective."""
    mesh, is_dust = target.grid.mesh, np.arange(len(target.volumes)) < len(target.dust.centres)
    rows = target.positions, transport.displacement, transport.volume, is_dust
    return Cells(*rows, mesh.boxsize, np.ones(3), mesh.comm, _window(claims, target))
