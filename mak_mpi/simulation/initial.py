"""Gaussian linear fields, and the particles that second-order Lagrangian perturbation theory (2LPT) makes of them.

A particle that starts at q is at x = q + Psi1 + Psi2. Both displacements have no curl. With today's linear field
delta, the growth factor D, and the matter's share Omega of the critical density at that time,

    div Psi1 = -D delta,
    div Psi2 = -3/7 D^2 Omega^(-1/143) (delta^2 - K_ij K_ij) / 2,    K_ij(k) = k_i k_j delta(k) / k^2.

Psi1 grows at the rate f = d ln D / d ln a, and Psi2 at 2 Omega^(6/11). The powers of Omega are the fits of Bouchet et
al. (1995) for a flat universe. Scoccimarro (1998) gives the recipe for initial conditions.
"""

import math

import numpy as np

from mak_mpi.cosmology.growth import Background
from mak_mpi.cosmology.linear import LinearSpectrum
from mak_mpi.mesh.mesh import Mesh
from mak_mpi.mesh.tides import second_invariant
from mak_mpi.mesh.transform import block_shape
from mak_mpi.points import seeded


def gaussian_modes(mesh: Mesh, spectrum: LinearSpectrum, seed: int) -> np.ndarray:
    """Collective. A Gaussian field with this spectrum, whose phases depend on the seed and the mesh's shape alone.

    White noise of variance 1 per cell has a cell's volume for its power, so its modes are scaled by sqrt(P / volume).
    """
    lowest_k = 2 * np.pi / mesh.boxsize.max()
    highest_k = float(np.linalg.norm(np.pi / mesh.cell))
    spectrum.require_range(lowest_k, highest_k)
    modes = mesh.forward(seeded.normal(seed, "white noise", mesh.flat_indices()))
    k = np.sqrt(mesh.k_squared())
    kept = k > 0
    for axis in range(3):
        kept &= ~mesh.is_nyquist(axis)  # those have no gradient
    modes[kept] *= np.sqrt(spectrum(k[kept]) / mesh.cell.prod())
    modes[~kept] = 0
    return modes


def lattice_positions(mesh: Mesh, flat_index: np.ndarray) -> np.ndarray:
    """The (N, 3) positions of the mesh's nodes that have these row-major indices."""
    return np.column_stack(np.unravel_index(flat_index, mesh.shape)) * mesh.cell


def _displacement(mesh: Mesh, modes: np.ndarray, axis: int) -> np.ndarray:
    """Collective. One component of the curl-free field whose divergence is minus the given one."""
    return mesh.backward(modes * mesh.inverse_k_squared() * mesh.derivative(axis), overwrite=True)


def perturbed_lattice(mesh: Mesh, modes: np.ndarray, background: Background, a: float) -> tuple[np.ndarray, np.ndarray]:
    """Collective. Positions and momenta a^2 (dx/dt) / H0 at `a`, one per node of the mesh, from the modes at z = 0."""
    matter = background.matter_fraction(a)
    growth = background.growth(a)
    second_order_modes = mesh.forward(second_invariant(mesh, modes))
    second_order_modes *= 3 / 7 * growth**2 * matter ** (-1 / 143)
    first_order_rate = background.growth_rate(a)
    second_order_rate = 2 * matter ** (6 / 11)

    positions = np.empty((math.prod(block_shape(mesh.block)), 3))
    momenta = np.empty_like(positions)
    for axis, nodes in enumerate(np.ogrid[mesh.block]):
        first_order = growth * _displacement(mesh, modes, axis)
        second_order = _displacement(mesh, second_order_modes, axis)
        positions[:, axis] = (nodes * mesh.cell[axis] + first_order + second_order).ravel()
        momenta[:, axis] = (first_order_rate * first_order + second_order_rate * second_order).ravel()
    momenta *= a**2 * background.hubble(a)
    return positions, momenta
