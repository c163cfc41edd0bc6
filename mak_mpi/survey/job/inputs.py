"""The job's first step: open the galaxies and the randoms, check every row, and compare the two selections."""

from dataclasses import dataclass

from mak_mpi.io.outputs.folder import OutputFolder
from mak_mpi.io.outputs.hdf5_output import require_shared_space
from mak_mpi.parallel.collective import Comm, fail_together
from mak_mpi.parallel.report import log
from mak_mpi.survey.catalogs.drawn import BYTES_PER_RANDOM, NewSkyCatalog, selection_of, write_randoms
from mak_mpi.survey.catalogs.file import SkyCatalog, SkyReadOptions
from mak_mpi.survey.catalogs.sets import CatalogSet, open_catalogs, scan_catalogs
from mak_mpi.survey.geometry import Bounds, joined_bounds
from mak_mpi.survey.job.request import DRAWN, SurveyRequest
from mak_mpi.survey.recon.sizing import SurveySize
from mak_mpi.survey.selection.extent import size_mismatch
from mak_mpi.survey.selection.mask import HealpixMask
from mak_mpi.survey.selection.mismatch import Mismatch, mask_mismatch, mismatches, refuse_grave, refuse_or_warn


@dataclass(frozen=True)
class SurveyInputs:
    """Checked catalogues, and the mismatches between them that the user was warned of."""

    galaxies: CatalogSet
    randoms: CatalogSet
    mismatches: list[Mismatch]

    @property
    def kept(self) -> int:
        return self.galaxies.kept + self.randoms.kept

    @property
    def bounds(self) -> Bounds:
        return joined_bounds([self.galaxies.bounds, self.randoms.bounds])

    @property
    def size(self) -> SurveySize:
        return SurveySize(galaxies=self.galaxies.census.count, volume=self.randoms.census.volume())


def _draw_randoms(
    request: SurveyRequest, galaxies: CatalogSet, folder: OutputFolder, comm: Comm
) -> tuple[SkyCatalog, list[Mismatch]]:
    """Write randoms that follow the mask and the galaxies' own n(z), and open them like any others."""
    assert request.mask is not None
    with fail_together(comm):
        mask = HealpixMask(request.mask, galaxies.frame)
    log(comm, f"mask {request.mask}: {mask.description}")
    selection, outside = selection_of(galaxies.catalogs, mask, comm)
    found = [Mismatch(message, is_grave=False) for message in mask.warnings]
    found += mask_mismatch(outside, galaxies.census.count)
    refuse_grave(found, request.force)

    count = max(1, round(request.randoms_factor * galaxies.census.count))
    require_shared_space(folder.path / DRAWN, 2 * BYTES_PER_RANDOM * count, comm)  # with their shifted copy
    file = NewSkyCatalog(folder.partial[DRAWN], folder.path / DRAWN, galaxies.frame, request.distances)
    write_randoms(file, selection, count, request.seed, "WEIGHT", comm)

    drawn = SkyCatalog(file.path, SkyReadOptions(request.distances, is_randoms=True), comm)
    drawn.label = str(file.name)
    return drawn, found


def read_inputs(request: SurveyRequest, folder: OutputFolder, comm: Comm) -> SurveyInputs:
    """Collective. All files are opened before any is read through, so that a wrong name or column is found at once."""
    galaxy_catalogs = open_catalogs(request.galaxy_files, request.galaxy_options, None, comm)
    random_catalogs = open_catalogs(request.random_files, request.random_options, galaxy_catalogs[0].frame, comm)
    galaxies = scan_catalogs(galaxy_catalogs, "galaxies", comm)
    found = size_mismatch(galaxies.bounds, request.smoothing)
    refuse_grave(found, request.force)
    if request.mask is not None:
        drawn, of_mask = _draw_randoms(request, galaxies, folder, comm)
        found += of_mask
        random_catalogs = [drawn]
    randoms = scan_catalogs(random_catalogs, "randoms", comm)
    for catalogs in (galaxies, randoms):
        for catalog, summary in catalogs.with_summaries():
            catalog.require_rewritable(summary)
    found += mismatches(galaxies.census, randoms.census)
    refuse_or_warn(found, request.force, comm)
    shown_already = [Mismatch(message, is_grave=False) for message in galaxies.warnings + randoms.warnings]
    return SurveyInputs(galaxies, randoms, found + shown_already)
