"""The job's last step: the shifted catalogues, the displacements, the picture and the linear field."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from mak_mpi.estimators.calibrated.calibration import Calibration, as_text
from mak_mpi.io.faults import cannot_write
from mak_mpi.io.outputs.atomic import flush
from mak_mpi.io.outputs.folder import OutputFolder
from mak_mpi.io.outputs.hdf5_output import write_hdf5
from mak_mpi.parallel.collective import Comm
from mak_mpi.parallel.report import Timings
from mak_mpi.survey.catalogs.file import SkyRows
from mak_mpi.survey.geometry import SurveyBox
from mak_mpi.survey.job.displacements import DisplacementTable, linear_motions
from mak_mpi.survey.job.inputs import SurveyInputs
from mak_mpi.survey.job.picture import FlowSlice, draw_survey
from mak_mpi.survey.job.progress import RowProgress
from mak_mpi.survey.job.request import DISPLACEMENTS, LINEAR, PICTURE, WINDOW, SurveyRequest
from mak_mpi.survey.job.selection_panels import Comparison
from mak_mpi.survey.recon.pipeline import SurveyResult
from mak_mpi.survey.recon.shifts import GALAXIES_FIELD, RANDOMS_FIELD, Shifts


@dataclass
class _Mover:
    """Gives each batch its shifted positions, and notes on the way what the other outputs need of the galaxies."""

    request: SurveyRequest
    box: SurveyBox
    has_outliers: bool  # which lie outside the box, and are not shifted
    shifts: Shifts
    growth_rate: float
    displacements: DisplacementTable
    flow_slice: FlowSlice
    progress: RowProgress
    clock: Timings

    def _but_for_outliers(self, batch: SkyRows, vectors: np.ndarray) -> np.ndarray:
        if self.has_outliers:
            vectors[~self.box.contains(batch.positions)] = 0
        return vectors

    def _read(self, batch: SkyRows, field: str) -> np.ndarray:
        with self.clock.phase("reading shifts"):
            return self._but_for_outliers(batch, self.shifts.at(batch.positions, field))

    def move_galaxies(self, file_number: int, batch: SkyRows) -> np.ndarray:
        shifts = self._read(batch, GALAXIES_FIELD)
        columns = {"shift": shifts, "displacement": self._read(batch, "disp")}
        if self.request.velocities:
            smooth = self._but_for_outliers(batch, self.shifts.smooth_displacement(batch.positions))
            columns |= linear_motions(batch.positions, smooth, self.growth_rate, self.request)
        self.displacements.add(file_number, batch, columns)
        self.flow_slice.add(batch.positions, shifts)
        self.progress.advance(len(shifts))
        return batch.positions - shifts

    def move_randoms(self, batch: SkyRows) -> np.ndarray:
        shifts = self._read(batch, RANDOMS_FIELD[self.request.convention])
        self.progress.advance(len(shifts))
        return batch.positions - shifts


def write_shifted(
    request: SurveyRequest,
    inputs: SurveyInputs,
    box: SurveyBox,
    shifts: Shifts,
    growth_rate: float,
    folder: OutputFolder,
    comm: Comm,
    clock: Timings,
) -> tuple[float, FlowSlice]:
    """Collective. Write the catalogues and the displacements. Return the galaxies' rms shift, and a slice of them."""
    galaxies = inputs.galaxies
    randoms = inputs.randoms
    displacements = DisplacementTable(comm)
    flow_slice = FlowSlice.through(galaxies.census)
    progress = RowProgress("shifted", inputs.kept, comm)
    has_outliers = not (box.holds(galaxies.bounds) and box.holds(randoms.bounds))
    mover = _Mover(request, box, has_outliers, shifts, growth_rate, displacements, flow_slice, progress, clock)

    for number, (catalog, summary) in enumerate(galaxies.with_summaries()):
        name = request.shifted_galaxy_names[number]
        catalog.write_moved(folder.destination(name), summary, partial(mover.move_galaxies, number))
    for number, (catalog, summary) in enumerate(randoms.with_summaries()):
        name = request.shifted_random_names[number]
        catalog.write_moved(folder.destination(name), summary, mover.move_randoms)

    displacements.save(folder.partial[DISPLACEMENTS], galaxies.frame, request.method)
    return displacements.rms_shift(), flow_slice.total(comm)


def write_picture(request: SurveyRequest, inputs: SurveyInputs, flow_slice: FlowSlice, folder: OutputFolder) -> None:
    """For any one rank."""
    galaxies = inputs.galaxies
    comparison = Comparison(galaxies.census, inputs.randoms.census, inputs.regions, galaxies.frame, request.distances)
    try:
        draw_survey(folder.partial[PICTURE], comparison, flow_slice)
        flush(folder.partial[PICTURE])  # rank 0 cannot flush what another node has in its cache
    except (OSError, RuntimeError) as error:
        raise cannot_write(folder.path / PICTURE, error) from error


def write_linear_field(
    result: SurveyResult, calibration: Calibration, box: SurveyBox, frame: str, folder: OutputFolder, comm: Comm
) -> None:
    """Collective. Write the calibrated field and its window."""
    attributes = {"box": box.size, "offset": box.offset, "frame": frame, "calibration": as_text(calibration)}
    write_hdf5(folder.partial[LINEAR], "survey mesh", comm, True, attributes, {}, result.linear)
    write_hdf5(folder.partial[WINDOW], "survey mesh", comm, True, attributes, {}, result.window)
