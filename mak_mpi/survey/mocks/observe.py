"""Cutting a mock survey out of a periodic simulation at one epoch."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mak_mpi.checks import require_count, require_number
from mak_mpi.cosmology.distances import HIGHEST_REDSHIFT, Distances
from mak_mpi.cosmology.growth import Background
from mak_mpi.cosmology.redshift_space import RADIAL, move_to_redshift_space
from mak_mpi.errors import InputError
from mak_mpi.io.simulations.read import Catalog
from mak_mpi.io.text.functions import read_function
from mak_mpi.parallel.collective import Comm, comm_or_world, even_share, fail_together, on_root
from mak_mpi.parallel.report import warn
from mak_mpi.points import seeded
from mak_mpi.points.checks import as_pair
from mak_mpi.points.periodic import wrap
from mak_mpi.simulation.run import Snapshot
from mak_mpi.survey.geometry import as_triple
from mak_mpi.survey.selection.footprint import Footprint, SkyRectangle
from mak_mpi.survey.selection.function import SelectionFunction, redshift_range
from mak_mpi.survey.selection.mask import HealpixMask

DEFAULT_RANDOMS_FACTOR = 20
FKP_POWER = 10_000.0  # (Mpc/h)^3
SHELLS = 500
PROBES = 100_000  # randoms that outline the survey
OUTLINE_MARGIN = 0.1  # of that outline's extent, for the corners that the probes miss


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


def selection_of_mock(mock: MockSurvey) -> SelectionFunction:
    return mock._selection


def read_nz(path: Path, comm: Comm) -> tuple[np.ndarray, np.ndarray]:
    """Collective. The redshifts of a table of n(z), and its galaxies per (Mpc/h)^3."""
    return on_root(comm, lambda: read_function(path, "z and n in (h/Mpc)^3"))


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


def _box_copies(
    selection: SelectionFunction, box: np.ndarray, observer: np.ndarray, largest_move: float, comm: Comm
) -> Iterator[list[int]]:
    """The periodic copies of the box that can reach into the survey, each as its steps along the three axes."""
    outline = selection.draw(0, 0, PROBES)
    low = outline.min(axis=0)
    high = outline.max(axis=0)
    extent = high - low
    if np.any(extent > box):
        warn(comm, f"the survey spans {np.round(extent)} Mpc/h, more than the box, so its structure repeats.")
    margin = largest_move + OUTLINE_MARGIN * extent
    first = np.floor((low - margin + observer) / box).astype(int)
    last = np.floor((high + margin + observer) / box).astype(int)
    for steps in product(*map(range, first, last + 1)):
        yield list(steps)


def _observed_galaxies(
    simulation: Snapshot | Catalog,
    selection: SelectionFunction,
    observer: np.ndarray,
    available: float,
    seed: int,
    comm: Comm,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The positions in redshift space and in real space, and the IDs, of the points that the selection keeps."""
    velocities = simulation.velocities
    assert velocities is not None
    box = simulation.boxsize
    background = Background(simulation.omega_m)
    fastest = max(comm.allgather(float(np.abs(velocities).max(initial=0)))) * 3**0.5
    largest_move = fastest * background.redshift_shift_per_velocity(1 / (1 + simulation.redshift))

    in_box = wrap(simulation.positions, box)
    parts = []
    for steps in _box_copies(selection, box, observer, largest_move, comm):
        real = in_box + (box * steps - observer)
        observed = real.copy()
        move_to_redshift_space(observed, velocities, RADIAL, background, simulation.redshift)
        chance = selection.density_at(observed) / available
        is_seen = seeded.uniform(seed, f"observed in copy {steps}", simulation.ids) < chance
        parts.append((observed[is_seen], real[is_seen], simulation.ids[is_seen]))
    observed_parts, real_parts, id_parts = zip(*parts, strict=True)
    return np.concatenate(observed_parts), np.concatenate(real_parts), np.concatenate(id_parts)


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
    points are kept depends on the seed and their IDs, and never on the number of ranks.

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
    observer_position = as_triple(observer, "the observer", positive=False)
    require_count("the seed", seed, least=0)
    require_number("the number of randoms for each galaxy", randoms_factor, least=0)
    if simulation.velocities is None:
        raise InputError("redshift space needs velocities. Read the catalogue with velocities=True.")
    limits = redshift_range(zrange)
    require_number("the highest redshift", limits[1], most=HIGHEST_REDSHIFT)

    background = Background(simulation.omega_m)
    distances = Distances.flat(background)
    nearest, farthest = distances.distance(np.array(limits))
    edges = np.linspace(nearest, farthest, SHELLS + 1)
    redshifts = distances.redshift((edges[1:] + edges[:-1]) / 2)
    available = comm.allreduce(len(simulation.ids)) / simulation.boxsize.prod()
    densities = _shell_densities(redshifts, density, None if nz is None else Path(nz), available, comm)
    footprint = _footprint(None if mask is None else Path(mask), ra_range, dec_range, comm)
    selection = SelectionFunction(footprint, edges, densities, weights=1 / (1 + FKP_POWER * densities))

    observed, real, ids = _observed_galaxies(simulation, selection, observer_position, available, seed, comm)
    if not comm.allreduce(len(ids)):
        raise InputError("no galaxy falls in the survey. Widen it, or raise its density.")
    random_count = round(randoms_factor * selection.expected_count)
    randoms = selection.draw(seed, *even_share(random_count, comm))
    return MockSurvey(
        data_positions=observed,
        data_weights=selection.weight_at(observed),
        randoms_positions=randoms,
        randoms_weights=selection.weight_at(randoms),
        real_positions=real,
        ids=ids,
        observer=observer_position,
        growth_rate=background.growth_rate(1 / (1 + simulation.redshift)),
        _selection=selection,
    )
