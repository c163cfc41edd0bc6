"""Cutting a mock survey out of a periodic simulation at one epoch."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mak_mpi.checks import require_count, require_number
from mak_mpi.cosmology.distances import HIGHEST_REDSHIFT, Distances
from mak_mpi.cosmology.growth import Background
from mak_mpi.cosmology.redshift_space import RADIAL, move_to_redshift_space, require_unmoved
from mak_mpi.errors import InputError
from mak_mpi.io.simulations.read import Catalog
from mak_mpi.io.text.functions import read_function
from mak_mpi.mesh.grid import BATCH_ROWS
from mak_mpi.parallel.collective import Comm, comm_or_world, even_share, fail_together, on_root
from mak_mpi.parallel.report import log, warn
from mak_mpi.points import seeded
from mak_mpi.points.checks import as_pair
from mak_mpi.points.periodic import wrap
from mak_mpi.simulation.run import Snapshot, axis_of_move
from mak_mpi.survey.geometry import as_triple
from mak_mpi.survey.mocks.copies import BoxCopies, box_copies
from mak_mpi.survey.mocks.sizing import require_mock_memory
from mak_mpi.survey.selection.footprint import Footprint, SkyRectangle
from mak_mpi.survey.selection.function import SelectionFunction, redshift_range
from mak_mpi.survey.selection.mask import HealpixMask

DEFAULT_RANDOMS_FACTOR = 20
FKP_POWER = 10_000.0  # (Mpc/h)^3
SHELLS = 500
SURPLUS = 1.05  # a mock is drawn from a box that is a little denser than its densest part
PROGRESS_REPORTS = 20
FEWEST_COPIES_PER_REPORT = 100


@dataclass
class MockSurvey:
    """This rank's share of a mock survey, from `mock_survey`. Positions are Cartesian, in Mpc/h from the observer.

    Attributes
    ----------
    data_positions : numpy.ndarray of shape (N, 3)
        The galaxies, in redshift space.
    data_weights : numpy.ndarray of shape (N,)
        Their weights of Feldman, Kaiser and Peacock, 1 / (1 + 10,000 n), for a density n per (Mpc/h)^3.
    randoms_positions : numpy.ndarray of shape (M, 3)
        Unclustered points with the same selection.
    randoms_weights : numpy.ndarray of shape (M,)
        Their weights, by the same formula.
    real_positions : numpy.ndarray of shape (N, 3)
        The galaxies in real space.
    ids : numpy.ndarray of shape (N,)
        The IDs of the simulation's points that became galaxies. A survey that is larger than the box repeats them.
    observer : numpy.ndarray of shape (3,)
        The observer's position in the simulation's box.
    growth_rate : float
        The growth rate f at the simulation's epoch.
    mass_proxy : numpy.ndarray of shape (N,), or None
        That of the simulation's points, if they are `Galaxies` or another catalogue that has one.
    """

    data_positions: np.ndarray
    data_weights: np.ndarray
    randoms_positions: np.ndarray
    randoms_weights: np.ndarray
    real_positions: np.ndarray
    ids: np.ndarray
    observer: np.ndarray
    growth_rate: float
    _selection: SelectionFunction
    mass_proxy: np.ndarray | None = None


@dataclass(frozen=True)
class MockPlan:
    """What to observe, and from where in the box. The simulation has `available` points per (Mpc/h)^3."""

    simulation: Snapshot | Catalog
    selection: SelectionFunction
    observer: np.ndarray
    available: float
    seed: int

    @property
    def velocities(self) -> np.ndarray:
        assert self.simulation.velocities is not None  # or there would be no plan
        return self.simulation.velocities


class _Galaxies(NamedTuple):
    """Their positions in redshift space and in real space, and the rows of their points."""

    observed: np.ndarray
    real: np.ndarray
    rows: np.ndarray


def selection_of_mock(mock: MockSurvey) -> SelectionFunction:
    return mock._selection


def read_nz(path: Path, comm: Comm) -> tuple[np.ndarray, np.ndarray]:
    """Collective. The redshifts of a table of n(z), and its galaxies per (Mpc/h)^3."""
    return on_root(comm, lambda: read_function(path, "z and n in (h/Mpc)^3"))


def highest_density(
    zrange: Sequence[float], density: float | None, nz: str | PathLike[str] | None, comm: Comm
) -> float | None:
    """Collective. That of a survey with these arguments of `mock_survey`, or None if they state none."""
    if nz is None:
        return density
    redshifts = np.linspace(*redshift_range(zrange), 2 * SHELLS)
    return float(np.interp(redshifts, *read_nz(Path(nz), comm)).max())


def _footprint(mask: Path | None, ra_range: Any, dec_range: Any, comm: Comm) -> Footprint:
    if mask is None:
        whole_sky = SkyRectangle()
        longitudes = whole_sky.longitudes if ra_range is None else as_pair(ra_range, "the range of RA")
        latitudes = whole_sky.latitudes if dec_range is None else as_pair(dec_range, "the range of Dec")
        return SkyRectangle(longitudes, latitudes)
    if ra_range is not None or dec_range is not None:
        raise InputError("a mask and a range of RA or Dec both set the footprint. Give one of them.")
    with fail_together(comm):
        footprint = HealpixMask(mask)
    for message in footprint.warnings:
        warn(comm, message)
    return footprint


def _shell_densities(
    redshifts: np.ndarray, density: float | None, nz: Path | None, available: float, comm: Comm
) -> np.ndarray:
    if nz is not None and density is not None:
        raise InputError("a density and a table of n(z) are both given. Give one of them.")
    if nz is None:
        if density is None:
            density = available
        require_number("the density", density, above=0)
        densities = np.full(len(redshifts), density)
    else:
        table_redshifts, table_densities = read_nz(nz, comm)
        densities = np.interp(redshifts, table_redshifts, table_densities, left=0, right=0)
        if table_densities.min() < 0 or not densities.any():
            raise InputError(f"n(z) in {nz} is negative, or 0 over the whole range of redshift. Check both.")
    if densities.max() > 1.01 * available:
        raise InputError(
            f"the survey needs {densities.max():.3g} galaxies per (Mpc/h)^3, and the simulation has {available:.3g}. "
            "Lower the density, or keep more particles."
        )
    return densities


def plan_mock(
    simulation: Snapshot | Catalog,
    comm: Comm,
    *,
    zrange: Sequence[float],
    seed: int,
    density: float | None = None,
    nz: str | PathLike[str] | None = None,
    mask: str | PathLike[str] | None = None,
    ra_range: Sequence[float] | None = None,
    dec_range: Sequence[float] | None = None,
    observer: ArrayLike = 0.0,
) -> MockPlan:
    """Collective. Check these arguments of `mock_survey`, and work out the selection, which takes no time."""
    observer_position = as_triple(observer, "the observer", positive=False)
    require_count("the seed", seed, least=0)
    require_unmoved(axis_of_move(simulation), "the simulation")
    if simulation.velocities is None:
        raise InputError("redshift space needs velocities. Read the catalogue with velocities=True.")
    limits = redshift_range(zrange)
    require_number("the highest redshift", limits[1], most=HIGHEST_REDSHIFT)

    distances = Distances.flat(Background(simulation.omega_m))
    nearest, farthest = distances.distance(np.array(limits))
    edges = np.linspace(nearest, farthest, SHELLS + 1)
    redshifts = distances.redshift((edges[1:] + edges[:-1]) / 2)
    available = comm.allreduce(len(simulation.ids)) / simulation.boxsize.prod()
    densities = _shell_densities(redshifts, density, None if nz is None else Path(nz), available, comm)
    footprint = _footprint(None if mask is None else Path(mask), ra_range, dec_range, comm)
    selection = SelectionFunction(footprint, edges, densities, weights=1 / (1 + FKP_POWER * densities))
    return MockPlan(simulation, selection, observer_position, available, seed)


def _copies_to_observe(plan: MockPlan, comm: Comm) -> BoxCopies:
    """Collective. With a warning if the survey is larger than the box."""
    simulation = plan.simulation
    with fail_together(comm):
        fastest_here = float(np.abs(plan.velocities).max(initial=0))
        if not np.isfinite(fastest_here):
            raise InputError("a velocity is NaN or infinite. Correct or remove that point.")
    fastest = max(comm.allgather(fastest_here)) * 3**0.5
    shift_per_velocity = Background(simulation.omega_m).redshift_shift_per_velocity(1 / (1 + simulation.redshift))
    with fail_together(comm):
        copies = box_copies(plan.selection, simulation.boxsize, plan.observer, fastest * shift_per_velocity)
    if np.any(copies.extent > simulation.boxsize):
        warn(comm, f"the survey spans {np.round(copies.extent)} Mpc/h, more than the box, so its structure repeats.")
    return copies


def _row_batches(count: int) -> Iterator[slice]:
    for start in range(0, count, BATCH_ROWS):
        yield slice(start, min(start + BATCH_ROWS, count))


def _seen_in_copy(plan: MockPlan, in_box: np.ndarray, steps: list[int], corner: np.ndarray) -> Iterator[_Galaxies]:
    """The points that the selection keeps, a batch at a time. `in_box` are their positions from the copy's corner."""
    simulation = plan.simulation
    background = Background(simulation.omega_m)
    best_chance = plan.selection.density.max() / plan.available
    for batch in _row_batches(len(in_box)):
        draws = seeded.uniform(plan.seed, f"observed in copy {steps}", simulation.ids[batch])
        # In a sparse survey, most points are ruled out before they are moved.
        is_candidate = draws < best_chance
        rows = batch.start + np.flatnonzero(is_candidate)
        if not len(rows):
            continue
        real = np.take(in_box, rows, axis=0) + corner
        observed = real.copy()
        velocities = np.take(plan.velocities, rows, axis=0)
        move_to_redshift_space(observed, velocities, RADIAL, background, simulation.redshift)
        is_seen = draws[is_candidate] < plan.selection.density_at(observed) / plan.available
        if is_seen.any():
            yield _Galaxies(observed[is_seen], real[is_seen], rows[is_seen])


def _observed_galaxies(plan: MockPlan, copies: BoxCopies, comm: Comm) -> _Galaxies:
    """This rank's, from all the copies."""
    simulation = plan.simulation
    in_box = wrap(simulation.positions, simulation.boxsize)
    parts = [_Galaxies(np.empty((0, 3)), np.empty((0, 3)), np.empty(0, np.int64))]
    copies_per_report = max(FEWEST_COPIES_PER_REPORT, copies.count // PROGRESS_REPORTS)
    for number, steps in enumerate(copies, start=1):
        if copies.is_in_reach(steps):
            parts.extend(_seen_in_copy(plan, in_box, steps, copies.corner(steps)))
        if number % copies_per_report == 0:
            log(comm, f"observed {number} of {copies.count:.0f} copies of the box", number / copies.count)
    del in_box
    return _Galaxies(*map(np.concatenate, zip(*parts, strict=True)))


def _drawn_randoms(plan: MockPlan, start: int, stop: int) -> np.ndarray:
    positions = np.empty((stop - start, 3))
    for batch in _row_batches(len(positions)):
        positions[batch] = plan.selection.draw(plan.seed, start + batch.start, start + batch.stop)
    return positions


def _weights_at(selection: SelectionFunction, positions: np.ndarray) -> np.ndarray:
    weights = np.empty(len(positions))
    for batch in _row_batches(len(positions)):
        weights[batch] = selection.weight_at(positions[batch])
    return weights


def cut_mock(plan: MockPlan, randoms_factor: float, comm: Comm) -> MockSurvey:
    """Collective. Observe the galaxies and draw the randoms. The caller has made sure that they fit in memory."""
    simulation = plan.simulation
    selection = plan.selection
    copies = _copies_to_observe(plan, comm)
    with fail_together(comm):
        galaxies = _observed_galaxies(plan, copies, comm)
    if not comm.allreduce(len(galaxies.rows)):
        raise InputError("no galaxy falls in the survey. Widen it, or raise its density.")

    random_count = round(randoms_factor * selection.expected_count)
    with fail_together(comm):
        randoms = _drawn_randoms(plan, *even_share(random_count, comm))
        random_weights = _weights_at(selection, randoms)
        galaxy_weights = _weights_at(selection, galaxies.observed)
    mass_proxy = simulation.mass_proxy if isinstance(simulation, Catalog) else None
    return MockSurvey(
        data_positions=galaxies.observed,
        data_weights=galaxy_weights,
        randoms_positions=randoms,
        randoms_weights=random_weights,
        real_positions=galaxies.real,
        ids=simulation.ids[galaxies.rows],
        observer=plan.observer,
        growth_rate=Background(simulation.omega_m).growth_rate_at_redshift(simulation.redshift),
        _selection=selection,
        mass_proxy=None if mass_proxy is None else mass_proxy[galaxies.rows],
    )


def mock_survey(
    simulation: Snapshot | Catalog,
    *,
    zrange: Sequence[float],
    seed: int,
    density: float | None = None,
    nz: str | PathLike[str] | None = None,
    mask: str | PathLike[str] | None = None,
    ra_range: Sequence[float] | None = None,
    dec_range: Sequence[float] | None = None,
    observer: ArrayLike = 0.0,
    randoms_factor: float = DEFAULT_RANDOMS_FACTOR,
    mpicomm: Comm | None = None,
) -> MockSurvey:
    """Observe a simulation's points as a galaxy survey in redshift space. Every rank must call it.

    The points move along the radial line of sight by their velocities, and the box repeats as far as is needed. Which
    points are kept depends on the seed and their IDs, and never on the number of ranks. A mock that would not
    fit in memory, or that needs over a million copies of the box, is refused at once with an `InputError`.

    Parameters
    ----------
    simulation : Snapshot or Catalog
        This rank's points, which must have velocities.
    zrange : pair of float
        The least and the greatest redshift.
    seed : int
        The seed for the choice of galaxies and for the randoms, from 0 up.
    density : float, optional
        The number of galaxies per (Mpc/h)^3. By default, and without `nz`, every point is kept.
    nz : str or path, optional
        A text table of redshifts and that density, in place of `density`.
    mask : str or path, optional
        A HEALPix map of completeness in a FITS file, in place of `ra_range` and `dec_range`.
    ra_range : pair of float, optional
        The right ascensions in degrees, eastwards from the first to the second. By default all are observed.
    dec_range : pair of float, optional
        The least and the greatest declination in degrees. By default all are observed.
    observer : float or array_like of shape (3,), default 0
        The observer's position in the simulation's box, in Mpc/h.
    randoms_factor : float, default 20
        The number of randoms per expected galaxy.
    mpicomm : mpi4py.MPI.Intracomm, optional
        The ranks that work together. By default these are all ranks.

    Returns
    -------
    MockSurvey
        This rank's galaxies and randoms.
    """
    comm = comm_or_world(mpicomm)
    require_number("the number of randoms for each galaxy", randoms_factor, least=0)
    plan = plan_mock(
        simulation,
        comm,
        zrange=zrange,
        seed=seed,
        density=density,
        nz=nz,
        mask=mask,
        ra_range=ra_range,
        dec_range=dec_range,
        observer=observer,
    )
    galaxies = plan.selection.expected_count
    require_mock_memory(len(simulation.ids), galaxies, randoms_factor * galaxies, comm)
    return cut_mock(plan, randoms_factor, comm)
