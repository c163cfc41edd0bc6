"""A whole simulation, from a seed to a snapshot."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from mak_mpi.checks import require_axis, require_count, require_number
from mak_mpi.cosmology.growth import PLANCK15_OMEGA_M, Background
from mak_mpi.cosmology.linear import LinearSpectrum
from mak_mpi.cosmology.redshift_space import move_to_redshift_space
from mak_mpi.errors import InputError
from mak_mpi.io.outputs.snapshot import write_snapshot
from mak_mpi.io.simulations.read import Catalog
from mak_mpi.mesh.field import Field, modes_on
from mak_mpi.mesh.mesh import Mesh, as_nmesh, local_voxels
from mak_mpi.parallel.collective import Comm, comm_or_world
from mak_mpi.parallel.memory import require_memory
from mak_mpi.points import seeded
from mak_mpi.points.periodic import wrap
from mak_mpi.simulation.fastpm import evolve
from mak_mpi.simulation.initial import gaussian_modes, perturbed_lattice

START_REDSHIFT = 9.0
FORCE_MESH_FACTOR = 2
TRACER_RADIUS = 5.0  # Mpc/h
BYTES_PER_PARTICLE, BYTES_PER_FORCE_CELL = 133, 21  # measured


@dataclass
class Snapshot:
    """This rank's particles, in Mpc/h and peculiar km/s, and the linear field at z = 9 that they grew from.

    An ID is the row-major index on the initial lattice, whose nodes are those of `linear`.
    """

    positions: np.ndarray
    velocities: np.ndarray
    ids: np.ndarray
    linear: Field
    boxsize: np.ndarray
    redshift: float
    omega_m: float

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Collective. Write a Gadget-style HDF5 file."""
        particles = {"positions": self.positions, "velocities": self.velocities, "ids": self.ids}
        write_snapshot(Path(path), particles, self.linear, self.redshift, self.omega_m, overwrite)


def as_catalog(snapshot: Snapshot) -> Catalog:
    """Its particles, as `read_catalog` would give them from its file."""
    return Catalog(
        positions=snapshot.positions,
        ids=snapshot.ids,
        masses=None,
        velocities=snapshot.velocities,
        boxsize=snapshot.boxsize,
        redshift=snapshot.redshift,
        omega_m=snapshot.omega_m,
        description={},
    )


def _tracer_chances(mesh: Mesh, modes: np.ndarray, bias: float, subsample: float) -> np.ndarray:
    """In proportion to exp((b - 1) delta) of the smoothed linear field, which gives the Eulerian bias b."""
    chances = np.exp((bias - 1) * mesh.backward(modes * mesh.gaussian(TRACER_RADIUS))).ravel()
    chances *= subsample * mesh.size / mesh.comm.allreduce(chances.sum())
    if mesh.comm.allreduce(np.maximum(chances - 1, 0).sum()) > 0.01 * subsample * mesh.size:
        raise InputError(f"there are too few particles to draw tracers of bias {bias:g} from. Lower --subsample.")
    return chances


def simulation_bytes(ngrid: ArrayLike, force_mesh_factor: int, comm: Comm, fft: str) -> float:
    """What this rank needs."""
    force_cells = local_voxels([force_mesh_factor * side for side in as_nmesh(ngrid)], comm, fft)
    return BYTES_PER_PARTICLE * local_voxels(ngrid, comm, fft) + BYTES_PER_FORCE_CELL * force_cells


def simulate(
    *,
    boxsize: ArrayLike,
    ngrid: ArrayLike,
    seed: int,
    spectrum: LinearSpectrum | None = None,
    linear: Field | None = None,
    redshift: float = 0.0,
    omega_m: float = PLANCK15_OMEGA_M,
    steps: int = 10,
    force_mesh_factor: int = FORCE_MESH_FACTOR,
    subsample: float = 1.0,
    tracer_bias: float = 1.0,
    to_redshift_space: str | None = None,
    fft: str = "mpi4py-fft",
    mpicomm: Comm | None = None,
) -> Snapshot:
    """Collective. 2LPT at z = 9, then FastPM steps that are even in the scale factor.

    The linear field is drawn from `spectrum` (at z = 0; Planck 2015 by default), unless `linear` gives it:
    `linear.values / linear.growth` is then the linear field at `redshift`. With a `tracer_bias` other than 1, the
    subsample prefers particles that start in overdense places.
    """
    require_count("the seed", seed, least=0)
    require_count("the number of steps", steps)
    require_count("the force mesh factor", force_mesh_factor)
    require_number("the subsample", subsample, above=0, most=1)
    require_number("the tracers' bias", tracer_bias, above=0, most=10)
    require_number("the redshift", redshift, least=0, most=START_REDSHIFT)
    if to_redshift_space is not None:
        require_axis(to_redshift_space)
    comm, background = comm_or_world(mpicomm), Background(omega_m)
    needed = simulation_bytes(ngrid, force_mesh_factor, comm, fft)
    require_memory(needed, comm, "a smaller --ngrid or --force-mesh-factor")
    mesh = Mesh(ngrid, boxsize, comm, fft)
    start, end = 1 / (1 + START_REDSHIFT), 1 / (1 + redshift)
    if linear is None:
        modes = gaussian_modes(mesh, spectrum or LinearSpectrum.planck15(), seed)
    elif np.allclose(linear.boxsize, mesh.boxsize):
        modes = modes_on(mesh, linear) / linear.growth / background.growth(end)
    else:
        raise InputError(f"the linear field's box is {linear.boxsize}, not {mesh.boxsize}. Give the same box.")
    ids = mesh.flat_indices().ravel()
    chance = (
        subsample if tracer_bias == 1 else _tracer_chances(mesh, modes * background.growth(end), tracer_bias, subsample)
    )
    kept = seeded.uniform(seed, "subsample", ids) < chance
    if comm.allreduce(int(kept.sum())) == 0:
        raise InputError(f"a subsample of {subsample:g} leaves none of the {mesh.size} particles. Raise it.")
    positions, momenta = perturbed_lattice(mesh, modes, background, start)
    force_mesh = Mesh(force_mesh_factor * np.array(mesh.shape), boxsize, comm, fft, np.float32)
    evolve(force_mesh, positions, momenta, background, np.linspace(start, end, steps + 1))
    growth = background.growth(start)
    initial = Field(mesh, mesh.backward(modes * growth), growth=growth / background.growth(end))
    positions, velocities = positions[kept], momenta[kept] * (100 / end)
    if to_redshift_space is not None:
        move_to_redshift_space(positions, velocities, to_redshift_space, background, redshift)
    return Snapshot(wrap(positions, mesh.boxsize), velocities, ids[kept], initial, mesh.boxsize, redshift, omega_m)
