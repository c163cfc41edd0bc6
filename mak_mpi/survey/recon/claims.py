"""The volume of matter that each galaxy stands for."""

from dataclasses import dataclass

import numpy as np

from mak_mpi.mesh.grid import Grid
from mak_mpi.survey.recon.tracers import Profile


@dataclass
class Claims:
    """The volumes that galaxies and randoms claim, in voxels of the survey's mesh."""

    grid: Grid
    positions: np.ndarray  # of this rank's galaxies, in real space
    galaxies: np.ndarray
    randoms: np.ndarray  # at each node of the mesh
    expected: np.ndarray  # the weight that unclustered galaxies would put there


def galaxy_spacing(claims: Claims, bias: Profile) -> float:
    mesh = claims.grid.mesh
    volume = mesh.comm.allreduce(claims.galaxies @ bias.at(claims.positions)) * mesh.cell.prod()
    count = mesh.comm.allreduce(int(np.count_nonzero(claims.galaxies)))
    return (volume / count) ** (1 / 3)
