"""Gaussian linear fields, and the particles that second-order Lagrangian perturbation theory makes of them."""

import numpy as np

from mak_mpi.cosmology.growth import Background
from mak_mpi.cosmology.linear import LinearSpectrum
from mak_mpi.mesh.mesh import Mesh
from mak_mpi.mesh.tides import second_invariant
from mak_mpi.points import seeded


def gaussian_modes(mesh: Mesh, spectrum: LinearSpectrum, seed: int) -> np.ndarray:
    """Collective. The phases depend on the seed and the mesh's shape alone."""
    spectrum.require_range(2 * np.pi / mesh.boxsize.max(), float(np.linalg.norm(np.pi / mesh.cell)))
    modes = mesh.forward(seeded.normal(seed, "white noise", mesh.flat_indices()))
    k = np.sqrt(mesh.k_squared())
    kept = k > 0
    for along, cell in zip(mesh.wavenumbers(), mesh.cell, strict=True):
        kept &= np.abs(along) * cell < np.pi * (1 - 1e-6)  # Nyquist modes have no gradient
    modes[kept] *= np.sqrt(spectrum(k[kept]) / mesh.cell.prod())
    modes[~kept] = 0
    return modes


def lattice_positions(mesh: Mesh, flat_index: np.ndarray) -> np.ndarray:
    return np.column_stack(np.unravel_index(flat_index, mesh.shape)) * mesh.cell


def _displacement(mesh: Mesh, modes: np.ndarray) -> np.ndarray:
    """The curl-free field whose divergence is minus the given one."""
    potential = modes * mesh.inverse_k_squared()
    return np.column_stack([mesh.backward(potential * mesh.derivative(axis)).ravel() for axis in range(3)])


def perturbed_lattice(mesh: Mesh, modes: np.ndarray, background: Background, a: float) -> tuple[np.ndarray, np.ndarray]:
    """Collective. Positions and momenta a^2 dx/dt / H0 at `a`, one per mesh element, from z = 0 modes."""
    matter, growth = background.matter_fraction(a), background.growth(a)
    first = _displacement(mesh, modes * growth)
    second = _displacement(mesh, mesh.forward(second_invariant(mesh, modes)))
    second *= 3 / 7 * growth**2 * matter ** (-1 / 143)
    positions = lattice_positions(mesh, mesh.flat_indices().ravel()) + first + second
    first *= background.growth_rate(a)
    first += 2 * matter ** (6 / 11) * second
    first *= a**2 * background.hubble(a)
    return positions, first
