"""Dust, which holds the matter that the galaxies do not claim."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from scipy.fft import next_fast_len

from mak_mpi.box.dust import THINNEST
from mak_mpi.mesh.grid import BATCH_ROWS, Grid
from mak_mpi.mesh.mesh import Mesh
from mak_mpi.survey.recon.claims import Claims, galaxy_spacing
from mak_mpi.survey.recon.dust_blocks import Dust, merged_dust
from mak_mpi.survey.recon.tracers import Profile

SPACING_IN_GALAXY_SPACINGS = 0.6
LARGEST_SHARE = 0.85  # of the matter, that galaxies may claim: 1 / b of it would leave no dust at b <= 1
BORROWING_REACH, SMALLEST_LOAN = 2.0, 3e-3  # in the lattice's spacings, and in its voxels
SMALLEST_VOLUME = 1e-6  # in voxels of the lattice; a galaxy with less changes nothing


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
