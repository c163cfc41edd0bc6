"""A field on a distributed mesh, with the window and the growth that it was made with."""

from dataclasses import dataclass

import numpy as np

from mak_mpi.mesh.mesh import Mesh, resized_modes
from mak_mpi.mesh.transform import Block
from mak_mpi.parallel.route import Route


@dataclass
class Field:
    """A density contrast on a periodic mesh, of which each rank holds a block.

    The element [i, j, k] of the whole mesh is centred at (i, j, k) times `boxsize / nmesh`. A field comes from `paint`,
    `read_field`, a reconstruction or a simulation, and is not built directly.

    Attributes
    ----------
    values : numpy.ndarray of three dimensions
        This rank's block, which is `[slices]` of the whole mesh. It has no unit, and may be empty.
    window : {"none", "ngp", "cic", "tsc", "pcs"}
        The smoothing that putting the field on the mesh has left in `values`, and that spectra undo.
    growth : float
        The field's amplitude relative to the input's epoch, so that `values / growth` is the linear field at that
        epoch. It is 1 for painted points.
    shotnoise : float
        The Poisson power of the points that were painted, in (Mpc/h)^3. It is 0 for other fields.
    """

    _mesh: Mesh
    values: np.ndarray
    window: str = "none"
    growth: float = 1.0
    shotnoise: float = 0.0

    @property
    def nmesh(self) -> tuple[int, ...]:
        """The whole mesh's shape, as three whole numbers."""
        return self._mesh.shape

    @property
    def boxsize(self) -> np.ndarray:
        """The box's three sides, in Mpc/h."""
        return self._mesh.boxsize

    @property
    def slices(self) -> Block:
        """Where this rank's block lies in the whole mesh, as three slices."""
        return self._mesh.block

    def gather(self, mpiroot: int = 0) -> np.ndarray | None:
        """Collect the whole mesh on one rank, which must have the memory for it. Every rank must call it.

        Parameters
        ----------
        mpiroot : int, default 0
            The rank that gets the mesh.

        Returns
        -------
        numpy.ndarray of shape `nmesh`, or None
            The whole mesh on `mpiroot`, and None on the other ranks.
        """
        comm = self._mesh.comm
        route = Route(comm, np.full(self.values.size, mpiroot))
        index = route.forward(self._mesh.flat_indices().ravel())
        values = route.forward(self.values.ravel())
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
