"""The catalogues of one run: opened, checked row by row, and compared with each other."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.parallel.collective import Comm
from mak_mpi.parallel.report import log, warn
from mak_mpi.survey.catalogs.file import CatalogSummary, SkyCatalog, SkyReadOptions, SkyRows
from mak_mpi.survey.geometry import Bounds
from mak_mpi.survey.selection.census import Census


@dataclass
class CatalogSet:
    """Catalogues of one kind, with their summaries and the total census of all."""

    catalogues: list[SkyCatalog]
    summaries: list[CatalogSummary]
    census: Census

    @classmethod
    def scanned(cls, catalogues: Sequence[SkyCatalog], kind: str, comm: Comm) -> "CatalogSet":
        """Collective. Says how each file is understood."""
        census, summaries = Census(), []
        for catalogue in catalogues:
            log(comm, f"{kind} {catalogue.label}: {catalogue.table.format}; {catalogue.coordinates.description}")
            log(comm, f"  weights: {catalogue.weights.description}")
            if unused := catalogue.weights.unused:
                warn(comm, f"{catalogue.label} has {', '.join(unused)}, which are not used. Name them with --weights.")
            summaries.append(catalogue.scan(census))
            log(comm, f"  {summaries[-1].kept} of its {summaries[-1].rows} rows are used")
        total = census.total(comm)
        if not total.count:
            raise InputError(f"none of the {kind} has a weight above 0. Check --weights.")
        return cls(list(catalogues), summaries, total)

    @property
    def kept(self) -> int:
        return sum(summary.kept for summary in self.summaries)

    def chunks(self) -> Iterator[SkyRows]:
        for catalogue in self.catalogues:
            yield from catalogue.chunks()

    def records(self, outputs: Sequence[str]) -> list[dict[str, Any]]:
        return [
            {
                "input": catalogue.label,
                "output": output,
                "format": catalogue.table.format,
                "coordinates": catalogue.coordinates.description,
                "weights": catalogue.weights.description,
                "rows": summary.rows,
                "rows_used": summary.kept,
            }
            for catalogue, summary, output in zip(self.catalogues, self.summaries, outputs, strict=True)
        ]


def open_catalogs(paths: Sequence[Path], reading: SkyReadOptions, frame: str | None, comm: Comm) -> list[SkyCatalog]:
    """Collective. All give their positions in `frame`, or else in that of the first."""
    catalogues = [SkyCatalog(path, reading, comm) for path in paths]
    for catalogue in catalogues:
        catalogue.frame = frame or catalogues[0].frame
    return catalogues


def common_bounds(*kinds: CatalogSet) -> Bounds:
    lows, highs = zip(*(summary.bounds for files in kinds for summary in files.summaries), strict=True)
    return np.min(lows, axis=0), np.max(highs, axis=0)
