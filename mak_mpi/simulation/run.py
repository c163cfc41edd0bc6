"""A whole simulation, from a seed to a snapshot."""

import math
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from mak_mpi.checks import require_axis, require_count, require_number
from mak_mpi.cosmology.growth import HUBBLE_CONSTANT, PLANCK15_OMEGA_M, Background
from mak_mpi.cosmology.linear import LinearSpectrum
from mak_mpi.cosmology.redshift_space import MOVED_ALONG, move_to_redshift_space
from mak_mpi.errors import InputError
from mak_mpi.io.outputs.snapshot import write_snapshot
from mak_mpi.io.simulations.read import Catalog
from mak_mpi.mesh.fft import DEFAULT_BACKEND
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
LARGEST_TRACER_BIAS = 10
MOST_MISSING_TRACERS = 0.01  # the share that may be lost because no particle can be drawn twice
STORED_BYTES_PER_PARTICLE = 44  # its position, velocity and ID
STORED_BYTES_PER_NODE = 8  # of the linear field
# Measured.
BYTES_PER_PARTICLE = 80
BYTES_PER_FORCE_CELL = 10
STARTING_BYTES_PER_PARTICLE = 120  # while the initial conditions are made


@dataclass
class Snapshot:
    """The result of `simulate`: this rank's N particles, and the linear field that they grew from.

    Attributes
    ----------
    positions : numpy.ndarray of shape (N, 3)
        Comoving positions within the box, in Mpc/h. They are in redshift space if that was asked for.
    velocities : numpy.ndarray of shape (N, 3)
        Peculiar velocities, in km/s.
    ids : numpy.ndarray of shape (N,)
        Each particle's row-major index on the initial lattice, whose nodes are those of `linear`.
    linear : Field
        The linear density contrast at z = 9. Divided by its `growth`, it is the linear field at `redshift`.
    boxsize : numpy.ndarray of shape (3,)
        The box's sides, in Mpc/h.
    redshift : float
        The redshift of the particles.
    omega_m : float
        The matter density today, of a flat universe.
    """

    positions: np.ndarray
    velocities: np.ndarray
    ids: np.ndarray
    linear: Field
    boxsize: np.ndarray
    redshift: float
    omega_m: float
    _moved_along: str | None = None

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the snapshot as one Gadget-style HDF5 file. Every rank must call it.

        The rows are in the order of their IDs. `read_catalog` reads the particles back, and `read_field` the linear
        field. The file records a move to redshift space.

        Parameters
        ----------
        path : str or path-like
            The file to write, in a folder that all ranks can reach.
        overwrite : bool, default False
            Whether to replace a file that exists. Otherwise that raises an `InputError`.
        """
        particles = {"positions": self.positions, "velocities": self.velocities, "ids": self.ids}
        write_snapshot(Path(path), particles, self.linear, self.redshift, self.omega_m, self._moved_along, overwrite)


def axis_of_move(simulation: Snapshot | Catalog) -> str | None:
    """The axis along which its points have been moved to redshift space, if they have."""
    if isinstance(simulation, Snapshot):
        return simulation._moved_along
    return simulation.description.get(MOVED_ALONG)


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
        description={} if snapshot._moved_along is None else {MOVED_ALONG: snapshot._moved_along},
    )


def with_points(
    snapshot: Snapshot, positions: np.ndarray, velocities: np.ndarray, ids: np.ndarray, los: str | None
) -> Snapshot:
    """The snapshot with other points of its box, which are moved to redshift space if there is a line of sight."""
    if los is not None:
        positions = positions.copy()
        move_to_redshift_space(positions, velocities, los, Background(snapshot.omega_m), snapshot.redshift)
    return replace(
        snapshot, positions=wrap(positions, snapshot.boxsize), velocities=velocities, ids=ids, _moved_along=los
    )


def _tracer_chances(mesh: Mesh, modes: np.ndarray, bias: float, subsample: float) -> np.ndarray:
    """Collective. Each particle's chance to be kept, from the modes of the linear field at the final time.

    It goes as exp((b - 1) delta) of the smoothed field. That is the Lagrangian bias b - 1, and so the Eulerian bias b.
    """
    smoothed = mesh.backward(modes * mesh.gaussian(TRACER_RADIUS)).ravel()
    chances = np.exp((bias - 1) * smoothed)
    wanted = subsample * mesh.size
    chances *= wanted / mesh.comm.allreduce(chances.sum())
    missing = mesh.comm.allreduce(np.maximum(chances - 1, 0).sum())
    if missing > MOST_MISSING_TRACERS * wanted:
        raise InputError(f"there are too few particles to draw tracers of bias {bias:g} from. Lower --subsample.")
    return chances


def _force_mesh_shape(ngrid: ArrayLike, force_mesh_factor: int) -> list[int]:
    return [force_mesh_factor * side for side in as_nmesh(ngrid)]


def simulation_bytes(ngrid: ArrayLike, force_mesh_factor: int, comm: Comm, fft: str) -> float:
    """The memory that this rank needs for a simulation."""
    force_cells = local_voxels(_force_mesh_shape(ngrid, force_mesh_factor), comm, fft)
    particles = local_voxels(ngrid, comm, fft)
    while_stepping = BYTES_PER_PARTICLE * particles + BYTES_PER_FORCE_CELL * force_cells
    return max(while_stepping, STARTING_BYTES_PER_PARTICLE * particles)


def require_simulation_memory(ngrid: ArrayLike, force_mesh_factor: int, comm: Comm, fft: str) -> None:
    """Collective. Refuse a simulation that does not fit."""
    require_count("the force mesh factor", force_mesh_factor)
    needed = simulation_bytes(ngrid, force_mesh_factor, comm, fft)
    require_memory(needed, comm, "a smaller --ngrid or --force-mesh-factor")


def _require_subsample(subsample: float) -> None:
    require_number("the subsample", subsample, above=0, most=1)


def snapshot_file_bytes(ngrid: ArrayLike, subsample: float) -> float:
    """The size of the file that `Snapshot.save` will write."""
    _require_subsample(subsample)
    nodes = math.prod(as_nmesh(ngrid))
    return nodes * (STORED_BYTES_PER_NODE + STORED_BYTES_PER_PARTICLE * subsample)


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
    fft: str = DEFAULT_BACKEND,
    mpicomm: Comm | None = None,
) -> Snapshot:
    """Simulate gravitational collapse in a periodic box of a flat universe. Every rank must call it.

    The particles start at z = 9 from second-order Lagrangian perturbation theory. They then take the particle-mesh
    steps of FastPM (Feng et al. 2016). One seed gives the same particles, to rounding, on any number of ranks.

    Parameters
    ----------
    boxsize : float or array_like of shape (3,)
        The box's side, or its three sides, in Mpc/h.
    ngrid : int or array_like of shape (3,)
        The number of particles along each side of the initial lattice.
    seed : int
        A whole number of at least 0, which sets the linear field's phases and the subsample.
    spectrum : LinearSpectrum, optional
        The linear power spectrum at z = 0, from which the field is drawn. By default it is Planck 2015's, whatever
        `omega_m` is.
    linear : Field, optional
        A field of the same box to start from, in place of a random one, such as a reconstruction. Its
        `values / growth` is taken for the linear field at `redshift`, and `spectrum` is then ignored.
    redshift : float, default 0
        The redshift at which the simulation ends, from 0 to 9.
    omega_m : float, default 0.307494
        The matter density today, above 0 and at most 1.
    steps : int, default 10
        The number of time steps, which are even in the scale factor.
    force_mesh_factor : int, default 2
        The number of the force mesh's voxels per spacing of the lattice.
    subsample : float, default 1
        The share of the particles to return, above 0 and at most 1. They are drawn at random, and all are evolved.
    tracer_bias : float, default 1
        The linear bias that the subsample shall have, above 0 and at most 10. Above 1, it prefers particles that
        start in overdense places. Any value but 1 needs a `subsample` well below 1.
    to_redshift_space : {"x", "y", "z"}, optional
        The axis along which to move the particles by their velocities. By default they stay in real space.
    fft : {"mpi4py-fft", "pfft"}, default "mpi4py-fft"
        The library for the Fourier transforms.
    mpicomm : mpi4py.MPI.Intracomm, optional
        The ranks that share the work. By default it is `MPI.COMM_WORLD`.

    Returns
    -------
    Snapshot
        This rank's particles, and the linear field.
    """
    require_count("the seed", seed, least=0)
    require_count("the number of steps", steps)
    _require_subsample(subsample)
    require_number("the tracers' bias", tracer_bias, above=0, most=LARGEST_TRACER_BIAS)
    require_number("the redshift", redshift, least=0, most=START_REDSHIFT)
    if to_redshift_space is not None:
        require_axis(to_redshift_space)
    comm = comm_or_world(mpicomm)
    background = Background(omega_m)
    require_simulation_memory(ngrid, force_mesh_factor, comm, fft)

    first_scale = 1 / (1 + START_REDSHIFT)
    last_scale = 1 / (1 + redshift)
    first_growth = background.growth(first_scale)
    last_growth = background.growth(last_scale)

    # The linear field's modes at z = 0.
    mesh = Mesh(ngrid, boxsize, comm, fft)
    if linear is None:
        modes = gaussian_modes(mesh, spectrum or LinearSpectrum.planck15(), seed)
    elif np.allclose(linear.boxsize, mesh.boxsize):
        modes = modes_on(mesh, linear) / linear.growth / last_growth
    else:
        raise InputError(f"the linear field's box is {linear.boxsize}, not {mesh.boxsize}. Give the same box.")

    # The subsample is drawn first, so that one that cannot be had costs no simulation.
    chance: np.ndarray | float = subsample
    if tracer_bias != 1:
        chance = _tracer_chances(mesh, modes * last_growth, tracer_bias, subsample)
    kept = seeded.uniform(seed, "subsample", mesh.flat_indices().ravel()) < chance
    del chance
    if comm.allreduce(int(kept.sum())) == 0:
        raise InputError(f"a subsample of {subsample:g} leaves none of the {mesh.size} particles. Raise it.")

    positions, momenta = perturbed_lattice(mesh, modes, background, first_scale)
    force_mesh = Mesh(_force_mesh_shape(ngrid, force_mesh_factor), boxsize, comm, fft, np.float32)
    evolve(force_mesh, positions, momenta, background, np.linspace(first_scale, last_scale, steps + 1))

    initial = Field(mesh, mesh.backward(modes * first_growth), growth=first_growth / last_growth)
    del modes
    positions = positions[kept]
    velocities = momenta[kept]
    del momenta
    velocities *= HUBBLE_CONSTANT / last_scale  # a dx/dt
    if to_redshift_space is not None:
        move_to_redshift_space(positions, velocities, to_redshift_space, background, redshift)
    positions = wrap(positions, mesh.boxsize)
    ids = mesh.flat_indices().ravel()[kept]
    return Snapshot(positions, velocities, ids, initial, mesh.boxsize, redshift, omega_m, to_redshift_space)
