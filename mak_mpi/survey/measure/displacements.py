"""Where the galaxies were before a reconstruction, as its file of displacements says."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mak_mpi.cosmology.distances import Distances
from mak_mpi.errors import InputError
from mak_mpi.io.outputs.checksums import require_intact
from mak_mpi.io.outputs.reading import open_stored
from mak_mpi.parallel.collective import Comm, fail_together, offset_and_total, reduce_number
from mak_mpi.points.sky import distance_of, rotated
from mak_mpi.survey.catalogs.file import SkyCatalog
from mak_mpi.survey.measure.rows import RowChoice
from mak_mpi.survey.measure.runs import Origin

STORED_ROUNDING = 0.5  # Mpc/h, the rms by which a catalogue's columns may have rounded the shifted positions
EXACT = 1e-9  # the share of a distance that only double precision's rounding changes


class _Galaxies(NamedTuple):
    """A batch's positions in a catalogue, and those that the run gives the same rows before and after."""

    in_catalog: np.ndarray
    before: np.ndarray
    after: np.ndarray


def _beside_displacements(catalog: SkyCatalog, origin: Origin, comm: Comm) -> Iterator[_Galaxies]:
    """Collective. The catalogue must have as many rows as the run used."""
    run, entry = origin
    start = sum(earlier.rows_used for earlier in run.galaxies[: entry.number])
    for rows in catalog.batches():
        offset, total = offset_and_total(len(rows.positions), comm)
        own = slice(start + offset, start + offset + len(rows.positions))
        start += total
        with fail_together(comm), open_stored(run.displacements, "survey displacements") as file:
            group = file.get(run.displacements_group)
            if group is None or len(group["position"]) != sum(each.rows_used for each in run.galaxies):
                raise InputError(f"{run.displacements} is of another run than the record beside it. Run survey again.")
            before = group["position"][own]
            after = before - group["shift"][own]
            frame = file.attrs["frame"]
        yield _Galaxies(rows.positions, rotated(before, frame, catalog.frame), rotated(after, frame, catalog.frame))


def original_positions(shifted: SkyCatalog, origin: Origin, comm: Comm) -> list[np.ndarray]:
    """Collective. For each of this rank's batches of shifted galaxies, which must lie where the run put them."""
    run, entry = origin
    require_intact(run.displacements, comm)
    positions = []
    squared_gaps = 0.0
    for galaxies in _beside_displacements(shifted, origin, comm):
        positions.append(galaxies.before)
        squared_gaps += np.sum((galaxies.in_catalog - galaxies.after) ** 2)
    rms_gap = np.sqrt(reduce_number(comm, squared_gaps) / entry.rows_used)
    if rms_gap > STORED_ROUNDING:
        raise InputError(
            f"the galaxies of {shifted.path} lie {rms_gap:.3g} Mpc/h from where {run.displacements} puts them. "
            "Read them with the run's own cosmology and columns. If they have changed, or are of another run, "
            "run survey again."
        )
    return positions


def rows_that_were_in_range(
    shifted: SkyCatalog, origin: Origin, zrange: tuple[float, float], distances: Distances, comm: Comm
) -> RowChoice:
    """Collective. The shifted galaxies whose original redshift is in the range, ends included."""
    nearest, farthest = distances.distance(np.array(zrange)) * (1 - EXACT, 1 + EXACT)
    original_distances = map(distance_of, original_positions(shifted, origin, comm))
    return [(nearest <= before) & (before <= farthest) for before in original_distances]


def is_where_the_run_found_it(original: SkyCatalog, origin: Origin, comm: Comm) -> bool:
    """Collective. Whether every one of these unshifted galaxies is."""
    moved = 0
    for galaxies in _beside_displacements(original, origin, comm):
        gaps = distance_of(galaxies.in_catalog - galaxies.before)
        moved += np.count_nonzero(gaps > EXACT * distance_of(galaxies.before))
    return not comm.allreduce(moved)
