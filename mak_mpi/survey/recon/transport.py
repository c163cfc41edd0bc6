"""Optimal transport in a survey: from a uniform box to uniform + galaxies - randoms.

Each galaxy claims the volume of matter that it stands for. Dust on a lattice holds the rest: all of each voxel, less
the volume that the randoms would claim there. So randoms never become cells, and the dust's displacements are a field
that can be read anywhere.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.fft import next_fast_len

from mak_mpi.box.dust import THINNEST
from mak_mpi.box.resources import reconstruction_bytes
from mak_mpi.mesh.flow import Flow, linear_flow
from mak_mpi.mesh.grid import BATCH_ROWS, Grid
from mak_mpi.mesh.mesh import Mesh
from mak_mpi.parallel.memory import require_memory
from mak_mpi.parallel.report import Timings, log
from mak_mpi.survey.recon.dust_blocks import Dust, merged_dust
from mak_mpi.survey.recon.tracers import Profile
from mak_mpi.transport.solver import Problem, Progress, Transport

SPACING_IN_GALAXY_SPACINGS = 0.6
LARGEST_SHARE = 0.85  # of the matter, that galaxies may claim: 1 / b of it would leave no dust at b <= 1
BORROWING_REACH, SMALLEST_LOAN = 2.0, 3e-3  # in the lattice's spacings, and in its voxels
LEAST_BLUR = 0.5  # in the lattice's spacings, which hides where its nodes happen to fall among the galaxies
SMALLEST_VOLUME = 1e-6  # in voxels of the lattice; a galaxy with less changes nothing


@dataclass
class Claims:
    """The volumes that galaxies and randoms claim, in voxels of the survey's mesh."""

    grid: Grid
    positions: np.ndarray  # of this rank's galaxies, in real space
    galaxies: np.ndarray
    randoms: np.ndarray  # at each node of the mesh
    expected: np.ndarray  # the weight that unclustered galaxies would put there


@dataclass
class Solver:
    tol: float
    petsc_options: Mapping[str, Any] | None = None
    checkpoint: Path | None = None
    stop: Callable[[], bool] | None = None


@dataclass
class Target:
    """The points that the transport leads to, dust first, and two density contrasts on the dust's lattice."""

    grid: Grid
    positions: np.ndarray
    volumes: np.ndarray
    dust: Dust
    contrast: np.ndarray  # of the matter
    remainder: np.ndarray  # the part of that which the points do not carry


def lattice_shape(mesh: Mesh, spacing: float) -> tuple[int, ...]:
    """The randoms are known only at the mesh's nodes. A finer lattice, or one nearly as fine, would beat with them."""
    wanted = [next_fast_len(max(2, round(side / spacing))) for side in mesh.boxsize]
    return tuple(
        nodes if want >= nodes else min(want, max(2, int(0.8 * nodes)))
        for want, nodes in zip(wanted, mesh.shape, strict=True)
    )


def galaxy_spacing(claims: Claims, bias: Profile) -> float:
    mesh = claims.grid.mesh
    volume = mesh.comm.allreduce(claims.galaxies @ bias.at(claims.positions)) * mesh.cell.prod()
    count = mesh.comm.allreduce(int(np.count_nonzero(claims.galaxies)))
    return (volume / count) ** (1 / 3)


def _resampled(source: Grid, values: np.ndarray, target: Grid) -> np.ndarray:
    """Each node of the source, painted on the target as a point with its value for a weight."""
    if source.mesh.shape == target.mesh.shape:
        return values.astype(np.float64)
    result, comm = target.mesh.zeros(), source.mesh.comm
    planes = max(1, 4 * BATCH_ROWS // (source.mesh.shape[1] * source.mesh.shape[2]))
    for first in range(0, comm.allreduce(len(values), MPI.MAX), planes):
        slab = values[first : first + planes]
        places = np.argwhere(slab) + source.mesh.start + [first, 0, 0]
        target.paint(places * source.mesh.cell + source.offset, slab[slab != 0], result)
    return result


def _with_floor(grid: Grid, left: np.ndarray) -> np.ndarray:
    """The dust's density. Where too little is `left`, as at the survey's edges, it borrows from the dust around.

    Mass that was simply added would pull the whole survey together.
    """
    room, debt = np.maximum(left - THINNEST, 0), np.maximum(THINNEST - left, 0)
    reach = BORROWING_REACH * grid.mesh.cell.max()
    rate = np.clip(grid.smoothed(debt, reach) / np.maximum(grid.smoothed(room, reach), SMALLEST_LOAN), 0, 1)
    loan = room * np.where(rate > SMALLEST_LOAN, rate, 0)
    return left + debt - loan


def make_target(claims: Claims, bias: Profile, spacing: float | None) -> Target:
    """Collective."""
    mesh, comm = claims.grid.mesh, claims.grid.mesh.comm
    spacing = spacing or SPACING_IN_GALAXY_SPACINGS * galaxy_spacing(claims, bias)
    lattice = Mesh(lattice_shape(mesh, spacing), mesh.boxsize, comm, mesh.fft)
    grid = Grid(lattice, claims.grid.offset)
    galaxies = claims.galaxies * (lattice.size / mesh.size)
    randoms = _resampled(claims.grid, claims.randoms, grid)
    randoms *= comm.allreduce(galaxies.sum()) / comm.allreduce(randoms.sum())
    contrast = -randoms
    grid.paint(claims.positions, galaxies, contrast)

    share = min(1.0, LARGEST_SHARE * bias.values.min())
    left = 1 - share * randoms
    dust_density = _with_floor(grid, left)
    remainder = (1 - share) * contrast - (dust_density - left)
    dust = merged_dust(lattice, (dust_density != 1) | (contrast != 0))
    dust_volumes = dust.node_counts.copy()
    dust_volumes[: len(dust.nodes)] = lattice.values_at(dust_density, dust.nodes)
    kept = galaxies > SMALLEST_VOLUME
    positions = np.concatenate([dust.centres * lattice.cell, claims.positions[kept] - grid.offset])
    return Target(grid, positions, np.concatenate([dust_volumes, share * galaxies[kept]]), dust, contrast, remainder)


def _flow_of(target: Target, displacement: np.ndarray) -> Flow:
    """Linear theory adds what the points do not carry, and stands in for blocks, which are too coarse to read."""
    lattice, nodes = target.grid.mesh, target.dust.nodes
    flow, correction = linear_flow(target.grid, target.contrast), linear_flow(target.grid, target.remainder)
    is_single = lattice.zeros()
    lattice.add_at(is_single, nodes, np.ones(len(nodes)))
    for axis, (component, solved) in enumerate(zip(flow.components, correction.components, strict=True)):
        lattice.add_at(solved, nodes, displacement[: len(nodes), axis].copy())
        np.copyto(component, solved, where=is_single > 0)
    return flow


def transport_flow(target: Target, transport: Transport, blur: float) -> Flow:
    """Collective. The displacement of the matter now at each node, smoothed over `blur`."""
    return _flow_of(target, transport.displacement).smoothed(max(blur, LEAST_BLUR * target.grid.mesh.cell.min()))


def solve_target(target: Target, solver: Solver, progress: Progress | None, clock: Timings) -> Transport:
    """Collective. Its statistics describe the dust too."""
    lattice, comm = target.grid.mesh, target.grid.mesh.comm
    cells, dust_points = comm.allreduce(len(target.volumes)), comm.allreduce(len(target.dust.centres))
    log(comm, f"{cells - dust_points} galaxies and {dust_points} points of dust, {lattice.cell.mean():.3g} Mpc/h apart")
    require_memory(reconstruction_bytes(cells, comm.size), comm, "a wider --dust-spacing")
    problem = Problem(target.positions, target.volumes, lattice.boxsize, solver.tol, comm, clock)
    transport = problem.solve(solver.petsc_options, progress)
    transport.statistics |= {"dust_points": dust_points, "dust_lattice": list(lattice.shape)}
    transport.statistics["max_volume_error"] = transport.max_volume_error
    return transport
