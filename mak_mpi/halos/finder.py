"""Finding the halos of a snapshot, and measuring them."""

from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mak_mpi.checks import require_count, require_number
from mak_mpi.errors import InputError
from mak_mpi.halos.groups import NO_GROUP, group_labels, least_by_group
from mak_mpi.io.outputs.halo_file import write_halos
from mak_mpi.io.simulations.read import Catalog
from mak_mpi.io.units import CRITICAL_DENSITY
from mak_mpi.mesh.field import Field
from mak_mpi.parallel.collective import Comm, comm_or_world, fail_together
from mak_mpi.parallel.memory import require_memory
from mak_mpi.parallel.report import log, warn_caller
from mak_mpi.parallel.route import Route
from mak_mpi.parallel.rows import in_index_order
from mak_mpi.points.boxed import boxed_points
from mak_mpi.points.periodic import wrap
from mak_mpi.simulation.run import Snapshot, as_catalog, axis_of_move

DEFAULT_LINKING_LENGTH = 0.2
DEFAULT_MIN_PARTICLES = 20
LONGEST_LINK = 0.25  # of the box's shortest side
WIDEST_HALO = 0.4  # likewise, from one of its members. At a half, its centre would be ambiguous.
BYTES_PER_PARTICLE = 90  # measured, beside the particles themselves


@dataclass
class Halos(Catalog):
    """The result of `find_halos`: a `Catalog` of this rank's N halos.

    Over the ranks, they are in the order of their IDs. Its `positions` and `velocities` are those of the halos' centres
    of mass, and its `masses` are in Msun/h. A halo's ID is the least of its particles' IDs.

    Attributes
    ----------
    particle_counts : numpy.ndarray of shape (N,)
        The number of particles in each halo.
    linking_length : float
        The one that they were found with, in mean spacings of the particles.
    linear : Field or None
        The linear field of the `Snapshot` that they were found in, or None for other particles.
    """

    particle_counts: np.ndarray = field(kw_only=True)
    linking_length: float = field(kw_only=True)
    linear: Field | None = field(kw_only=True)
    _comm: Comm = field(kw_only=True)

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the halos as one HDF5 file. Every rank must call it.

        `read_catalog` reads them back, and `read_field` the linear field if there is one.

        Parameters
        ----------
        path : str or path-like
            The file to write, in a folder that all ranks can reach.
        overwrite : bool, default False
            Whether to replace a file that exists. Otherwise that raises an `InputError`.
        """
        columns = {"particles": self.particle_counts}
        attributes = {"linking_length": self.linking_length}
        write_halos(Path(path), self, columns, attributes, self.linear, self._comm, overwrite)


class _Sums(NamedTuple):
    """Over the members of some groups. Offsets are from the member whose name is the group's label."""

    counts: np.ndarray
    least_ids: np.ndarray
    masses: np.ndarray
    offsets: np.ndarray  # times the masses
    momenta: np.ndarray
    widths: np.ndarray  # the number of members that are further than WIDEST_HALO from that one

    def by_group(self, groups: np.ndarray, group_count: int) -> "_Sums":
        def summed(values: np.ndarray) -> np.ndarray:
            if values.ndim == 2:
                return np.column_stack([summed(column) for column in values.T])
            return np.bincount(groups, values, group_count).astype(np.float64)

        least_ids = least_by_group(self.least_ids, groups, group_count)
        others = map(summed, (self.masses, self.offsets, self.momenta, self.widths))
        return _Sums(summed(self.counts), least_ids, *others)


def _own_sums(particles: Catalog, rows: np.ndarray, groups: np.ndarray, origins: np.ndarray) -> _Sums:
    """Of these of this rank's particles, which belong to the `groups` whose labels lie at the `origins`."""
    box = particles.boxsize
    masses = np.ones(len(rows)) if particles.masses is None else particles.masses[rows]
    offsets = particles.positions[rows]
    offsets -= origins[groups]
    is_far = np.zeros(len(rows), bool)
    for offset, side in zip(offsets.T, box, strict=True):
        offset -= side * np.rint(offset / side)
        is_far |= np.abs(offset) > WIDEST_HALO * side
    offsets *= masses[:, None]
    momenta = np.zeros((len(rows), 3)) if particles.velocities is None else particles.velocities[rows]
    momenta *= masses[:, None]
    members = _Sums(np.ones(len(rows), bool), particles.ids[rows].astype(np.int64), masses, offsets, momenta, is_far)
    return members.by_group(groups, len(origins))


def _group_sums(particles: Catalog, labels: np.ndarray, comm: Comm) -> tuple[_Sums, np.ndarray]:
    """Collective. The sums of the groups whose labels name this rank's particles, and those particles' positions."""
    rows = np.flatnonzero(labels != NO_GROUP)
    own_labels, groups = np.unique(labels[rows], return_inverse=True)
    first_names = np.cumsum([0, *comm.allgather(len(labels))])
    route = Route(comm, first_names[1:].searchsorted(own_labels, "right"))
    named_rows = route.forward(own_labels) - first_names[comm.rank]
    origins = route.backward(particles.positions[named_rows])

    parts = _Sums(*map(route.forward, _own_sums(particles, rows, groups, origins)))
    distinct_rows, group_of_part = np.unique(named_rows, return_inverse=True)
    return parts.by_group(group_of_part, len(distinct_rows)), particles.positions[distinct_rows]


def _checked_particles(particles: Snapshot | Catalog, comm: Comm) -> Catalog:
    """Collective."""
    if not isinstance(particles, Snapshot | Catalog):
        raise InputError(f"the particles are a {type(particles).__name__}. Give a Snapshot, or a Catalog of particles.")
    moved_along = axis_of_move(particles)
    if moved_along is not None:
        raise InputError(
            f"the particles are in redshift space along {moved_along}, where halos are stretched. Find the halos in "
            "real space, and give --to-redshift-space when they are read."
        )
    catalog = as_catalog(particles) if isinstance(particles, Snapshot) else particles
    boxed_points(catalog.positions, catalog.masses, catalog.boxsize, comm, None, check_box=False)
    with fail_together(comm):
        if catalog.velocities is not None and not np.isfinite(catalog.velocities).all():
            raise InputError("a velocity is NaN or infinite. Correct or remove that particle.")
    return catalog


def require_finder_options(
    linking_length: float = DEFAULT_LINKING_LENGTH, min_particles: int = DEFAULT_MIN_PARTICLES
) -> None:
    require_number("the linking length, in mean spacings,", linking_length, above=0, most=1)
    require_count("the least number of particles in a halo", min_particles, least=2)


def find_halos(
    particles: Snapshot | Catalog,
    *,
    linking_length: float = DEFAULT_LINKING_LENGTH,
    min_particles: int = DEFAULT_MIN_PARTICLES,
    mpicomm: Comm | None = None,
) -> Halos:
    """Find the friends-of-friends halos of particles in a periodic box. Every rank must call it.

    Two particles are friends if they are within the linking length, and a halo is a set of particles that are joined by
    chains of friends. The halos do not depend on the number of ranks. The particles are taken to stand for all the
    matter in the box, so their masses are scaled to add up to that of `omega_m`.

    Parameters
    ----------
    particles : Snapshot or Catalog
        This rank's particles in real space, from `simulate` or `read_catalog`. The halos have velocities if these do.
    linking_length : float, default 0.2
        The linking length over the particles' mean spacing, above 0 and at most 1.
    min_particles : int, default 20
        The least number of particles that counts as a halo, which is at least 2.
    mpicomm : mpi4py.MPI.Intracomm, optional
        The ranks that share the work. By default it is `MPI.COMM_WORLD`.

    Returns
    -------
    Halos
        This rank's share of the halos.

    Raises
    ------
    InputError
        If there is no halo, if the particles are in redshift space, or if the search does not fit in memory.
    """
    require_finder_options(linking_length, min_particles)
    comm = comm_or_world(mpicomm)
    catalog = _checked_particles(particles, comm)
    box = catalog.boxsize
    count = comm.allreduce(len(catalog.ids))
    reach = linking_length * float(box.prod() / count) ** (1 / 3)
    if reach > LONGEST_LINK * box.min():
        raise InputError(f"the linking length is {reach:.3g} Mpc/h, which is too long for the box. Shorten it.")
    require_memory(BYTES_PER_PARTICLE * count / comm.size, comm, "fewer particles")

    sums, origins = _group_sums(catalog, group_labels(catalog.positions, box, reach, min_particles, comm), comm)
    is_halo = sums.counts >= min_particles
    sums = _Sums(*(values[is_halo] for values in sums))
    halo_count = comm.allreduce(len(sums.counts))
    if not halo_count:
        raise InputError(
            f"no group has {min_particles} particles. Use more particles in a smaller box or a later snapshot, or "
            "lower --min-particles."
        )
    if comm.allreduce(sums.widths.sum()):
        warn_caller(comm, "a group spans much of the box, so its centre means little. Shorten the linking length.", 1)

    total_mass = count if catalog.masses is None else comm.allreduce(catalog.masses.sum())
    mass_unit = catalog.omega_m * CRITICAL_DENSITY * box.prod() / total_mass
    columns = [
        wrap(origins[is_halo] + sums.offsets / sums.masses[:, None], box),
        sums.least_ids.astype(catalog.ids.dtype),
        sums.masses * mass_unit,
        sums.momenta / sums.masses[:, None],
        sums.counts.astype(np.int64),
    ]
    order = sums.least_ids.view(np.uint64)
    bound = max(comm.allgather(int(order.max(initial=0)))) + 1
    positions, ids, masses, velocities, particle_counts = in_index_order(columns, order, bound, comm)
    log(comm, f"found {halo_count} halos of at least {min_particles} particles, linked at {reach:.4g} Mpc/h")
    return Halos(
        positions=positions,
        ids=ids,
        masses=masses,
        velocities=None if catalog.velocities is None else velocities,
        boxsize=box,
        redshift=catalog.redshift,
        omega_m=catalog.omega_m,
        description={},
        particle_counts=particle_counts,
        linking_length=float(linking_length),
        linear=particles.linear if isinstance(particles, Snapshot) else None,
        _comm=comm,
    )
