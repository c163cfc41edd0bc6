"""A displacement field on a grid, and the one that linear theory gives for a density contrast.

That one is Zel'dovich's (1970): it has no curl, and div Psi = -delta. So Psi(k) = i k delta(k) / k^2.
"""

from dataclasses import dataclass

import numpy as np

from mak_mpi.mesh.grid import Grid
from mak_mpi.mesh.mesh import Mesh


@dataclass(frozen=True)
class Flow:
    """A displacement at every node of a grid."""

    grid: Grid
    components: list[np.ndarray]

    def at(self, positions: np.ndarray) -> np.ndarray:
        """Collective. The (N, 3) displacements, interpolated at this rank's positions."""
        return self.grid.read(self.components, positions)

    def smoothed(self, radius: float) -> "Flow":
        """Collective. The flow after a Gaussian filter of this radius."""
        return Flow(self.grid, [self.grid.smoothed(component, radius) for component in self.components])


def potential_modes(mesh: Mesh, contrast: np.ndarray) -> np.ndarray:
    """Collective. delta(k) / k^2, whose gradient is the displacement."""
    modes = mesh.forward(contrast)
    modes *= mesh.inverse_k_squared()
    return modes


def linear_flow(grid: Grid, contrast: np.ndarray) -> Flow:
    """Collective. The Zel'dovich displacement, whose divergence is minus the contrast."""
    mesh = grid.mesh
    potential = potential_modes(mesh, contrast)
    components = [mesh.backward(potential * mesh.derivative(axis)) for axis in range(3)]
    return Flow(grid, components)
