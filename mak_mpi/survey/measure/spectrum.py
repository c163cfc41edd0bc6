"""A sample's spectrum: its galaxies are compared with its randoms, and then both are painted and measured."""

from collections.abc import Iterator

from mak_mpi.mesh.spectra import PowerSpectrum
from mak_mpi.parallel.collective import Comm
from mak_mpi.survey.catalogs.sets import CatalogSet
from mak_mpi.survey.geometry import SurveyBoxOptions
from mak_mpi.survey.measure.request import SampleRequest
from mak_mpi.survey.measure.sample import read_sample
from mak_mpi.survey.selection.mismatch import mismatches, refuse_or_warn
from mak_mpi.survey.spectra.box import BinOptions
from mak_mpi.survey.spectra.fkp import survey_spectrum
from mak_mpi.survey.spectra.points import PointBatch, PointSet, SurveyPoints


def _measured_points(catalogs: CatalogSet) -> PointSet:
    """Every row that is painted, for the field or for the normalisation, comes through here."""

    def batches() -> Iterator[PointBatch]:
        for rows in catalogs.batches():
            yield PointBatch(rows.positions, rows.weights)

    return PointSet(batches, catalogs.kept, catalogs.bounds)


def measure_sample(
    request: SampleRequest, box_options: SurveyBoxOptions, bins: BinOptions, fft: str, comm: Comm
) -> PowerSpectrum:
    """Collective. Read, check and measure."""
    sample = read_sample(request, comm)
    refuse_or_warn(mismatches(sample.galaxies.census, sample.subtracted.census), request.force, comm)
    points = SurveyPoints(
        galaxies=_measured_points(sample.galaxies),
        randoms=_measured_points(sample.randoms),
        shifted_randoms=None if sample.shifted_randoms is None else _measured_points(sample.shifted_randoms),
    )
    return survey_spectrum(points, box_options, bins, comm, fft=fft)
