"""MAK's second stage: dust, which holds the matter that the galaxies do not claim.

The transport leads from a uniform box to a *target* whose density is

    uniform + galaxies - randoms.

The galaxies are points with the volumes that they claim. The rest, uniform - randoms, is *dust*: points on a lattice,
each of which holds its voxel less what the randoms would claim there. That is 1 - 1 / b of the matter inside the
survey, and all of it outside and in holes. So randoms never become cells, and the dust's displacements are a field that
can be read anywhere.

At a bias near 1 or below, that would leave no dust. With c_g and c_r the claims of galaxies and randoms per voxel,
only a share s = min(1, 0.85 b) of them is then granted, and the dust's density is d = 1 - s c_r, but for a floor. The
points carry d + s c_g. What is still missing from the target,

    remainder = (1 + c_g - c_r) - (d + s c_g),

is moved by linear theory.
"""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from mak_mpi.box.dust import THINNEST
from mak_mpi.estimators.calibrated.galaxy_weights import LARGEST_SHARE
from mak_mpi.estimators.mass_proxy import MassProxy
from mak_mpi.mesh.grid import Grid
from mak_mpi.mesh.mesh import Mesh
from mak_mpi.points import seeded
from mak_mpi.survey.recon.claims import Claims
from mak_mpi.survey.recon.dust_blocks import DustPoints, merged_dust
from mak_mpi.survey.recon.dust_lattice import dust_lattice, remove_beats, resampled
from mak_mpi.survey.recon.tracers import Profile

BORROWING_REACH = 2.0  # in the lattice's spacings
LEAST_SPARE = 3e-3  # of a voxel, which keeps the share that is lent finite
LEAST_LENT_SHARE = 3e-3  # below it a node lends nothing, so that far dust stays uniform and can be merged
SMALLEST_VOLUME = 1e-6  # in the lattice's voxels; a galaxy with less changes nothing
# Eight cells of a lattice meet at each corner, and the fast way to build cells gives up on such ties.
JITTER = 0.002  # of the side of a point's voxel or block, within which it is displaced


@dataclass(frozen=True)
class Target:
    """What the transport leads to.

    Attributes
    ----------
    grid
        The dust's lattice.
    positions, volumes
        This rank's dust and then its galaxies: in Mpc/h from the box's corner, and in voxels of the lattice.
    dust
        Which nodes and blocks of the lattice that dust is.
    contrast
        The matter's density contrast on the lattice, galaxies - randoms.
    remainder
        The part of that contrast which the points do not carry, and which is left to linear theory.
    is_former
        Whether it is the target of version 0.2.0, for one of that version's checkpoints.
    expected_share
        The share of the matter that unclustered galaxies would hold, at each node.
    proxy
        The galaxies' mass proxy, with a score for each point.
    """

    grid: Grid
    positions: np.ndarray
    volumes: np.ndarray
    dust: DustPoints
    contrast: np.ndarray
    remainder: np.ndarray
    is_former: bool
    expected_share: np.ndarray
    proxy: MassProxy | None

    @property
    def dust_spacing(self) -> float:
        return float(self.grid.mesh.cell.prod()) ** (1 / 3)


def _with_floor(lattice: Grid, unclaimed: np.ndarray) -> np.ndarray:
    """The dust's density. Where less than THINNEST is unclaimed, as at the survey's edges, it borrows from around.

    Mass that was simply added would pull the whole survey together. So each node lends a share of its spare mass, and
    that share is the debt nearby over the spare mass nearby.
    """
    spare = np.maximum(unclaimed - THINNEST, 0)
    debt = np.maximum(THINNEST - unclaimed, 0)
    if not lattice.mesh.comm.allreduce(debt.any(), MPI.LOR):
        return unclaimed
    reach = BORROWING_REACH * float(lattice.mesh.cell.max())
    lent_share = lattice.smoothed(debt, reach)
    lent_share /= np.maximum(lattice.smoothed(spare, reach), LEAST_SPARE)
    lent_share = np.clip(lent_share, 0, 1)
    loan = spare * np.where(lent_share > LEAST_LENT_SHARE, lent_share, 0)
    return unclaimed + debt - loan


def _jitter(dust: DustPoints, lattice: Mesh) -> np.ndarray:
    """For each point of dust a tiny offset, in cells of the lattice, which depends on nothing but its place."""
    half_cells = tuple(np.rint(2 * dust.centres.T).astype(np.int64))
    names = np.ravel_multi_index(half_cells, [2 * nodes for nodes in lattice.shape])
    offsets = np.column_stack([seeded.uniform(0, f"dust {axis}", names) for axis in "xyz"])
    offsets -= 0.5
    offsets *= JITTER * dust.block_sizes[:, None]
    return offsets


def add_dust(claims: Claims, bias: Profile, spacing: float, has_margin: bool = True, is_former: bool = False) -> Target:
    """Collective. Complete the claims of galaxies in real space with dust that is about `spacing` Mpc/h apart.

    Without a margin, the dust is merged right up to the survey's edge.
    """
    mesh = claims.grid.mesh
    lattice = dust_lattice(claims.grid, spacing, is_former)

    # In the lattice's voxels, and with equal totals, so that the target holds as much matter as the box.
    galaxy_volumes = claims.galaxy_volumes * (lattice.mesh.size / mesh.size)
    random_volumes = resampled(claims.grid, claims.random_volumes, lattice)
    if not is_former:
        remove_beats(random_volumes, mesh, lattice.mesh)
    random_total = mesh.comm.allreduce(random_volumes.sum(dtype=np.float64))
    random_volumes *= float(mesh.comm.allreduce(galaxy_volumes.sum()) / random_total)
    contrast = -random_volumes
    lattice.paint(claims.positions, galaxy_volumes, contrast)

    # At a low bias, only a share of each claim is granted.
    granted = min(1.0, LARGEST_SHARE * float(bias.values.min()))
    unclaimed = 1 - granted * random_volumes
    dust_density = _with_floor(lattice, unclaimed)
    remainder = (1 - granted) * contrast - (dust_density - unclaimed)

    # Far from the survey the dust is uniform, and a few large blocks will do.
    is_near_survey = (dust_density != 1) | (contrast != 0)
    dust = merged_dust(lattice.mesh, is_near_survey, has_margin)
    dust_volumes = dust.node_counts.copy()
    dust_volumes[: len(dust.nodes)] = lattice.mesh.values_at(dust_density, dust.nodes)
    dust_places = dust.centres if is_former else dust.centres + _jitter(dust, lattice.mesh)

    has_cell = galaxy_volumes > SMALLEST_VOLUME
    positions = np.concatenate([dust_places * lattice.mesh.cell, claims.positions[has_cell] - lattice.offset])
    volumes = np.concatenate([dust_volumes, granted * galaxy_volumes[has_cell]])
    proxy = claims.proxy
    if proxy is not None:
        proxy = proxy.with_scores(np.concatenate([np.full(len(dust_volumes), np.nan), proxy.scores[has_cell]]))
    expected_share = (1 - unclaimed).astype(np.float32)
    return Target(lattice, positions, volumes, dust, contrast, remainder, is_former, expected_share, proxy)
