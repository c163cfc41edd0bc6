"""What a reconstruction needs, from the figures in docs/performance.md."""

import math
from dataclasses import dataclass

from numpy.typing import ArrayLike

from mak_mpi.box.settings import CELLS_PER_SPACING
from mak_mpi.checks import require_choice, require_count
from mak_mpi.mesh.mesh import as_nmesh
from mak_mpi.transport import multigrid

BYTES_PER_RANK = 140e6
BYTES_PER_POINT, BYTES_PER_GHOST = 560, 500
BYTES_KEPT_PER_POINT = 450  # of the solve, or of the calibrated features, while the mesh is made
BYTES_PER_VOXEL = {"zeldovich": 35, "linear": 45, "2lpt": 85, "hybrid": 100, "calibrated": 38}
GHOSTS_PER_FACE_CELL = 30  # ghosts = this * (points on a rank)^(2/3)
SECONDS_PER_POINT, SECONDS_PER_GHOST = 40e-6, 20e-6
MESH_SECONDS_PER_POINT = 20e-6  # at one voxel a point
ITERATIONS, ROWS_AN_AGGREGATE = 28, 3.6
OTHER_EXCHANGES = 150
COLLECTIVES, COLLECTIVES_A_DOUBLING = 500, 65  # more ranks need more rounds of the closure, and more gathering
SECONDS_PER_HOP = 10e-6  # assumed: a fast network, and the calls from Python


@dataclass
class Resources:
    """What a job needs.

    seconds: for cores like the benchmarks' and a network that keeps up: good to a factor of about 2.
    """

    bytes_per_rank: float
    bytes_total: float
    seconds: float
    ghost_fraction: float


def _voxels(points: int, nmesh: ArrayLike | None) -> float:
    return points * CELLS_PER_SPACING**3 if nmesh is None else math.prod(as_nmesh(nmesh))


def _ghosts(points: int, ranks: int) -> float:
    owned = points / ranks
    return min(GHOSTS_PER_FACE_CELL * owned ** (2 / 3), points - owned)


def _working_bytes(owned: float, ghosts: float, voxels: float, estimator: str) -> float:
    meshing = BYTES_KEPT_PER_POINT * owned + BYTES_PER_VOXEL[estimator] * voxels
    return max(BYTES_PER_POINT * owned, meshing) + BYTES_PER_GHOST * ghosts


def network_hops(points: int, ranks: int) -> float:
    """How many messages of a solve wait for one another. Times the latency, this is what the network adds."""
    rows, holders, visits, exchanges, depth = float(points), ranks, 1, 1, 0
    while holders > 1:  # down the multigrid, as its first rank sees it
        if rows < multigrid.FEWEST_ROWS_A_RANK * holders:
            exchanges += 2 * visits
            holders = -(-holders // multigrid.GATHERED_RANKS)
        else:
            cycles = multigrid.cycles_at(depth)
            exchanges += visits * (3 * cycles - 1)
            rows, visits, depth = rows / ROWS_AN_AGGREGATE, visits * cycles, depth + 1
    doublings = math.log2(ranks)
    collectives = COLLECTIVES + COLLECTIVES_A_DOUBLING * doublings
    return (ITERATIONS * exchanges + OTHER_EXCHANGES) * (ranks > 1) + collectives * doublings


def estimate_resources(
    points: int, *, ranks: int = 1, nmesh: ArrayLike | None = None, mesh: bool = True, estimator: str = "zeldovich"
) -> Resources:
    """The memory and rough time of a reconstruction."""
    require_count("the number of points", points)
    require_count("the number of ranks", ranks)
    require_choice("the estimator", estimator, BYTES_PER_VOXEL)
    owned = points / ranks
    ghosts = _ghosts(points, ranks)
    voxels = _voxels(points, nmesh) / ranks if mesh else 0
    memory = BYTES_PER_RANK + _working_bytes(owned, ghosts, voxels, estimator)
    meshing = MESH_SECONDS_PER_POINT * owned * (1 + (voxels / owned) ** (2 / 3)) / 2 if mesh else 0
    seconds = (
        SECONDS_PER_POINT * owned + SECONDS_PER_GHOST * ghosts + SECONDS_PER_HOP * network_hops(points, ranks) + meshing
    )
    return Resources(memory, memory * ranks, seconds, ghosts / owned)


def reconstruction_bytes(points: int, ranks: int, local_voxels: float = 0, estimator: str = "zeldovich") -> float:
    """What a running rank still has to find."""
    return _working_bytes(points / ranks, _ghosts(points, ranks), local_voxels, estimator)
