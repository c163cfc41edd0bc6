"""The lattice on which the dust lies, and how a field on the survey's mesh is carried over to it.

Version 0.2.0 had a finer lattice by default, chose its nodes differently, and let it beat with the mesh. A checkpoint
of that version can only be resumed on such a *former* lattice.
"""

import numpy as np
from mpi4py import MPI
from scipy.fft import next_fast_len

from mak_mpi.mesh.grid import BATCH_ROWS, Grid
from mak_mpi.mesh.mesh import Mesh
from mak_mpi.survey.recon.settings import TransportSettings

# The lattice's spacing. A coarser one loses correlation with the linear field.
DEFAULT_SPACING = 0.9  # of the galaxies' typical spacing
FINE_SPACING = 0.6  # of their mean spacing: the least by default, and that for a calibration and on the former lattice
COARSEST_FOR_WEIGHTS = 1.3  # of their typical spacing, so that the shipped weights suit a sample that thins out

FORMER_FINEST_RESAMPLING = 0.8  # of the mesh's nodes along a side


def wanted_spacing(settings: TransportSettings, mean: float, typical: float, is_former: bool = False) -> float:
    """The spacing of the dust in Mpc/h, unless the mesh is coarser.

    The galaxies' `mean` spacing follows from their number and the survey's volume. Their `typical` one is the local
    spacing, averaged over the galaxies. It is far less in a sample that thins out with distance.
    """
    if settings.dust_spacing is not None:
        return settings.dust_spacing
    if is_former or settings.calibration is not None or settings.keep_cells:
        return FINE_SPACING * mean
    least = FINE_SPACING * mean
    if settings.uses_shipped_weights and typical:
        least = min(least, COARSEST_FOR_WEIGHTS * typical)
    return max(least, DEFAULT_SPACING * typical)


def lattice_shape(boxsize: np.ndarray, nmesh: tuple[int, ...], spacing: float) -> list[int]:
    """Sides that transform quickly. None has more nodes than the mesh, since the randoms are known only there."""
    wanted = [next_fast_len(max(2, round(side / spacing))) for side in boxsize]
    return [min(nodes, mesh_nodes) for nodes, mesh_nodes in zip(wanted, nmesh, strict=True)]


def _former_nodes(nodes: int, mesh_nodes: int) -> int:
    if nodes == mesh_nodes:
        return nodes
    return min(nodes, max(2, int(FORMER_FINEST_RESAMPLING * mesh_nodes)))


def dust_lattice(survey: Grid, spacing: float, is_former: bool) -> Grid:
    """Collective. A lattice in the survey's box, with about this spacing."""
    mesh = survey.mesh
    shape = lattice_shape(mesh.boxsize, mesh.shape, spacing)
    dtype = mesh.dtype
    if is_former:
        shape = list(map(_former_nodes, shape, mesh.shape))
        dtype = np.dtype(np.float64)
    return Grid(Mesh(shape, mesh.boxsize, mesh.comm, mesh.fft, dtype), survey.offset)


def resampled(source: Grid, values: np.ndarray, lattice: Grid) -> np.ndarray:
    """Collective. Each node of the source, painted on the lattice as a point with its value for a weight."""
    mesh = source.mesh
    if mesh.shape == lattice.mesh.shape:
        return values.astype(lattice.mesh.dtype)
    painted = lattice.mesh.zeros()
    planes_per_slab = max(1, 4 * BATCH_ROWS // (mesh.shape[1] * mesh.shape[2]))
    most_planes = mesh.comm.allreduce(len(values), MPI.MAX)
    for first in range(0, most_planes, planes_per_slab):
        slab = values[first : first + planes_per_slab]
        is_filled = slab != 0
        nodes = np.argwhere(is_filled) + mesh.start + [first, 0, 0]
        positions = nodes * mesh.cell + source.offset
        lattice.paint(positions, slab[is_filled], painted)
    return painted


def _beats(mesh_nodes: int, lattice_nodes: int) -> np.ndarray:
    """Along one axis, what resampling makes of a uniform field, over its mean."""
    places = np.arange(mesh_nodes) * (lattice_nodes / mesh_nodes)
    below = places.astype(np.int64)
    upper_share = places - below
    painted = np.bincount(below, 1 - upper_share, lattice_nodes)
    painted += np.bincount((below + 1) % lattice_nodes, upper_share, lattice_nodes)
    return painted / painted.mean()


def remove_beats(values: np.ndarray, source: Mesh, lattice: Mesh) -> None:
    """Divide a resampled field by the pattern in which the two sets of nodes beat, which reaches 10% along an axis."""
    patterns = [_beats(source.shape[axis], lattice.shape[axis])[lattice.block[axis]] for axis in range(3)]
    for pattern in np.ix_(*patterns):
        values /= pattern.astype(values.dtype)
