"""MAK's third stage: optimal transport from the uniform box to the target.

By default the solve stops once the root mean square of ln(V / m) is small, where V is a cell's volume and m its target.
The cells are then the optimal transport to the volumes V, and cell_flow.py moves the rest, m - V, by linear theory.
"""

from dataclasses import replace

import numpy as np

from mak_mpi.box.resources import reconstruction_bytes
from mak_mpi.mesh.flow import potential_modes
from mak_mpi.parallel.memory import require_memory
from mak_mpi.parallel.report import Timings, log
from mak_mpi.survey.recon.dust import Target
from mak_mpi.survey.recon.settings import TransportSettings
from mak_mpi.transport.solver import Guidance, Problem, Progress, Transport

RMS_TOLERANCE = 0.1
RMS_TOLERANCE_OF_CELLS = 0.01  # nothing mends the cells that a calibration reads

GUESS_SMOOTHING = 0.7  # in the lattice's spacings; with less, the guess empties cells
# Where cubes of the sides s and 2 s meet, a psi of this times the side squared puts their facets on their common face.
BLOCK_PSI = 5 / 24


def _guessed_psi(target: Target) -> np.ndarray:
    """Linear theory's: the displacement is the gradient of psi, so its Laplacian is minus the contrast."""
    mesh = target.grid.mesh
    modes = potential_modes(mesh, target.contrast - target.remainder)
    potential = mesh.backward_smoothed(modes, GUESS_SMOOTHING * target.dust_spacing)
    smooth_grid = replace(target.grid, window="tsc")  # a kink would empty the cells of close galaxies
    psi = smooth_grid.read([potential], target.positions + target.grid.offset)[:, 0]
    sides = np.cbrt(target.dust.node_counts)
    psi[: len(sides)] += BLOCK_PSI * target.dust_spacing**2 * (sides**2 - 1)
    return psi


def _tolerance(settings: TransportSettings) -> float:
    if settings.tol is not None:
        return settings.tol
    if settings.needs_cells:
        return RMS_TOLERANCE_OF_CELLS
    return RMS_TOLERANCE


def solve_target(target: Target, settings: TransportSettings, checkpoint: Progress | None, clock: Timings) -> Transport:
    """Collective. Give each of the target's points its cell. The result's statistics describe the dust too."""
    mesh = target.grid.mesh
    comm = mesh.comm
    cell_count = comm.allreduce(len(target.volumes))
    dust_count = comm.allreduce(len(target.dust.centres))
    galaxy_count = cell_count - dust_count
    log(comm, f"{galaxy_count} galaxies and {dust_count} points of dust, {mesh.cell.mean():.3g} Mpc/h apart")
    require_memory(reconstruction_bytes(cell_count, comm.size), comm, "a wider --dust-spacing")

    tolerance = _tolerance(settings)
    with clock.phase("dust"):
        guidance = Guidance(_guessed_psi(target), bounds_rms=settings.tol is None)
    problem = Problem(target.positions, target.volumes, mesh.boxsize, tolerance, comm, clock)
    transport = problem.solve(settings.petsc_options, checkpoint, guidance)
    transport.statistics["dust_points"] = dust_count
    transport.statistics["dust_lattice"] = list(mesh.shape)
    transport.statistics["max_volume_error"] = transport.max_volume_error
    transport.statistics["bounded_error"] = "rms_volume_error" if guidance.bounds_rms else "max_volume_error"
    transport.statistics["tolerance"] = tolerance
    return transport
