"""The memory, time and disk space that a reconstruction needs, from the figures in docs/performance.md.

A rank *owns* its share of the points. Its *ghosts* are copies of other ranks' points whose cells touch its own.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mak_mpi.box.settings import CELLS_PER_SPACING, DEFAULT_ESTIMATOR, BoxSettings
from mak_mpi.checks import require_choice, require_count
from mak_mpi.mesh.mesh import as_nmesh
from mak_mpi.parallel.memory import LIBRARY_BYTES_PER_NODE, LIBRARY_BYTES_PER_RANK
from mak_mpi.transport import multigrid

BYTES_PER_POINT = 430
BYTES_PER_GHOST = 500
BYTES_KEPT_PER_POINT = 350  # of the solve, while the mesh is made
FEATURE_BYTES_PER_POINT = 450  # in place of that, for the calibrated estimator
BYTES_PER_VOXEL = {"zeldovich": 35, "linear": 45, "2lpt": 85, "hybrid": 100, "calibrated": 38}
GHOSTS_PER_FACE_CELL = 30  # ghosts = this * (points on a rank)^(2/3)

SECONDS_PER_POINT = 18e-6
SECONDS_PER_GHOST = 20e-6
MESH_SECONDS_PER_POINT = 3e-6  # at one voxel per point
SECONDS_PER_HOP = 10e-6  # assumed: a fast network, and the calls from Python

# The messages of a whole solve.
LINEAR_ITERATIONS = 24
ROWS_PER_AGGREGATE = 3.6  # by which each level of the multigrid is smaller than the last
OTHER_EXCHANGES = 150
COLLECTIVES = 500
COLLECTIVES_PER_DOUBLING = 65  # more ranks need more rounds of the closure, and more gathering

BYTES_PER_DOUBLE = 8
STORED_DOUBLES_PER_ROW = 11  # ten in the result, and psi in the checkpoint


@dataclass
class Resources:
    """What a job needs, from `estimate_resources`.

    Attributes
    ----------
    bytes_per_rank : float
        The peak memory of one rank, in bytes, with its share of one copy of the libraries' code.
    bytes_total : float
        The peak memory of all ranks together, in bytes.
    seconds : float
        The wall time without starting up, reading and writing. It is for Zen 3 cores and a network that keeps up,
        and is good to a factor of about 2.
    ghost_fraction : float
        The number of other ranks' points of which a rank holds copies, per point of its own.
    """

    bytes_per_rank: float
    bytes_total: float
    seconds: float
    ghost_fraction: float


def _voxel_count(points: int, nmesh: ArrayLike | None) -> float:
    if nmesh is None:
        return points * CELLS_PER_SPACING**3
    return math.prod(as_nmesh(nmesh))


def _ghosts_per_rank(points: int, ranks: int) -> float:
    owned = points / ranks
    return min(GHOSTS_PER_FACE_CELL * owned ** (2 / 3), points - owned)


def reconstruction_bytes(points: int, ranks: int, local_voxels: float = 0, estimator: str = DEFAULT_ESTIMATOR) -> float:
    """The memory that a running rank still has to find, for this many points in all."""
    owned = points / ranks
    solving = BYTES_PER_POINT * owned
    kept = FEATURE_BYTES_PER_POINT if estimator == "calibrated" else BYTES_KEPT_PER_POINT
    meshing = kept * owned + BYTES_PER_VOXEL[estimator] * local_voxels
    return max(solving, meshing) + BYTES_PER_GHOST * _ghosts_per_rank(points, ranks)


def file_bytes(cell_count: int, box: np.ndarray, settings: BoxSettings) -> int:
    """The size of the result and of the checkpoint, which is there until the end."""
    doubles_per_row = STORED_DOUBLES_PER_ROW
    if settings.dust:
        doubles_per_row += 3  # protohalo_position
    if settings.space.growth_rate:
        doubles_per_row += 3  # real_position
    doubles = doubles_per_row * cell_count
    if settings.mesh:
        doubles += math.prod(settings.mesh.shape(cell_count, box))
    return BYTES_PER_DOUBLE * doubles


def _exchanges_per_iteration(points: int, ranks: int) -> int:
    """Follow the multigrid down, as its first rank sees it, until that rank holds a whole level."""
    rows = float(points)
    holders = ranks  # the ranks that hold this level
    visits = 1  # to this level, per iteration
    depth = 0
    exchanges = 1
    while holders > 1:
        if rows < multigrid.FEWEST_ROWS_PER_RANK * holders:
            exchanges += 2 * visits  # to gather the level on fewer ranks, and to answer
            holders = math.ceil(holders / multigrid.GATHERED_RANKS)
        else:
            cycles = multigrid.cycles_at(depth)
            exchanges += visits * (3 * cycles - 1)
            rows /= ROWS_PER_AGGREGATE
            visits *= cycles
            depth += 1
    return exchanges


def network_hops(points: int, ranks: int) -> float:
    """How many messages of a solve wait for one another. Times the latency, this is what the network adds."""
    if ranks == 1:
        return 0.0
    exchanges = LINEAR_ITERATIONS * _exchanges_per_iteration(points, ranks) + OTHER_EXCHANGES
    doublings = math.log2(ranks)  # and so the hops of one collective
    collectives = COLLECTIVES + COLLECTIVES_PER_DOUBLING * doublings
    return exchanges + collectives * doublings


def estimate_resources(
    points: int,
    *,
    ranks: int = 1,
    nmesh: ArrayLike | None = None,
    mesh: bool = True,
    estimator: str = DEFAULT_ESTIMATOR,
) -> Resources:
    """Estimate the memory and the time that `reconstruct` needs. Any one rank may call it.

    Parameters
    ----------
    points : int
        The number of points on all ranks together, dust included.
    ranks : int, default 1
        The number of MPI ranks that the job will have.
    nmesh : int or array_like of shape (3,), optional
        The number of the mesh's nodes along each axis. By default there are 1.5 per mean spacing of the points.
    mesh : bool, default True
        Whether the job makes a mesh.
    estimator : {"zeldovich", "linear", "2lpt", "hybrid", "calibrated"}, default "zeldovich"
        The estimator, on which the mesh's memory depends.

    Returns
    -------
    Resources
        The memory in bytes, and the rough time in seconds.
    """
    require_count("the number of points", points)
    require_count("the number of ranks", ranks)
    require_choice("the estimator", estimator, BYTES_PER_VOXEL)
    owned = points / ranks
    ghosts = _ghosts_per_rank(points, ranks)

    seconds = SECONDS_PER_POINT * owned + SECONDS_PER_GHOST * ghosts + SECONDS_PER_HOP * network_hops(points, ranks)
    voxels = 0.0
    if mesh:
        voxels = _voxel_count(points, nmesh) / ranks
        # Half of the time is fixed, and half grows with the number of voxels that a cell's surface cuts.
        seconds += MESH_SECONDS_PER_POINT * owned * (1 + (voxels / owned) ** (2 / 3)) / 2

    for_libraries = LIBRARY_BYTES_PER_RANK + LIBRARY_BYTES_PER_NODE / ranks
    memory = for_libraries + reconstruction_bytes(points, ranks, voxels, estimator)
    return Resources(bytes_per_rank=memory, bytes_total=memory * ranks, seconds=seconds, ghost_fraction=ghosts / owned)
