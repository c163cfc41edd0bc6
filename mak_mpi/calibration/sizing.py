"""The memory that one sample of a calibration needs on this rank, from numbers that are known before any work."""

from typing import NamedTuple

import numpy as np

from mak_mpi.box.resources import reconstruction_bytes
from mak_mpi.estimators.calibrated.features import feature_nmesh
from mak_mpi.mesh.mesh import local_voxels
from mak_mpi.parallel.collective import Comm

FILE_BYTES = 500_000  # the weights and their picture, with room to spare
# Measured.
BYTES_PER_SIMULATED_POINT = 56  # its position, velocity and ID
BYTES_PER_LINEAR_VOXEL = 24  # the field, and its transform's buffers
BYTES_PER_FEATURE_VOXEL = 85  # the features' meshes, the true field, and all their modes for the spectra


class SimulationSize(NamedTuple):
    """A simulation's points on all ranks together, its box in Mpc/h, and the mesh of its linear field."""

    points: int
    box: np.ndarray
    linear_nmesh: tuple[int, ...]
    omega_m: float

    def bytes_held(self, comm: Comm, fft: str) -> float:
        """While its sample is made."""
        for_field = BYTES_PER_LINEAR_VOXEL * local_voxels(self.linear_nmesh, comm, fft)
        return BYTES_PER_SIMULATED_POINT * self.points / comm.size + for_field


def features_bytes(cell_count: int, box: np.ndarray, spacing: float, comm: Comm, fft: str) -> float:
    """For the solved cells, and for their features of this spacing."""
    voxels = local_voxels(feature_nmesh(box, spacing), comm, fft)
    return reconstruction_bytes(cell_count, comm.size) + BYTES_PER_FEATURE_VOXEL * voxels
