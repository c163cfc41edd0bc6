"""The stages of a MAK reconstruction in a box: add dust, solve the transport, and put the cells on a mesh.

Plane-parallel redshift space multiplies displacements along the line of sight by 1 + f. The cost of the transport is
then (dx^2 + dy^2 + dz^2 / (1 + f)) / 2, which is the usual one in a box whose line of sight is divided by sqrt(1 + f).
The solver works in that squeezed box.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mak_mpi.box.conditions import box_conditions
from mak_mpi.box.dust import make_dust
from mak_mpi.box.galaxies import galaxy_calibration
from mak_mpi.box.particles import Particles
from mak_mpi.box.settings import BoxSettings, MeshSettings, RedshiftSpace
from mak_mpi.estimators.analytic import estimate_density
from mak_mpi.estimators.calibrated.calibration import Calibration
from mak_mpi.estimators.calibrated.estimator import CalibratedEstimator
from mak_mpi.io.outputs.checkpoint import Checkpoint
from mak_mpi.mesh.field import Field
from mak_mpi.mesh.mesh import Mesh
from mak_mpi.parallel.collective import Comm
from mak_mpi.parallel.report import Timings
from mak_mpi.transport.solver import Problem, Transport


def choose_estimator(
    tracers: Particles, box: np.ndarray, settings: BoxSettings, calibration: Calibration | None, comm: Comm
) -> CalibratedEstimator:
    """Collective. The calibration, or else the shipped weights. They are refused unless they suit the tracers."""
    conditions = box_conditions(tracers, box, settings, comm)
    if calibration is None and settings.are_for_galaxies:
        calibration = galaxy_calibration(tracers, box, settings, conditions, comm)
    estimator = CalibratedEstimator(calibration, conditions, comm)
    estimator.require_space(tracers.positions, tracers.masses, box, settings.space.los)
    estimator.require_clustering(tracers.positions, tracers.masses, box)
    return estimator


def add_dust(tracers: Particles, box: np.ndarray, settings: BoxSettings, comm: Comm) -> Particles:
    """Collective. This rank's tracers followed by its share of the dust."""
    dust = make_dust(tracers, box, settings, comm)
    if dust is None:
        return tracers
    proxy = tracers.proxy
    if proxy is not None:
        proxy = proxy.with_scores(np.concatenate([proxy.scores, np.full(len(dust), np.nan)]))
    return Particles(
        positions=np.concatenate([tracers.positions, dust.positions]),
        masses=np.concatenate([tracers.masses_or_ones(), dust.masses_or_ones()]),
        ids=np.concatenate([tracers.ids, dust.ids]),
        proxy=proxy,
    )


def pose_transport(particles: Particles, box: np.ndarray, settings: BoxSettings, comm: Comm, clock: Timings) -> Problem:
    """Collective. The problem in the squeezed box, shared out among the ranks."""
    squeeze = np.sqrt(settings.space.distortion)
    positions = particles.positions
    if settings.space.growth_rate:  # real space needs no copy
        positions = positions / squeeze
    return Problem(positions, particles.masses, box / squeeze, settings.tol, comm, clock)


def solve_posed(
    problem: Problem, space: RedshiftSpace, petsc_options: Mapping[str, Any] | None, checkpoint: Checkpoint | None
) -> Transport:
    """Collective. The solution, with its displacements and volumes taken back to the true box."""
    transport = problem.solve(petsc_options, checkpoint)
    squeeze = np.sqrt(space.distortion)
    transport.displacement *= squeeze
    transport.volume *= squeeze.prod()
    return transport


def output_mesh(cell_count: int, box: np.ndarray, settings: MeshSettings, comm: Comm) -> Mesh:
    """Collective. The mesh for the field of this many cells in all."""
    return Mesh(settings.shape(cell_count, box), box, comm, settings.fft)


def analytic_field(solved: Problem, mesh: Mesh, settings: BoxSettings) -> Field:
    """Collective. The field of any estimator but the calibrated one. These need the cells' shapes."""
    return estimate_density(settings.mesh.estimator, solved.diagram, mesh, settings.growth, settings.space.distortion)
