"""Particle-mesh steps whose kick and drift factors make linear growth exact (Feng et al. 2016, FastPM).

A particle has the comoving position x and the momentum p = a^2 (dx/dt) / H0. In Zel'dovich's approximation, with the
growth factor D, the growth rate f and E = H / H0,

    x = q + D(a) Psi,    p = G(a) Psi,    G = a^2 E f D.

The force F is scaled so that div F = -delta, which makes it D Psi in that approximation. The steps are a leapfrog:

    a *kick* from a0 to a1, with the force at aF:        p += F (G(a1) - G(a0)) / D(aF),
    a *drift* from a0 to a1, with the momentum at ap:    x += p (D(a1) - D(a0)) / G(ap).

So the large scales grow rightly however few the steps are.
"""

from itertools import pairwise

import numpy as np

from mak_mpi.cosmology.growth import Background
from mak_mpi.mesh.flow import potential_modes
from mak_mpi.mesh.grid import BATCH_ROWS, Grid, batches
from mak_mpi.mesh.mesh import Mesh
from mak_mpi.mesh.painting import Stencil
from mak_mpi.mesh.transform import AxisFactors, Term
from mak_mpi.parallel.report import log

MESH_SHIFT = 0.5  # in cells; it keeps the initial lattice off the nodes, where the window has a kink


def _momentum_growth(background: Background, a: float) -> float:
    """G, the momentum per unit of today's linear displacement."""
    return a**2 * background.hubble(a) * background.growth_rate(a) * background.growth(a)


def _four_point_derivative(mesh: Mesh, axis: int) -> Term:
    """The transform of a finite difference, without its factor i. It tends to k, but does not ring as k does."""
    cell = float(mesh.cell[axis])
    phase = mesh.whole_wavenumbers(axis) * cell
    factors = AxisFactors(on_modes=(8 * np.sin(phase) - np.sin(2 * phase)) / (6 * cell))
    return Term(**{"xyz"[axis]: factors})


def _kick(grid: Grid, positions: np.ndarray, momenta: np.ndarray, factor: float) -> None:
    """Collective. Add `factor` times the force to the momenta. Two meshes are held at most, but in an exchange."""
    mesh = grid.mesh
    counts = mesh.zeros()
    grid.paint(positions, None, counts)
    potential = potential_modes(mesh, counts)
    del counts
    potential *= 1j * factor * mesh.size / mesh.comm.allreduce(len(positions))
    for axis in range(3):
        force = mesh.backward(potential, [_four_point_derivative(mesh, axis)], overwrite=axis == 2)
        for rows in batches(len(positions), mesh.comm):
            momenta[rows, axis] += Stencil(mesh, positions[rows], grid.window, offset=grid.offset).read(force)
        del force


def _drift(positions: np.ndarray, momenta: np.ndarray, factor: float) -> None:
    for start in range(0, len(positions), BATCH_ROWS):
        rows = slice(start, start + BATCH_ROWS)
        positions[rows] += momenta[rows] * factor


def evolve(mesh: Mesh, positions: np.ndarray, momenta: np.ndarray, background: Background, times: np.ndarray) -> None:
    """Collective. Advance both arrays, in place, through the scale factors `times`."""
    grid = Grid(mesh, -MESH_SHIFT * mesh.cell)
    drifts = len(times) - 1
    # The momenta are known halfway, in ln a, between the positions. Both start and end together.
    halfway = np.sqrt(times[1:] * times[:-1])
    momentum_times = [times[0], *halfway, times[-1]]
    for step, (before, after) in enumerate(pairwise(momentum_times)):
        growth = background.growth(times[step])
        kick_factor = (_momentum_growth(background, after) - _momentum_growth(background, before)) / growth
        _kick(grid, positions, momenta, kick_factor)
        if step < drifts:
            next_time = times[step + 1]
            drift_factor = (background.growth(next_time) - growth) / _momentum_growth(background, after)
            _drift(positions, momenta, drift_factor)
            log(mesh.comm, f"simulation step {step + 1}: a = {next_time:.3f}", (step + 1) / drifts)
