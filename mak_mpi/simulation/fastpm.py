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
from mak_mpi.mesh.mesh import Mesh
from mak_mpi.mesh.painting import Stencil
from mak_mpi.parallel.report import log

MESH_SHIFT = 0.5  # in cells; it keeps the initial lattice off the nodes, where the window has a kink


def _momentum_growth(background: Background, a: float) -> float:
    """G, the momentum per unit of today's linear displacement."""
    return a**2 * background.hubble(a) * background.growth_rate(a) * background.growth(a)


def _four_point_derivative(k: np.ndarray, cell: float) -> np.ndarray:
    """The transform of a finite difference. It is i k on large scales, but does not ring as i k itself would."""
    return 1j * (8 * np.sin(k * cell) - np.sin(2 * k * cell)) / (6 * cell)


def _kick(mesh: Mesh, green: np.ndarray, positions: np.ndarray, momenta: np.ndarray, factor: float) -> None:
    """Collective. Add `factor` times the force to the momenta. `green` turns painted counts into the potential."""
    stencil = Stencil(mesh, positions, "cic", MESH_SHIFT)
    potential = mesh.forward(stencil.paint())
    potential *= green
    for axis, k in enumerate(mesh.wavenumbers()):
        derivative = _four_point_derivative(k, float(mesh.cell[axis]))
        momenta[:, axis] += factor * stencil.read(mesh.backward(potential * derivative))


def evolve(mesh: Mesh, positions: np.ndarray, momenta: np.ndarray, background: Background, times: np.ndarray) -> None:
    """Collective. Advance both arrays, in place, through the scale factors `times`."""
    cells_per_particle = mesh.size / mesh.comm.allreduce(len(positions))
    green = mesh.inverse_k_squared() * cells_per_particle
    drifts = len(times) - 1
    # The momenta are known halfway, in ln a, between the positions. Both start and end together.
    halfway = np.sqrt(times[1:] * times[:-1])
    momentum_times = [times[0], *halfway, times[-1]]
    for step, (before, after) in enumerate(pairwise(momentum_times)):
        growth = background.growth(times[step])
        kick_factor = (_momentum_growth(background, after) - _momentum_growth(background, before)) / growth
        _kick(mesh, green, positions, momenta, kick_factor)
        if step < drifts:
            next_time = times[step + 1]
            drift_factor = (background.growth(next_time) - growth) / _momentum_growth(background, after)
            positions += momenta * drift_factor
            log(mesh.comm, f"simulation step {step + 1}: a = {next_time:.3f}", (step + 1) / drifts)
