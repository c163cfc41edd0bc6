"""Making galaxies and randoms describe one selection, as far as weights can, and finding what is still amiss.

Strays and outliers lose their weight, and the randoms of each region are scaled to one ratio to the galaxies.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.parallel.report import log
from mak_mpi.points.sky import SQUARE_DEGREES_PER_STERADIAN
from mak_mpi.survey.catalogs.outliers import survey_extent, without_outliers
from mak_mpi.survey.catalogs.sets import CatalogSet
from mak_mpi.survey.geometry import Bounds, SurveyBoxOptions
from mak_mpi.survey.selection.census import COUNT, Census
from mak_mpi.survey.selection.coverage import Coverage, find_coverage, trimmed
from mak_mpi.survey.selection.mismatch import Mismatch, region_mismatches, stray_mismatches, wild_weight_mismatch
from mak_mpi.survey.selection.places import Places
from mak_mpi.survey.selection.regions import RatioRule, Regions, find_regions

MOST_REGIONS_SHOWN = 12


@dataclass(frozen=True)
class MatchedCatalogs:
    """The sets give the corrected weights. The randoms' census is from before each region was scaled.

    Attributes
    ----------
    bounds
        What the box must hold: all rows, or all but the far outliers.
    mismatches
        For the caller to refuse, or to warn of.
    """

    galaxies: CatalogSet
    unscaled_randoms: CatalogSet
    regions: Regions
    bounds: Bounds
    mismatches: list[Mismatch]

    @cached_property
    def randoms(self) -> CatalogSet:
        return with_region_factors(self.unscaled_randoms, self.regions)

    @property
    def is_corrected(self) -> bool:
        return bool(self.galaxies.factors or self.randoms.factors)


def with_region_factors(randoms: CatalogSet, regions: Regions) -> CatalogSet:
    if len(regions) == 1:
        return randoms
    factors = regions.factors
    return randoms.weighted(lambda positions: factors[regions.numbers_at(positions)])


def _within(coverage: Coverage, catalogs: CatalogSet, kind: str, found: list[Mismatch], comm: Comm) -> CatalogSet:
    if not coverage.leaves_out_some(catalogs.census):
        return catalogs
    counted = catalogs.weighted(coverage.holds).recounted(comm)
    if not counted.census.count:
        findings = " ".join(mismatch.message for mismatch in found)
        raise InputError(findings or "the galaxies and the randoms do not overlap. Check that both are of one sample.")
    left_out = catalogs.census.count - counted.census.count
    log(comm, f"{kind} that lie beyond the randoms' edge or on it, and so count for nothing: {left_out}")
    return counted


def _heaviest_row(catalogs: CatalogSet, comm: Comm) -> str:
    """Collective. How a message names it."""
    found = []
    for catalog in catalogs.catalogs:
        for batch in map(catalogs.corrected, catalog.batches()):
            found += [(int(row), catalog.label) for row in batch.rows[batch.weights == catalogs.census.heaviest][:1]]
    row, label = min(each for share in comm.allgather(found) for each in share)
    return f"row {row} (counted from 0) of {label}"


def region_entries(regions: Regions, places: Places) -> list[dict[str, object]]:
    """What a run prints and records of each region."""
    counts = regions.counts
    return [
        {
            "around": places.on_sky(regions.directions[number]),
            "square_degrees": round(counts.size[number] * SQUARE_DEGREES_PER_STERADIAN),
            "galaxies": round(counts.galaxies[COUNT][number]),
            "randoms": round(counts.randoms[COUNT][number]),
            "ratio": float(f"{counts.ratio[number]:.6g}"),
            "randoms_factor": float(factor),
        }
        for number, factor in enumerate(regions.factors)
    ]


def print_regions(regions: Regions, places: Places, comm: Comm) -> None:
    if len(regions) > 1:
        log(comm, f"{len(regions)} regions of the sky do not touch, and each has its own ratio of galaxies to randoms")
    for entry in region_entries(regions, places)[:MOST_REGIONS_SHOWN]:
        line = (
            "region around {around}: about {square_degrees} square degrees, {galaxies} galaxies, {randoms} randoms, "
            "weighted ratio {ratio:.4g}"
        )
        log(comm, line.format(**entry))
    if len(regions) > MOST_REGIONS_SHOWN:
        log(comm, f"and {len(regions) - MOST_REGIONS_SHOWN} smaller regions")


def match_catalogs(
    galaxies: CatalogSet,
    randoms: CatalogSet,
    rule: RatioRule,
    places: Places,
    box: SurveyBoxOptions,
    comm: Comm,
    *,
    is_masked: bool = False,
    unshifted_randoms: Census | None = None,
) -> MatchedCatalogs:
    """Collective. If a mask has cut the galaxies already, it knows the edge better than the randoms do.

    After a reconstruction, both sets are the shifted ones, and the unshifted randoms tell which regions touch.
    """
    randoms = without_outliers(randoms, comm)
    coverage = on_root(comm, lambda: find_coverage(galaxies.census, randoms.census, unshifted_randoms))
    found = []
    if not is_masked:
        found = stray_mismatches(galaxies.census, randoms.census, coverage, places)
    if not is_masked and coverage.leaves_out_some(galaxies.census):
        coverage = on_root(comm, partial(trimmed, coverage, galaxies.census))
        galaxies = _within(coverage, galaxies, "galaxies", found, comm)
        randoms = _within(coverage, randoms, "randoms", found, comm)
    extent = survey_extent(galaxies, randoms, box, places, comm)

    censuses = (galaxies.census, randoms.census)
    regions = on_root(comm, lambda: find_regions(*censuses, coverage, rule))
    found += extent.mismatches
    for kind, catalogs in (("galaxies", galaxies), ("randoms", randoms)):
        found += wild_weight_mismatch(catalogs.census, kind, partial(_heaviest_row, catalogs, comm))
    found += on_root(comm, lambda: region_mismatches(*censuses, coverage, regions, places))
    if np.any(regions.counts.galaxies[COUNT][regions.is_bare]):
        galaxies = galaxies.weighted(lambda positions: ~regions.is_bare[regions.numbers_at(positions)]).recounted(comm)
    return MatchedCatalogs(galaxies, randoms, regions, extent.bounds, found)
