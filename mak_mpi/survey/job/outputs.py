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
from mak_mpi.survey.catalogs.drawn import NewSkyCatalog
from mak_mpi.survey.catalogs.file import SkyRows
from mak_mpi.survey.geometry import SurveyBox
from mak_mpi.survey.job.displacements import DisplacementTable, linear_motions
from mak_mpi.survey.job.inputs import SurveyInputs
from mak_mpi.survey.job.linear_catalog import sampling_randoms, write_linear_catalog
from mak_mpi.survey.job.picture import FlowSlice, draw_survey
from mak_mpi.survey.job.progress import RowProgress
from mak_mpi.survey.job.request import DISPLACEMENTS, LINEAR, LINEAR_CATALOG, PICTURE, WINDOW, SurveyRequest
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

    def move_galaxies(self, tracer_number: int, file_number: int, batch: SkyRows) -> np.ndarray:
        shifts = self._read(batch, GALAXIES_FIELD)
        columns = {"shift": shifts, "displacement": self._read(batch, "disp")}
        if self.request.velocities:
            smooth = self._but_for_outliers(batch, self.shifts.smooth_displacement(batch.positions))
            columns |= linear_motions(batch.positions, smooth, self.growth_rate, self.request)
        self.displacements.add(tracer_number, file_number, batch, columns)
        self.flow_slice.add(batch.positions, shifts)
        self.progress.advance(len(shifts))
        return batch.positions - shifts

    def move_randoms(self, batch: SkyRows) -> np.ndarray:
        shifts = self._read(batch, RANDOMS_FIELD[self.request.convention])
        self.progress.advance(len(shifts))
        return batch.positions - shifts


def write_shifted(
    request: SurveyRequest,
    all_inputs: list[SurveyInputs],
    box: SurveyBox,
    shifts: Shifts,
    growth_rate: float,
    folder: OutputFolder,
    comm: Comm,
    clock: Timings,
) -> tuple[float, FlowSlice]:
    """Collective. Write all tracers' catalogues and displacements. Return the rms shift, and a slice of shifts."""
    first_galaxies = all_inputs[0].galaxies
    displacements = DisplacementTable(comm)
    flow_slice = FlowSlice.through(first_galaxies.census)
    progress = RowProgress("shifted", sum(inputs.kept for inputs in all_inputs), comm)
    has_outliers = not all(box.holds(each.galaxies.bounds) and box.holds(each.randoms.bounds) for each in all_inputs)
    mover = _Mover(request, box, has_outliers, shifts, growth_rate, displacements, flow_slice, progress, clock)

    for tracer_number, (tracer, inputs) in enumerate(zip(request.by_tracer(), all_inputs, strict=True)):
        for number, (catalog, summary) in enumerate(inputs.galaxies.with_summaries()):
            move = partial(mover.move_galaxies, tracer_number, number)
            catalog.write_moved(folder.destination(tracer.shifted_galaxy_names[number]), summary, move)
        for name, (catalog, summary) in zip(tracer.shifted_random_names, inputs.randoms.with_summaries(), strict=True):
            catalog.write_moved(folder.destination(name), summary, mover.move_randoms)

    displacements.save(folder.partial[DISPLACEMENTS], first_galaxies.frame, request.method)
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
    request: SurveyRequest,
    all_inputs: list[SurveyInputs],
    result: SurveyResult,
    calibration: Calibration | None,
    box: SurveyBox,
    folder: OutputFolder,
    comm: Comm,
) -> None:
    """Collective. Write the calibrated field and its window as meshes, and the field at the randoms as a catalogue."""
    assert result.linear is not None and result.window is not None and result.conditions is not None
    frame = all_inputs[0].galaxies.frame
    attributes = {"box": box.size, "offset": box.offset, "frame": frame, "weights": result.statistics["calibration"]}
    if calibration is not None:
        attributes["calibration"] = as_text(calibration)
    write_hdf5(folder.partial[LINEAR], "survey mesh", comm, True, attributes, {}, result.linear)
    write_hdf5(folder.partial[WINDOW], "survey mesh", comm, True, attributes, {}, result.window)
    randoms = [sampling_randoms(inputs.randoms, inputs.galaxies.kept) for inputs in all_inputs]
    catalog = NewSkyCatalog(folder.destination(LINEAR_CATALOG), frame, request.distances)
    write_linear_catalog(catalog, randoms, result.linear, result.window, box.offset, result.conditions.dust_spacing)
