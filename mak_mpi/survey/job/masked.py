"""A survey whose selection is a mask: the galaxies that count, and randoms that are drawn for them."""

from dataclasses import dataclass

from mak_mpi.errors import InputError
from mak_mpi.io.outputs.folder import OutputFolder
from mak_mpi.io.outputs.space import require_disk_space
from mak_mpi.parallel.collective import Comm, fail_together
from mak_mpi.parallel.report import log
from mak_mpi.survey.catalogs.drawn import BYTES_PER_RANDOM, NewSkyCatalog, selection_of, write_randoms
from mak_mpi.survey.catalogs.file import SkyCatalog
from mak_mpi.survey.catalogs.opening import SkyReadOptions
from mak_mpi.survey.catalogs.outliers import without_outliers
from mak_mpi.survey.catalogs.sets import CatalogSet
from mak_mpi.survey.job.request import DRAWN, DRAWN_SHIFTED, SurveyRequest
from mak_mpi.survey.selection.footprint import Footprint
from mak_mpi.survey.selection.mask import HealpixMask
from mak_mpi.survey.selection.mismatch import Mismatch, completeness_mismatch, mask_mismatch, refuse_grave


@dataclass(frozen=True)
class MaskedSurvey:
    """The galaxies outside the mask, and far outliers, have lost their weight."""

    galaxies: CatalogSet
    randoms: SkyCatalog
    mismatches: list[Mismatch]


def _within(galaxies: CatalogSet, mask: Footprint, force: bool, comm: Comm) -> tuple[CatalogSet, list[Mismatch]]:
    inside = galaxies.weighted(lambda positions: mask.completeness(positions) > 0).recounted(comm)
    outside = galaxies.census.count - inside.census.count
    if not outside:
        return galaxies, []
    found = mask_mismatch(outside, galaxies.census.count)
    refuse_grave(found, force)
    if not inside.census.count:
        raise InputError(found[0].message)
    log(comm, f"galaxies that lie outside the mask, and so count for nothing: {outside}")
    return inside, found


def draw_randoms(request: SurveyRequest, galaxies: CatalogSet, folder: OutputFolder, comm: Comm) -> MaskedSurvey:
    """Collective. Write randoms that follow the mask and the galaxies' own n(z), and open them like any others."""
    assert request.mask is not None
    with fail_together(comm):
        mask = HealpixMask(request.mask, galaxies.frame)
    log(comm, f"mask {request.mask}: {mask.description}")
    galaxies, found = _within(galaxies, mask, request.force, comm)
    found += [Mismatch(message, is_grave=False) for message in mask.warnings]
    galaxies = without_outliers(galaxies, comm)
    selection = selection_of(galaxies, mask, comm)
    found += completeness_mismatch(selection.completeness_power)

    size = BYTES_PER_RANDOM * request.randoms_factor * galaxies.census.count
    sizes = {folder.path / DRAWN: size, folder.path / DRAWN_SHIFTED: size}
    require_disk_space(sizes, comm, "a smaller --randoms-factor")
    count = max(1, round(request.randoms_factor * galaxies.census.count))
    file = NewSkyCatalog(folder.destination(DRAWN), galaxies.frame, request.distances)
    write_randoms(file, selection, count, request.seed, "WEIGHT", comm)

    drawn = SkyCatalog(file.destination.path, SkyReadOptions(request.distances, is_randoms=True), comm)
    drawn.label = str(file.destination.name)
    return MaskedSurvey(galaxies, drawn, found)
