"""What a reconstruction needs, from the figures in docs/performance.md, and whether it fits."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from mak_mpi.checks import require_count
from mak_mpi.errors import InputError
from mak_mpi.mesh.grid import as_nmesh
from mak_mpi.parallel.collective import Comm, fail_together
from mak_mpi.reconstruction.settings import CELLS_PER_SPACING

BYTES_PER_RANK = 140e6
BYTES_PER_POINT, BYTES_PER_GHOST = 880, 500
BYTES_KEPT_PER_POINT = 500  # of the solve, while the mesh is made
BYTES_PER_VOXEL = {"zeldovich": 35, "linear": 45, "2lpt": 85, "hybrid": 100}
GHOSTS_PER_FACE_CELL = 30  # ghosts = this * (points on a rank)^(2/3)
SECONDS_PER_POINT, SECONDS_PER_GHOST = 90e-6, 20e-6
MESH_SECONDS_PER_POINT = 15e-6  # at one voxel a point


@dataclass
class Resources:
    """`seconds` is for cores like the benchmarks' and a network that keeps up: good to a factor of about 2."""

    bytes_per_rank: float
    bytes_total: float
    seconds: float
    ghost_fraction: float


def estimate_resources(
    points: int, *, ranks: int = 1, nmesh: ArrayLike | None = None, mesh: bool = True, estimator: str = "zeldovich"
) -> Resources:
    """The memory and rough time of a reconstruction."""
    require_count("the number of points", points)
    require_count("the number of ranks", ranks)
    owned = points / ranks
    ghosts = min(GHOSTS_PER_FACE_CELL * owned ** (2 / 3), points - owned)
    voxels = (
        (points * CELLS_PER_SPACING**3 if nmesh is None else float(np.prod(as_nmesh(nmesh), dtype=float))) / ranks
        if mesh
        else 0
    )
    peak = max(BYTES_PER_POINT * owned, BYTES_KEPT_PER_POINT * owned + BYTES_PER_VOXEL[estimator] * voxels)
    memory = BYTES_PER_RANK + peak + BYTES_PER_GHOST * ghosts
    meshing = MESH_SECONDS_PER_POINT * owned * (1 + (voxels / owned) ** (2 / 3)) / 2 if mesh else 0
    seconds = SECONDS_PER_POINT * owned + SECONDS_PER_GHOST * ghosts + meshing
    return Resources(memory, memory * ranks, seconds, ghosts / owned)


def _node_memory() -> float:
    """The machine's memory, or a lower limit on this process's control group (Slurm, containers)."""
    if stated := os.environ.get("MAK_MPI_NODE_MEMORY_GB"):
        try:
            return float(stated) * 1e9
        except ValueError:
            raise InputError(f"MAK_MPI_NODE_MEMORY_GB is {stated!r}. Set it to a number.") from None
    limits = [float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))]
    groups = Path("/proc/self/cgroup")
    for controller, name in re.findall(r"(?m)^\d+:(memory|):/(.*)", groups.read_text() if groups.exists() else ""):
        for group in (Path(name), *Path(name).parents):
            limit = Path("/sys/fs/cgroup", controller, group, "memory.limit_in_bytes" if controller else "memory.max")
            if os.access(limit, os.R_OK) and (text := limit.read_text().strip()).isdecimal():
                limits.append(float(text))
    return min(limits)


def require_memory(needs: Resources, comm: Comm) -> None:
    """Collective. The libraries' own share is left out: the ranks are running, so that already fits."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    ranks_here = node.size
    node.Free()
    with fail_together(comm):
        needed, available = (needs.bytes_per_rank - BYTES_PER_RANK) * ranks_here, _node_memory()
        if needed > available:
            raise InputError(
                f"this job needs about {needed / 1e9:.3g} GB on a node that allows {available / 1e9:.3g} GB. Use more "
                "nodes, --subsample or a smaller --nmesh. If that limit is wrong, set MAK_MPI_NODE_MEMORY_GB."
            )
