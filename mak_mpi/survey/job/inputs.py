"""The job's first step: open the galaxies and the randoms, check every row, and match the two selections."""

from dataclasses import dataclass, replace

from mak_mpi.io.outputs.folder import OutputFolder
from mak_mpi.parallel.collective import Comm
from mak_mpi.survey.catalogs.matching import MatchedCatalogs, match_catalogs, print_regions
from mak_mpi.survey.catalogs.sets import open_survey, scan_catalogs
from mak_mpi.survey.job.masked import draw_randoms
from mak_mpi.survey.job.request import SurveyRequest
from mak_mpi.survey.recon.sizing import SurveySize
from mak_mpi.survey.selection.extent import size_mismatch
from mak_mpi.survey.selection.mismatch import Mismatch, refuse_grave, refuse_or_warn
from mak_mpi.survey.selection.places import Places
from mak_mpi.survey.selection.regions import RatioRule


@dataclass(frozen=True)
class SurveyInputs(MatchedCatalogs):
    """Checked catalogues. Their mismatches are all that the user has been warned of."""

    @property
    def kept(self) -> int:
        return self.galaxies.kept + self.randoms.kept

    @property
    def size(self) -> SurveySize:
        return SurveySize.of(self.galaxies.census.count, self.randoms.census)

    def warned_of(self, found: list[Mismatch]) -> "SurveyInputs":
        return replace(self, mismatches=self.mismatches + found)


def read_inputs(request: SurveyRequest, folder: OutputFolder, comm: Comm, frame: str | None = None) -> SurveyInputs:
    """Collective. All files are opened before any is read through, so that a wrong name or column is found at once."""
    galaxy_catalogs, random_catalogs = open_survey(
        request.galaxy_files, request.galaxy_options, request.random_files, request.random_options, comm, frame
    )
    galaxies = scan_catalogs(galaxy_catalogs, "galaxies", comm)
    found = size_mismatch(galaxies.bounds, request.smoothing)
    refuse_grave(found, request.force)
    is_masked = request.mask is not None
    if is_masked:
        masked = draw_randoms(request, galaxies, folder, comm)
        galaxies = masked.galaxies
        random_catalogs = [masked.randoms]
        found += masked.mismatches
    randoms = scan_catalogs(random_catalogs, "randoms", comm)
    for catalogs in (galaxies, randoms):
        for catalog, summary in catalogs.with_summaries():
            catalog.require_rewritable(summary)

    rule = RatioRule.of(request.one_ratio, is_masked)
    places = Places(galaxies.frame, request.distances, is_masked)
    matched = match_catalogs(galaxies, randoms, rule, places, request.box, comm, is_masked=is_masked)
    print_regions(matched.regions, places, comm)
    refuse_or_warn(found + matched.mismatches, request.force, comm)
    shown_already = [Mismatch(message, is_grave=False) for message in galaxies.warnings + randoms.warnings]
    return SurveyInputs(**vars(matched)).warned_of(found + shown_already)
