"""A field on a distributed mesh, with the window and the growth that it was made with."""

from dataclasses import dataclass

import numpy as np

from mak_mpi.mesh.fft import Block
from mak_mpi.mesh.mesh import Mesh, resized_modes
from mak_mpi.parallel.route import Route


@dataclass
class Field:
    """A density contrast on a distributed mesh.

    values: this rank's block, which is `[slices]` of the whole mesh.
    window: the smoothing that spectra undo: none, ngp, cic, tsc or pcs.
    growth: the amplitude relative to the input's epoch; `values / growth` is the linear field at that epoch.
    shotnoise: the Poisson power of the points that were painted, or 0.
    """

    _mesh: Mesh
    values: np.ndarray
    window: str = "none"
    growth: float = 1.0
    shotnoise: float = 0.0

    @property
    def nmesh(self) -> tuple[int, ...]:
        """The whole mesh's shape."""
        return self._mesh.shape

    @property
    def boxsize(self) -> np.ndarray:
        """The box's three sides."""
        return self._mesh.boxsize

    @property
    def slices(self) -> Block:
        """Where this rank's block lies in the whole mesh."""
        return self._mesh.block

    def gather(self, mpiroot: int = 0) -> np.ndarray | None:
        """Collective. The whole mesh on one rank, and None on the others. Only for meshes that fit there."""
        comm = self._mesh.comm
        route = Route(comm, np.full(self.values.size, mpiroot))
        index, values = route.forward(self._mesh.flat_indices().ravel()), route.forward(self.values.ravel())
        if comm.rank != mpiroot:
            return None
        whole = np.empty(self.nmesh, values.dtype)
        whole.ravel()[index] = values
        return whole


def mesh_of(field: Field) -> Mesh:
    return field._mesh


def compensated_modes(field: Field) -> np.ndarray:
    """Collective. The field's Fourier modes with its window divided out."""
    modes = field._mesh.forward(field.values)
    if field.window != "none":
        modes /= field._mesh.window(field.window)
    return modes


def modes_on(mesh: Mesh, field: Field) -> np.ndarray:
    """Collective. The field's compensated modes, for another mesh of the same box."""
    return resized_modes(compensated_modes(field), field._mesh, mesh)
