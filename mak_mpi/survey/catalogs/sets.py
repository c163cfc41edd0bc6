"""Several catalogues of one kind, such as all the files of randoms, opened together and checked row by row."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from mak_mpi.errors import InputError
from mak_mpi.parallel.collective import Comm
from mak_mpi.parallel.report import log, warn
from mak_mpi.survey.catalogs.file import CatalogSummary, SkyCatalog, SkyReadOptions, SkyRows
from mak_mpi.survey.geometry import Bounds, joined_bounds
from mak_mpi.survey.selection.census import Census


@dataclass(frozen=True)
class CatalogSet:
    """The catalogues, a summary of each, and the total census of all."""

    catalogs: list[SkyCatalog]
    summaries: list[CatalogSummary]
    census: Census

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
    def warnings(self) -> list[str]:
        """The doubts about columns and weights, which `scan_catalogs` has shown already."""
        return [message for catalog in self.catalogs for message in catalog.warnings]

    def with_summaries(self) -> Iterator[tuple[SkyCatalog, CatalogSummary]]:
        return zip(self.catalogs, self.summaries, strict=True)

    def batches(self) -> Iterator[SkyRows]:
        """Collective. The rows of all the files in their order, in as many batches on every rank."""
        for catalog in self.catalogs:
            yield from catalog.batches()


def open_catalogs(paths: Sequence[Path], options: SkyReadOptions, frame: str | None, comm: Comm) -> list[SkyCatalog]:
    """Collective. All give their positions in `frame`, or else in that of the first."""
    catalogs = [SkyCatalog(path, options, comm) for path in paths]
    for catalog in catalogs:
        catalog.frame = frame or catalogs[0].frame
    return catalogs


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
