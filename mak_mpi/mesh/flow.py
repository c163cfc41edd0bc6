"""A displacement field on a grid, and the one that linear theory gives for a density contrast."""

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
        """Collective."""
        return self.grid.read(self.components, positions)

    def smoothed(self, radius: float) -> "Flow":
        """Collective."""
        return Flow(self.grid, [self.grid.smoothed(component, radius) for component in self.components])


def potential_modes(mesh: Mesh, contrast: np.ndarray) -> np.ndarray:
    modes = mesh.forward(contrast)
    modes *= mesh.inverse_k_squared()
    return modes


def linear_flow(grid: Grid, contrast: np.ndarray) -> Flow:
    """Collective. The Zel'dovich displacement, whose divergence is minus the contrast."""
    potential = potential_modes(grid.mesh, contrast)
    return Flow(grid, [grid.mesh.backward(potential * grid.mesh.derivative(axis)) for axis in range(3)])
