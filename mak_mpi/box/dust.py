"""A box's dust: points on a lattice that carry the mass which is not in the tracers.

The idea is from Nikakhtar et al. (arXiv:2203.01868). Uniform dust has the same mass at each point. Smoothed dust holds
the matter that the smoothed tracers imply, less the tracers themselves. A survey's dust is made in another way, in
survey/recon/dust.py.
"""

import numpy as np

from mak_mpi.box.particles import Particles
from mak_mpi.box.settings import BoxSettings, DustSettings
from mak_mpi.checks import axis_of
from mak_mpi.errors import InputError
from mak_mpi.io.units import CRITICAL_DENSITY
from mak_mpi.mesh.field import compensated_modes
from mak_mpi.mesh.mesh import Mesh, default_nmesh
from mak_mpi.mesh.painting import density_contrast
from mak_mpi.parallel.collective import Comm, offset_and_total
from mak_mpi.parallel.report import log
from mak_mpi.parallel.rows import in_index_order

POINTS_PER_TRACER = 2
FEWEST_POINTS = 32**3
SMOOTHING_IN_SPACINGS = 0.5
THINNEST = 0.05  # of the mean dust density: every cell needs some volume
# For the share of the matter that the tracers' masses add up to.
LEAST_CREDIBLE_SHARE = 1e-6
LARGEST_CREDIBLE_SHARE = 1.01
WHOLE_SHARE = 0.999  # more counts as all the matter


def dust_count(tracer_count: int, settings: DustSettings) -> int:
    """About how many points of dust there are. Their lattice rounds this."""
    if not settings:
        return 0
    if settings.dust_points is not None:
        return settings.dust_points
    return max(POINTS_PER_TRACER * tracer_count, FEWEST_POINTS)


def smoothing_radius(tracer_spacing: float, settings: DustSettings) -> float:
    """The radius in Mpc/h of the Gaussian through which smoothed dust sees the tracers."""
    if settings.dust_smoothing is not None:
        return settings.dust_smoothing
    return SMOOTHING_IN_SPACINGS * tracer_spacing


def tracers_share(tracers: Particles, box: np.ndarray, settings: BoxSettings, comm: Comm) -> float:
    """Collective. The share of the matter that the tracers hold: as given, or else from their masses in Msun/h."""
    if settings.dust.mass_fraction is not None:
        return settings.dust.mass_fraction
    if tracers.masses is None or tracers.proxy is not None:
        raise InputError("the tracers have no masses in Msun/h, so the dust's share is unknown. Give --mass-fraction.")
    mass_of_box = settings.epoch.omega_m * CRITICAL_DENSITY * box.prod()
    share = comm.allreduce(tracers.masses.sum()) / mass_of_box
    if not LEAST_CREDIBLE_SHARE < share < LARGEST_CREDIBLE_SHARE:
        raise InputError(
            f"taken as Msun/h, the tracers' masses are {share:.2g} of the matter in the box. "
            "Give them in Msun/h, or give --mass-fraction."
        )
    return 1.0 if share > WHOLE_SHARE else share


def _smoothed_density(lattice: Mesh, tracers: Particles, share: float, settings: BoxSettings) -> np.ndarray:
    """Collective. The dust's density over its mean, at each of this rank's nodes.

    By linear theory (Kaiser 1987), the contrast of the matter in redshift space follows from the tracers' as

        delta_matter = delta_tracers (1 + f mu^2) / (b + f mu^2).

    The dust makes up the difference: share delta_tracers + (1 - share) delta_dust = delta_matter.
    """
    tracer_spacing = (lattice.boxsize.prod() / lattice.comm.allreduce(len(tracers))) ** (1 / 3)
    tracer_modes = compensated_modes(density_contrast(lattice, tracers.positions, tracers.masses))
    tracer_modes *= lattice.gaussian(smoothing_radius(tracer_spacing, settings.dust))

    k_along = lattice.wavenumbers()[axis_of(settings.space.los)]
    f_mu2 = settings.space.growth_rate * k_along**2 * lattice.inverse_k_squared()
    matter_per_tracer = (1 + f_mu2) / (settings.dust.bias + f_mu2)
    contrast = lattice.backward(tracer_modes * (matter_per_tracer - share)) / (1 - share)
    return np.maximum(1 + contrast, THINNEST).ravel()


def make_dust(tracers: Particles, box: np.ndarray, settings: BoxSettings, comm: Comm) -> Particles | None:
    """Collective. The dust, numbered from 0 and with masses in the tracers' unit; None if the tracers hold all mass."""
    tracer_count = comm.allreduce(len(tracers))
    tracer_mass = tracer_count if tracers.masses is None else comm.allreduce(tracers.masses.sum())
    share = tracers_share(tracers, box, settings, comm)
    if share == 1:
        return None

    shape = default_nmesh(dust_count(tracer_count, settings.dust), box)
    lattice = Mesh(shape, box, comm, settings.mesh.fft)
    nodes = lattice.flat_indices().ravel()
    model = settings.dust.dust
    density = np.ones(len(nodes)) if model == "uniform" else _smoothed_density(lattice, tracers, share, settings)
    # In the lattice's own order, so that the rows do not depend on the number of ranks.
    nodes, density = in_index_order([nodes, density], nodes, lattice.size, comm)
    log(comm, f"the tracers hold {share:.3g} of the mass, and {lattice.size} points of {model} dust the rest")

    positions = np.column_stack(np.unravel_index(nodes, lattice.shape)) * lattice.cell
    dust_mass = tracer_mass * (1 / share - 1)
    masses = density * (dust_mass / comm.allreduce(density.sum()))
    first_id, _ = offset_and_total(len(masses), comm)
    ids = np.arange(first_id, first_id + len(masses), dtype=tracers.ids.dtype)
    return Particles(positions, masses, ids)
