"""Several catalogues of one kind, such as all the files of randoms, opened together and checked row by row."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.parallel.collective import Comm
from mak_mpi.parallel.report import log, warn
from mak_mpi.survey.catalogs.file import CatalogSummary, SkyCatalog, SkyRows
from mak_mpi.survey.catalogs.opening import SkyReadOptions, find_layouts
from mak_mpi.survey.geometry import Bounds, bounds_of, joined_bounds
from mak_mpi.survey.selection.census import Census

WeightFactor = Callable[[np.ndarray], np.ndarray]  # of positions


@dataclass(frozen=True)
class CatalogSet:
    """The catalogues, a summary of each, and the total census of all.

    Attributes
    ----------
    factors
        What `batches` multiplies the files' weights by. The census includes them once it has been `recounted`.
    """

    catalogs: list[SkyCatalog]
    summaries: list[CatalogSummary]
    census: Census
    factors: tuple[WeightFactor, ...] = ()
    _recounted_bounds: Bounds | None = None

    @property
    def kept(self) -> int:
        """The number of rows in the range of redshift."""
        return sum(summary.kept for summary in self.summaries)

    @property
    def frame(self) -> str:
        return self.catalogs[0].frame

    @property
    def bounds(self) -> Bounds:
        return joined_bounds([summary.bounds for summary in self.summaries])

    @property
    def counted_bounds(self) -> Bounds:
        """Once the set has been `recounted`, these leave out the rows that weigh nothing."""
        return self._recounted_bounds or self.bounds

    @property
    def warnings(self) -> list[str]:
        """The doubts about columns and weights, which `scan_catalogs` has shown already."""
        return [message for catalog in self.catalogs for message in catalog.warnings]

    def with_summaries(self) -> Iterator[tuple[SkyCatalog, CatalogSummary]]:
        return zip(self.catalogs, self.summaries, strict=True)

    def given_batches(self) -> Iterator[SkyRows]:
        """Collective. The rows of all the files in their order, in as many batches on every rank."""
        for catalog in self.catalogs:
            yield from catalog.batches()

    def batches(self) -> Iterator[SkyRows]:
        """Collective. The same, `corrected`."""
        return map(self.corrected, self.given_batches())

    def corrected(self, batch: SkyRows) -> SkyRows:
        """A given batch, with the factors in its weights."""
        weights = batch.weights
        for factor in self.factors:
            weights = weights * factor(batch.positions)
        return replace(batch, weights=weights)

    def weighted(self, factor: WeightFactor) -> "CatalogSet":
        return replace(self, factors=(*self.factors, factor))

    def recounted(self, comm: Comm) -> "CatalogSet":
        """Collective. The same after another pass through the files, for the census and the counted bounds."""
        census = Census()
        corners = []
        for batch in self.batches():
            census.add(batch.positions, batch.weights)
            counted = batch.positions[batch.weights > 0]
            if len(counted):
                corners += [counted.min(axis=0), counted.max(axis=0)]
        bounds = bounds_of([np.reshape(corners, (-1, 3))], comm)
        return replace(self, census=census.total(comm), _recounted_bounds=bounds)


def open_together(files: Sequence[tuple[Path, SkyReadOptions]], frame: str | None, comm: Comm) -> list[SkyCatalog]:
    """Collective. All give their positions in `frame`, or else in that of the first."""
    layouts = find_layouts(files, comm)
    catalogs = [SkyCatalog(*file, comm, layout) for file, layout in zip(files, layouts, strict=True)]
    for catalog in catalogs:
        catalog.frame = frame or catalogs[0].frame
    return catalogs


def open_catalogs(paths: Sequence[Path], options: SkyReadOptions, frame: str | None, comm: Comm) -> list[SkyCatalog]:
    """Collective. `open_together`, for files that are read alike."""
    return open_together([(path, options) for path in paths], frame, comm)


def open_survey(
    galaxy_files: Sequence[Path],
    galaxy_options: SkyReadOptions,
    random_files: Sequence[Path],
    random_options: SkyReadOptions,
    comm: Comm,
    frame: str | None = None,
) -> tuple[list[SkyCatalog], list[SkyCatalog]]:
    """Collective. The galaxies and the randoms, in this frame or else in that of the first file."""
    files = [(path, galaxy_options) for path in galaxy_files] + [(path, random_options) for path in random_files]
    catalogs = open_together(files, frame, comm)
    return catalogs[: len(galaxy_files)], catalogs[len(galaxy_files) :]


def scan_catalogs(catalogs: Sequence[SkyCatalog], kind: str, comm: Comm) -> CatalogSet:
    """Collective. Check every row, and say how each file is understood. `kind` names the points in messages."""
    census = Census()
    summaries = []
    for catalog in catalogs:
        log(comm, f"{kind} {catalog.label}: {catalog.table.format}; {catalog.coordinates.description}")
        log(comm, f"  weights: {catalog.weights.description}")
        summary = catalog.scan(census)
        for message in catalog.warnings:
            warn(comm, message)
        log(comm, f"  {summary.kept} of its {summary.rows} rows are used")
        summaries.append(summary)
    total = census.total(comm)
    if not total.count:
        raise InputError(f"none of the {kind} has a weight above 0. Check --weights.")
    return CatalogSet(list(catalogs), summaries, total)
