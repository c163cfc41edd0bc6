"""Dust: points on a lattice that carry the mass which is not in the tracers (Nikakhtar et al., arXiv:2203.01868)."""

import numpy as np

from mak_mpi.box.settings import BoxSettings
from mak_mpi.checks import axis_of
from mak_mpi.errors import InputError
from mak_mpi.io.units import CRITICAL_DENSITY
from mak_mpi.mesh.field import compensated_modes
from mak_mpi.mesh.mesh import Mesh, default_nmesh
from mak_mpi.mesh.painting import density_contrast
from mak_mpi.parallel.collective import Comm
from mak_mpi.parallel.report import log
from mak_mpi.parallel.rows import in_index_order

POINTS_PER_TRACER, FEWEST_POINTS = 2, 32**3
SMOOTHING_IN_SPACINGS = 0.5
THINNEST = 0.05  # of the mean dust density: every cell needs some volume


def dust_count(tracers: int, settings: BoxSettings) -> int:
    return (settings.dust.dust_points or max(POINTS_PER_TRACER * tracers, FEWEST_POINTS)) if settings.dust else 0


def tracers_share(masses: np.ndarray | None, boxsize: np.ndarray, settings: BoxSettings, comm: Comm) -> float:
    """Collective. Of the matter."""
    if settings.dust.mass_fraction is not None:
        return settings.dust.mass_fraction
    if masses is None:
        raise InputError("the tracers have no masses, so the dust's share is unknown. Give --mass-fraction.")
    fraction = comm.allreduce(masses.sum()) / (settings.epoch.omega_m * CRITICAL_DENSITY * boxsize.prod())
    if not 1e-6 < fraction < 1.01:
        raise InputError(
            f"taken as Msun/h, the tracers' masses are {fraction:.2g} of the matter in the box. "
            "Give them in Msun/h, or give --mass-fraction."
        )
    return 1.0 if fraction > 0.999 else fraction


def _density(
    mesh: Mesh, positions: np.ndarray, masses: np.ndarray | None, share: float, settings: BoxSettings
) -> np.ndarray:
    """The matter that the smoothed tracers imply, less the tracers themselves."""
    spacing = (mesh.boxsize.prod() / mesh.comm.allreduce(len(positions))) ** (1 / 3)
    tracers = compensated_modes(density_contrast(mesh, positions, masses))
    tracers *= mesh.gaussian(settings.dust.dust_smoothing or SMOOTHING_IN_SPACINGS * spacing)
    kaiser = (
        settings.space.growth_rate * mesh.wavenumbers()[axis_of(settings.space.los)] ** 2 * mesh.inverse_k_squared()
    )
    contrast = mesh.backward(tracers * ((1 + kaiser) / (settings.dust.bias + kaiser) - share)) / (1 - share)
    return np.maximum(1 + contrast, THINNEST).ravel()


def make_dust(
    positions: np.ndarray, masses: np.ndarray | None, boxsize: np.ndarray, settings: BoxSettings, comm: Comm
) -> tuple[np.ndarray, np.ndarray] | None:
    """Collective. Positions, and masses in the tracers' unit; None if the tracers hold all the mass."""
    count = comm.allreduce(len(positions))
    total = count if masses is None else comm.allreduce(masses.sum())
    share = tracers_share(masses, boxsize, settings, comm)
    if share == 1:
        return None
    mesh = Mesh(default_nmesh(dust_count(count, settings), boxsize), boxsize, comm, settings.mesh.fft)
    index = mesh.flat_indices().ravel()
    density = (
        np.ones(len(index)) if settings.dust.dust == "uniform" else _density(mesh, positions, masses, share, settings)
    )
    index, density = in_index_order([index, density], index, mesh.size, comm)
    log(comm, f"the tracers hold {share:.3g} of the mass, and {mesh.size} points of {settings.dust.dust} dust the rest")
    lattice = np.column_stack(np.unravel_index(index, mesh.shape)) * mesh.cell
    return lattice, density * (total * (1 / share - 1) / comm.allreduce(density.sum()))
