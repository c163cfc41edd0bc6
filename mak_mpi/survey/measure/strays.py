"""Comparing a reconstruction's galaxies with its randoms where both were before the shifts, as the run itself did.

Shifts blur the survey's edges, so that strays could no longer be told from the rest.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mak_mpi.parallel.collective import Comm
from mak_mpi.survey.catalogs.file import SkyCatalog, SkyRows
from mak_mpi.survey.catalogs.matching import match_catalogs
from mak_mpi.survey.catalogs.sets import CatalogSet
from mak_mpi.survey.geometry import SurveyBoxOptions, joined_bounds
from mak_mpi.survey.measure.displacements import original_positions
from mak_mpi.survey.measure.request import SampleRequest
from mak_mpi.survey.measure.rows import RowChoice
from mak_mpi.survey.measure.runs import Origin
from mak_mpi.survey.selection.mismatch import Mismatch
from mak_mpi.survey.selection.places import Places
from mak_mpi.survey.selection.regions import RatioRule, Regions


@dataclass(frozen=True)
class CountedRows:
    """For each file, the rows that count; or None if all rows of all files do."""

    galaxies: list[RowChoice] | None
    randoms: list[RowChoice] | None
    regions: Regions
    mismatches: list[Mismatch]


class _Unshifted(SkyCatalog):
    """An open catalogue of shifted galaxies, which gives them back at their original positions."""

    def __init__(self, shifted: SkyCatalog, positions: list[np.ndarray]) -> None:
        vars(self).update(vars(shifted))
        self._positions = positions

    def batches(self) -> Iterator[SkyRows]:
        for rows, positions in zip(super().batches(), self._positions, strict=True):
            yield replace(rows, positions=positions)


def _choices(catalogs: CatalogSet, has_outliers: bool) -> list[RowChoice] | None:
    if not catalogs.factors and not has_outliers:
        return None
    return [[catalogs.corrected(rows).weights > 0 for rows in catalog.batches()] for catalog in catalogs.catalogs]


def counted_rows(
    galaxies: CatalogSet, origins: Sequence[Origin], originals: CatalogSet, request: SampleRequest, comm: Comm
) -> CountedRows:
    """Collective. For shifted `galaxies` that have their displacements beside them, and the unshifted randoms."""
    pairs = zip(galaxies.catalogs, origins, strict=True)
    catalogs: list[SkyCatalog] = [_Unshifted(each, original_positions(each, origin, comm)) for each, origin in pairs]
    unshifted = replace(galaxies, catalogs=catalogs).recounted(comm)
    rule = RatioRule.of(request.one_ratio, request.is_masked)
    places = Places(galaxies.frame, request.galaxy_options.distances)
    matched = match_catalogs(unshifted, originals, rule, places, SurveyBoxOptions(), comm)
    found = matched.mismatches
    if all(origin.run.was_forced for origin in origins):
        found = [replace(mismatch, is_grave=False) for mismatch in found]
    has_outliers = not np.array_equal(matched.bounds, joined_bounds([galaxies.bounds, originals.bounds]))
    galaxy_rows = _choices(matched.galaxies, has_outliers)
    return CountedRows(galaxy_rows, _choices(matched.unscaled_randoms, has_outliers), matched.regions, found)
