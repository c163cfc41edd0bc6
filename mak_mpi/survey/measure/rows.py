"""Catalogues as points, and catalogues of which only some rows count."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from mak_mpi.cosmology.distances import Distances
from mak_mpi.errors import InputError
from mak_mpi.parallel.collective import Comm
from mak_mpi.survey.catalogs.file import CatalogSummary, SkyCatalog, SkyRows
from mak_mpi.survey.catalogs.opening import SkyReadOptions
from mak_mpi.survey.catalogs.sets import CatalogSet, scan_catalogs
from mak_mpi.survey.spectra.points import PointBatch, PointSet

RowChoice = list[np.ndarray]  # for each of this rank's batches of a catalogue, which of its rows count


def shifted_reading(options: SkyReadOptions) -> SkyReadOptions:
    """A shifted row is not cut by its new redshift, which may even lie beyond the ends of a table of distances."""
    distances = copy(options.distances)
    distances.redshift_range = (0.0, np.inf)
    return replace(options, distances=distances, zrange=None)


def points_of_file(catalog: SkyCatalog, summary: CatalogSummary) -> PointSet:
    def batches() -> Iterator[PointBatch]:
        return (PointBatch(rows.positions, rows.weights) for rows in catalog.batches())

    return PointSet(batches, summary.kept, summary.bounds)


def points_of_files(catalogs: CatalogSet) -> PointSet:
    def batches() -> Iterator[PointBatch]:
        return (PointBatch(rows.positions, rows.weights) for rows in catalogs.batches())

    return PointSet(batches, catalogs.kept, catalogs.bounds)


def rows_in_range(catalog: SkyCatalog, zrange: tuple[float, float], distances: Distances) -> RowChoice:
    """Collective. The rows that --zrange would keep."""
    nearest, farthest = zrange
    redshifts = (catalog.coordinates.redshifts(rows.plain, distances) for rows in catalog.batches())
    return [(nearest <= z) & (z <= farthest) for z in redshifts]


def both(first: list[RowChoice] | None, second: list[RowChoice] | None) -> list[RowChoice] | None:
    """For each file, the rows that both choose. None chooses all."""
    if first is None or second is None:
        return first or second
    return [list(map(np.logical_and, *of_file)) for of_file in zip(first, second, strict=True)]


def chosen_count(choice: RowChoice, comm: Comm) -> int:
    """Collective. On all ranks."""
    return comm.allreduce(sum(int(is_chosen.sum()) for is_chosen in choice))


class _ChosenRows(SkyCatalog):
    """An open catalogue that gives only some of its rows."""

    def __init__(self, whole: SkyCatalog, choice: RowChoice) -> None:
        vars(self).update(vars(whole))  # opening it again might choose other columns or weights
        self.warnings = []  # the whole catalogue's have been shown
        self._choice = choice

    def batches(self) -> Iterator[SkyRows]:
        for rows, is_chosen in zip(super().batches(), self._choice, strict=True):
            keep = rows.keep.copy()
            keep[rows.keep] = is_chosen
            yield replace(
                rows,
                positions=rows.positions[is_chosen],
                weights=rows.weights[is_chosen],
                rows=rows.rows[is_chosen],
                plain=rows.plain[is_chosen],
                keep=keep,
            )


def only_chosen(catalogs: CatalogSet, choices: Sequence[RowChoice], kind: str, comm: Comm) -> CatalogSet:
    """Collective. The chosen rows, with a census of their own. Files that have none are left out."""
    pairs = zip(catalogs.catalogs, choices, strict=True)
    chosen = [_ChosenRows(catalog, choice) for catalog, choice in pairs if chosen_count(choice, comm)]
    if not chosen:
        raise InputError(f"none of the {kind} had a redshift within --zrange. Choose a range that the survey covers.")
    return scan_catalogs(chosen, f"to measure, {kind}", comm)
