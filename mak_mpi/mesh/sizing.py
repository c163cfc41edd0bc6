"""The memory that fields on a mesh take, with the room that their transform needs."""

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from mak_mpi.mesh.mesh import local_voxels
from mak_mpi.parallel.collective import Comm

# PFFT keeps two buffers. The default transform keeps none, but works on one array, which an exchange doubles.
FIELDS_OF_TRANSFORM = 2


def fields_bytes(fields: float, nmesh: ArrayLike, dtype: DTypeLike, comm: Comm, fft: str) -> float:
    """This rank's memory for a mesh of this shape with that many fields on it."""
    field_bytes = np.dtype(dtype).itemsize * local_voxels(nmesh, comm, fft)
    return (fields + FIELDS_OF_TRANSFORM) * field_bytes
