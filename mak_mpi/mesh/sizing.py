"""The memory that fields on a mesh take, with the buffers that their transform keeps."""

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from mak_mpi.mesh.fft import rank_grid, stored_planes
from mak_mpi.mesh.mesh import as_nmesh, local_voxels
from mak_mpi.parallel.collective import Comm

BUFFERS_PER_STAGE = 2  # its input and its output, each as large as a field


def _transform_stages(shape: tuple[int, ...], ranks: int, fft: str) -> int:
    """mpi4py-fft has a stage before and after each exchange between the ranks. PFFT works within one pair."""
    grid = rank_grid(fft, shape, ranks)
    if fft == "pfft" or grid.size == 1:
        return 1
    has_one_exchange = grid.columns == 1 and grid.rows <= stored_planes(shape[2])
    return 2 if has_one_exchange else 3


def fields_bytes(fields: float, nmesh: ArrayLike, dtype: DTypeLike, comm: Comm, fft: str) -> float:
    """This rank's memory for a mesh of this shape with that many fields on it."""
    field_bytes = np.dtype(dtype).itemsize * local_voxels(nmesh, comm, fft)
    buffers = BUFFERS_PER_STAGE * _transform_stages(as_nmesh(nmesh), comm.size, fft)
    return (fields + buffers) * field_bytes
