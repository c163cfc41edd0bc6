"""A displacement field on a grid, and the one that linear theory gives for a density contrast.

That one is Zel'dovich's (1970): it has no curl, and div Psi = -delta. So Psi(k) = i k delta(k) / k^2.
"""

from collections.abc import Iterable

import numpy as np

from mak_mpi._kernels import scaling
from mak_mpi.mesh.grid import Grid
from mak_mpi.mesh.mesh import Mesh
from mak_mpi.mesh.transform import AxisFactors, Term, as_reals, block_shape


class Flow:
    """A displacement at every node of a grid. Its three components are copied in, and can be made one at a time."""

    def __init__(self, grid: Grid, components: Iterable[np.ndarray]) -> None:
        self.grid = grid
        self._vectors = np.empty((*block_shape(grid.mesh.block), 3), grid.mesh.dtype)
        remaining = iter(components)
        for axis in range(3):
            self._vectors[..., axis] = next(remaining)

    @property
    def components(self) -> list[np.ndarray]:
        """Views of this rank's block, which are not contiguous."""
        return [self._vectors[..., axis] for axis in range(3)]

    def at(self, positions: np.ndarray) -> np.ndarray:
        """Collective. The (N, 3) displacements, interpolated at this rank's positions."""
        return self.grid.read_vectors(self._vectors, positions)

    def smoothed(self, radius: float) -> "Flow":
        """Collective. The flow after a Gaussian filter of this radius."""
        return Flow(self.grid, (self.grid.smoothed(component, radius) for component in self.components))


def potential_modes(mesh: Mesh, contrast: np.ndarray) -> np.ndarray:
    """Collective. delta(k) / k^2, whose gradient is the displacement."""
    modes = mesh.forward(contrast)
    kx, ky, kz = [k.ravel() for k in mesh.wavenumbers()]
    scaling.divide_by_squared_length(as_reals(modes), kx, ky, np.repeat(kz, 2))
    return modes


def linear_flow(grid: Grid, contrast: np.ndarray) -> Flow:
    """Collective. The Zel'dovich displacement, whose divergence is minus the contrast."""
    mesh = grid.mesh
    modes = potential_modes(mesh, contrast)
    modes *= 1j
    kx, ky, kz = [AxisFactors(on_modes=mesh.whole_derivative(axis)) for axis in range(3)]
    terms = (Term(x=kx), Term(y=ky), Term(z=kz))
    return Flow(grid, (mesh.backward(modes, [term], overwrite=term is terms[-1]) for term in terms))
