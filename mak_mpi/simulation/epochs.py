"""One simulation that is looked at several times, which costs little more than a run to the last of them."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from mak_mpi.cosmology.growth import HUBBLE_CONSTANT, Background
from mak_mpi.cosmology.linear import LinearSpectrum
from mak_mpi.mesh.fft import DEFAULT_BACKEND
from mak_mpi.mesh.field import Field
from mak_mpi.mesh.mesh import Mesh
from mak_mpi.parallel.collective import Comm
from mak_mpi.simulation.fastpm import evolve
from mak_mpi.simulation.initial import gaussian_modes, perturbed_lattice
from mak_mpi.simulation.run import FORCE_MESH_FACTOR, START_REDSHIFT, Snapshot

HALO_STEP = 0.04  # in the scale factor; longer steps leave halos too puffy to be found


def steps_for_halos(first_redshift: float, last_redshift: float) -> int:
    return max(1, math.ceil((1 / (1 + last_redshift) - 1 / (1 + first_redshift)) / HALO_STEP))


def snapshots_at(
    redshifts: Sequence[float], boxsize: float, ngrid: int, seed: int, spectrum: LinearSpectrum, comm: Comm
) -> Iterator[Snapshot]:
    """Collective. As `simulate` gives them, for falling redshifts. Making the next changes each one's positions."""
    background = Background()
    mesh = Mesh(ngrid, boxsize, comm)
    force_mesh = Mesh(FORCE_MESH_FACTOR * ngrid, boxsize, comm, DEFAULT_BACKEND, np.float32)
    modes = gaussian_modes(mesh, spectrum, seed)
    first_scale = 1 / (1 + START_REDSHIFT)
    first_growth = background.growth(first_scale)
    positions, momenta = perturbed_lattice(mesh, modes, background, first_scale)
    initial = mesh.backward(modes * first_growth)
    del modes

    for earlier, redshift in zip([START_REDSHIFT, *redshifts], redshifts, strict=False):
        scale = 1 / (1 + redshift)
        times = np.linspace(1 / (1 + earlier), scale, steps_for_halos(earlier, redshift) + 1)
        evolve(force_mesh, positions, momenta, background, times)
        yield Snapshot(
            positions=positions,
            velocities=momenta * (HUBBLE_CONSTANT / scale),
            ids=mesh.flat_indices().ravel(),
            linear=Field(mesh, initial, growth=first_growth / background.growth(scale)),
            boxsize=mesh.boxsize,
            redshift=redshift,
            omega_m=background.omega_m,
        )
