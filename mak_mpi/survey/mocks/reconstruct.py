"""Reconstructing a mock survey in memory, as the survey command would from its files."""

from mak_mpi.mesh.fft import DEFAULT_BACKEND
from mak_mpi.parallel.collective import Comm
from mak_mpi.parallel.report import Timings
from mak_mpi.survey.geometry import SurveyBox, bounds_of, padded_box
from mak_mpi.survey.mocks.observe import MockSurvey
from mak_mpi.survey.recon.painting import PaintedSurvey
from mak_mpi.survey.recon.pipeline import SurveyResult, reconstruct_survey
from mak_mpi.survey.recon.settings import FlowSettings, TransportSettings
from mak_mpi.survey.recon.sizing import SurveySize
from mak_mpi.survey.recon.tracers import TracerModel
from mak_mpi.survey.selection.census import Census


def mock_size(mock: MockSurvey, comm: Comm) -> SurveySize:
    """Collective. Its galaxies and its volume, from which the default cell follows."""
    census = Census()
    census.add(mock.randoms_positions, mock.randoms_weights)
    return SurveySize.of(comm.allreduce(len(mock.ids)), census.total(comm))


def mock_box(mock: MockSurvey, cellsize: float, comm: Comm) -> SurveyBox:
    """Collective. The padded box around its galaxies and randoms."""
    bounds = bounds_of([mock.data_positions, mock.randoms_positions], comm)
    assert bounds is not None  # a mock always has galaxies
    return padded_box(bounds, cellsize)


def reconstruct_mock(
    mock: MockSurvey,
    box: SurveyBox,
    bias: float,
    flow: FlowSettings,
    transport: TransportSettings | None,
    comm: Comm,
    fft: str = DEFAULT_BACKEND,
) -> SurveyResult:
    """Collective. By MAK, or by the standard method if `transport` is None. A checkpoint is removed at the end."""
    tracers = TracerModel.constant(mock.growth_rate, bias)
    painted = PaintedSurvey(box, comm, keep_galaxies=transport is not None, fft=fft)
    painted.add_galaxies(mock.data_positions, mock.data_weights)
    painted.add_randoms(mock.randoms_positions, mock.randoms_weights)
    result = reconstruct_survey(painted, tracers, flow, transport, Timings())
    if result.checkpoint is not None:
        result.checkpoint.remove()
    return result
