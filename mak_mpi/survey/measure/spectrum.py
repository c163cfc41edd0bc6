"""A sample's spectrum: its galaxies are matched with its randoms, and then both are painted and measured."""

from collections.abc import Iterator

import numpy as np

from mak_mpi.parallel.collective import Comm
from mak_mpi.survey.catalogs.matching import match_catalogs, print_regions, with_region_factors
from mak_mpi.survey.catalogs.outliers import without_outliers
from mak_mpi.survey.catalogs.sets import CatalogSet
from mak_mpi.survey.geometry import Bounds, SurveyBoxOptions
from mak_mpi.survey.measure.request import SampleRequest
from mak_mpi.survey.measure.sample import Sample, read_sample
from mak_mpi.survey.selection.mismatch import refuse_or_warn
from mak_mpi.survey.selection.places import Places
from mak_mpi.survey.selection.regions import RatioRule
from mak_mpi.survey.spectra.points import PointBatch, PointSet, SurveyPoints


def _measured_points(catalogs: CatalogSet, limits: Bounds | None = None) -> PointSet:
    """The rows that have a weight, which lie within the `limits`."""

    def batches() -> Iterator[PointBatch]:
        for rows in catalogs.batches():
            has_weight = slice(None) if rows.weights.all() else rows.weights > 0
            yield PointBatch(rows.positions[has_weight], rows.weights[has_weight])

    bounds = catalogs.counted_bounds
    if limits is not None:
        bounds = (np.clip(bounds[0], *limits), np.clip(bounds[1], *limits))
    return PointSet(batches, catalogs.kept, bounds)


def _matched_points(
    sample: Sample, request: SampleRequest, box_options: SurveyBoxOptions, places: Places, comm: Comm
) -> SurveyPoints:
    """Collective. For a sample whose galaxies and randoms have yet to be compared."""
    unshifted = None if sample.shifted_randoms is None else without_outliers(sample.randoms, comm)
    rule = RatioRule.of(request.one_ratio, request.is_masked)
    before = None if unshifted is None else unshifted.census
    matched = match_catalogs(
        sample.galaxies, sample.subtracted, rule, places, box_options, comm, unshifted_randoms=before
    )
    print_regions(matched.regions, places, comm)
    refuse_or_warn(matched.mismatches, request.force, comm)

    galaxies = _measured_points(matched.galaxies, matched.bounds)
    subtracted = _measured_points(matched.randoms, matched.bounds)
    if unshifted is None:
        return SurveyPoints(galaxies, subtracted)
    return SurveyPoints(galaxies, _measured_points(with_region_factors(unshifted, matched.regions)), subtracted)


def sample_points(request: SampleRequest, box_options: SurveyBoxOptions, comm: Comm) -> SurveyPoints:
    """Collective. Read and check."""
    sample = read_sample(request, comm)
    places = Places(sample.galaxies.frame, request.galaxy_options.distances)
    if sample.regions is None:
        return _matched_points(sample, request, box_options, places, comm)
    print_regions(sample.regions, places, comm)
    return SurveyPoints(
        galaxies=_measured_points(sample.galaxies),
        randoms=_measured_points(with_region_factors(sample.randoms, sample.regions)),
        shifted_randoms=_measured_points(with_region_factors(sample.subtracted, sample.regions)),
    )
