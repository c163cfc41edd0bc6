"""Cutting a mock survey out of a periodic simulation at one epoch."""

from collections.abc import Sequence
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
from mak_mpi.errors import InputError
from mak_mpi.io.simulations.read import Catalog
from mak_mpi.io.text.functions import read_function
from mak_mpi.parallel.collective import Comm, comm_or_world, even_share, fail_together, on_root
from mak_mpi.parallel.report import warn
from mak_mpi.points import seeded
from mak_mpi.points.periodic import wrap
from mak_mpi.points.sky import direction_of
from mak_mpi.simulation.run import Snapshot
from mak_mpi.survey.geometry import SurveyBox, triple
from mak_mpi.survey.selection.footprint import Footprint, SkyRectangle
from mak_mpi.survey.selection.function import SelectionFunction
from mak_mpi.survey.selection.mask import HealpixMask

FKP_POWER = 10_000.0  # (Mpc/h)^3
SHELLS = 500
PROBES = 100_000  # randoms that outline the survey


@dataclass
class MockSurvey:
    """This rank's galaxies, in redshift space, and its randoms. Positions are Cartesian Mpc/h about the observer.

    data_weights, randoms_weights: FKP's, 1 / (1 + 10,000 n).
    ids: of the simulation's particles. A survey that is larger than the box repeats them.
    observer: its place in the simulation's box.
    growth_rate: f at the simulation's epoch.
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


def reconstruction_arguments(mock: MockSurvey, box: SurveyBox) -> dict[str, Any]:
    """For the reconstruction classes, so that they run every step at once."""
    rows = ("data_positions", "data_weights", "randoms_positions", "randoms_weights")
    geometry = {"nmesh": box.nmesh, "boxsize": box.size, "boxcenter": box.centre}
    return {name: getattr(mock, name) for name in rows} | geometry | {"f": mock.growth_rate, "check_catalogs": False}


def _pair(values: Any, name: str) -> tuple[float, float]:
    if np.shape(values) != (2,):
        raise InputError(f"{name} is {values!r}. Give two numbers.")
    for value in values:
        require_number(name, value)
    return float(values[0]), float(values[1])


def redshift_range(zrange: Any) -> tuple[float, float]:
    low, high = _pair(zrange, "the range of redshift")
    if not 0 <= low < high:
        raise InputError(f"the range of redshift is {low:g} to {high:g}. Give two rising values, from 0 up.")
    return low, high


def _footprint(mask: Path | None, ra_range: Any, dec_range: Any, comm: Comm) -> Footprint:
    if mask is None:
        longitudes = (0.0, 360.0) if ra_range is None else _pair(ra_range, "the range of RA")
        return SkyRectangle(longitudes, (-90.0, 90.0) if dec_range is None else _pair(dec_range, "the range of Dec"))
    if ra_range is not None or dec_range is not None:
        raise InputError("a mask and a range of RA or Dec both set the footprint. Give one of them.")
    with fail_together(comm):
        footprint = HealpixMask(mask)
    return footprint


def _shell_density(
    redshifts: np.ndarray, density: float | None, nz: Path | None, most: float, comm: Comm
) -> np.ndarray:
    if nz is not None and density is not None:
        raise InputError("a density and a table of n(z) are both given. Give one of them.")
    if nz is None:
        require_number("the density", most if density is None else density, above=0)
        values = np.full(len(redshifts), density or most)
    else:
        known, table = on_root(comm, lambda: read_function(nz, "z and n in (h/Mpc)^3"))
        values = np.interp(redshifts, known, table, left=0, right=0)
        if table.min() < 0 or not values.any():
            raise InputError(f"n(z) in {nz} is negative, or 0 over the whole range of redshift. Check both.")
    if values.max() > 1.01 * most:
        raise InputError(
            f"the survey needs {values.max():.3g} galaxies per (Mpc/h)^3, and the simulation has {most:.3g}. "
            "Lower the density, or keep more particles."
        )
    return values


def _images(
    selection: SelectionFunction, box: np.ndarray, observer: np.ndarray, reach: float, comm: Comm
) -> list[np.ndarray]:
    """Where, about the observer, the copies of the box that can reach into the survey have their lowest corners."""
    outline = selection.draw(0, 0, PROBES)
    low, high = outline.min(axis=0), outline.max(axis=0)
    if np.any(high - low > box):
        warn(comm, f"the survey spans {np.round(high - low)} Mpc/h, more than the box, so its structure repeats.")
    margin = reach + 0.1 * (high - low)
    first, last = (np.floor((end + observer) / box).astype(int) for end in (low - margin, high + margin))
    return [box * steps - observer for steps in product(*map(range, first, last + 1))]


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
    randoms_factor: float = 20,
    mpicomm: Comm | None = None,
) -> MockSurvey:
    """Collective. Move a simulation's points along the radial line of sight by their velocities, and observe them.

    density, nz: galaxies per (Mpc/h)^3, or a text table of z and that. By default every point is kept.
    mask, ra_range, dec_range: a HEALPix map of completeness, or ranges in degrees. By default, the whole sky.
    randoms_factor: randoms for each expected galaxy.

    The box repeats as far as needed. What is kept depends on the seed and the points' IDs, never on the ranks.
    """
    comm, box, place = comm_or_world(mpicomm), simulation.boxsize, triple(observer, "the observer", positive=False)
    require_count("the seed", seed, least=0)
    require_number("the number of randoms for each galaxy", randoms_factor, least=0)
    if simulation.velocities is None:
        raise InputError("redshift space needs velocities. Read the catalogue with velocities=True.")
    background, scale = Background(simulation.omega_m), 1 / (1 + simulation.redshift)
    distances, limits = Distances.flat(background), redshift_range(zrange)
    require_number("the highest redshift", limits[1], most=HIGHEST_REDSHIFT)
    nearest, farthest = distances.distance(np.array(limits))
    edges = np.linspace(nearest, farthest, SHELLS + 1)
    available = comm.allreduce(len(simulation.ids)) / box.prod()
    redshifts = distances.redshift((edges[1:] + edges[:-1]) / 2)
    shells = _shell_density(redshifts, density, None if nz is None else Path(nz), available, comm)
    footprint = _footprint(None if mask is None else Path(mask), ra_range, dec_range, comm)
    selection = SelectionFunction(footprint, edges, shells, 1 / (1 + FKP_POWER * shells))

    moves = simulation.velocities * background.redshift_shift_per_velocity(scale)
    reach = max(comm.allgather(float(np.abs(moves).max(initial=0)))) * 3**0.5
    in_box, kept = wrap(simulation.positions, box), []
    for corner in _images(selection, box, place, reach, comm):
        real = in_box + corner
        sight = direction_of(real)
        observed = real + np.einsum("ij,ij->i", moves, sight)[:, None] * sight
        chance = selection.density_at(observed) / available
        copy = np.rint((corner + place) / box).astype(int).tolist()
        seen = seeded.uniform(seed, f"observed in copy {copy}", simulation.ids) < chance
        kept.append((observed[seen], real[seen], simulation.ids[seen]))
    observed, real, ids = (np.concatenate(column) for column in zip(*kept, strict=True))
    if not comm.allreduce(len(ids)):
        raise InputError("no galaxy falls in the survey. Widen it, or raise its density.")
    randoms = selection.draw(seed, *even_share(round(randoms_factor * selection.expected_count), comm))
    return MockSurvey(
        data_positions=observed,
        data_weights=selection.weight_at(observed),
        randoms_positions=randoms,
        randoms_weights=selection.weight_at(randoms),
        real_positions=real,
        ids=ids,
        observer=place,
        growth_rate=background.growth_rate(scale),
        _selection=selection,
    )
