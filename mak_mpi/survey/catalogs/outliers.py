"""Rows that lie far from the rest. They would stretch the box, so they are named and left outside it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mak_mpi.parallel.collective import Comm
from mak_mpi.points.sky import direction_of, distance_of
from mak_mpi.survey.catalogs.sets import CatalogSet
from mak_mpi.survey.geometry import Bounds, SurveyBoxOptions, joined_bounds, padded_size
from mak_mpi.survey.selection.coverage import OUTLIER_GAP, reach_without_outliers
from mak_mpi.survey.selection.mismatch import Mismatch
from mak_mpi.survey.selection.pixels import LAYER_EDGES
from mak_mpi.survey.selection.places import Places

# By how much rows that do not count may swell the box's volume: before they are left out, and before a refusal.
TOLERATED_STRETCH = 2.0
GRAVE_STRETCH = 10.0


@dataclass(frozen=True)
class Extent:
    """The `bounds` that the box must hold, and what there is to say of the rows beyond them."""

    bounds: Bounds
    mismatches: list[Mismatch]


class _FarRow(NamedTuple):
    remoteness: float
    row: int
    label: str
    position: list[float]


def without_outliers(catalogs: CatalogSet, comm: Comm) -> CatalogSet:
    """Collective. The same, but a few points that lie far beyond all others in distance count for nothing."""
    reach = reach_without_outliers(catalogs.census)
    if reach >= LAYER_EDGES[catalogs.census.layers().stop]:
        return catalogs
    return catalogs.weighted(lambda positions: distance_of(positions) <= reach).recounted(comm)


def _stretch(inner: Bounds, outer: Bounds) -> float:
    return float(padded_size(outer).prod() / max(padded_size(inner).prod(), 1))


def _far_rows(sets: list[CatalogSet], core: Bounds, reach: float, comm: Comm) -> tuple[int, _FarRow | None]:
    """Collective. How many rows lie outside the box around the `core`, or far beyond its `reach`; and the worst."""
    low, high = core
    half_sides = np.maximum(padded_size(core) / 2, 1)
    count = 0
    found = []
    for catalog in (catalog for catalogs in sets for catalog in catalogs.catalogs):
        for batch in catalog.batches():
            from_centre = np.abs(batch.positions - (low + high) / 2) / half_sides
            remoteness = np.maximum(from_centre.max(axis=1), distance_of(batch.positions) / (OUTLIER_GAP * reach))
            count += int(np.count_nonzero(remoteness > 1))
            if np.any(remoteness > 1):
                worst = int(np.argmax(remoteness))
                position = batch.positions[worst].tolist()
                found.append(_FarRow(float(remoteness[worst]), int(batch.rows[worst]), catalog.label, position))
    worst_of_ranks = [row for row in comm.allgather(max(found, default=None)) if row is not None]
    return comm.allreduce(count), max(worst_of_ranks, default=None)


def _message(count: int, worst: _FarRow, stretch: float, reach: float, places: Places) -> str:
    position = np.array([worst.position])
    distance = float(distance_of(position)[0])
    others = f", like {count - 1} more" if count > 1 else ""
    remedy = "Correct or remove such rows"
    if distance > reach:
        remedy += f", or cut them with {places.cut(0, reach)}"
    return (
        f"row {worst.row} (counted from 0) of {worst.label} lies far outside the survey{others}: at "
        f"{places.at_distance(distance)}, {places.on_sky(direction_of(position)[0])}. To hold it, the box would have "
        f"to be {stretch:.3g} times as large. Such rows count for nothing, and outside the box they are not shifted. "
        f"{remedy}."
    )


def survey_extent(
    galaxies: CatalogSet, randoms: CatalogSet, box: SurveyBoxOptions, places: Places, comm: Comm
) -> Extent:
    """Collective. Strays and outliers must have been given no weight already.

    If the user has set the `box`'s size, no row can stretch it, and so none is a reason to refuse.
    """
    everything = joined_bounds([galaxies.bounds, randoms.bounds])
    reach = max(reach_without_outliers(catalogs.census) for catalogs in (galaxies, randoms))
    is_beyond_reach = np.abs(everything).max() > 1.01 * reach
    if not is_beyond_reach and _stretch(randoms.counted_bounds, everything) <= TOLERATED_STRETCH:
        return Extent(everything, [])

    core = joined_bounds([catalogs.recounted(comm).counted_bounds for catalogs in (galaxies, randoms)])
    stretch = _stretch(core, everything)
    count, worst = _far_rows([galaxies, randoms], core, reach, comm)
    if worst is None or (stretch <= TOLERATED_STRETCH and np.linalg.norm(worst.position) < OUTLIER_GAP * reach):
        return Extent(everything, [])
    is_grave = stretch > GRAVE_STRETCH and box.boxsize is None
    return Extent(core, [Mismatch(_message(count, worst, stretch, reach, places), is_grave)])
