"""A mock survey as a sample for the fit. It is reconstructed as the `survey` command would."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mak_mpi.calibration.field_checks import Expectation
from mak_mpi.calibration.sample import TrainingSample, nyquist_of
from mak_mpi.calibration.sizing import SimulationSize
from mak_mpi.checks import require_number
from mak_mpi.estimators.calibrated.features import Features, feature_nmesh
from mak_mpi.estimators.calibrated.weights import rounded
from mak_mpi.io.simulations.read import Catalog
from mak_mpi.mesh.field import Field, compensated_modes, mesh_of
from mak_mpi.mesh.grid import Grid
from mak_mpi.mesh.mesh import Mesh, local_voxels, resized_modes
from mak_mpi.parallel.collective import Comm
from mak_mpi.parallel.memory import require_memory
from mak_mpi.simulation.initial import lattice_positions
from mak_mpi.survey.geometry import padded_box
from mak_mpi.survey.mocks.observe import (
    DEFAULT_RANDOMS_FACTOR,
    SURPLUS,
    MockSurvey,
    highest_density,
    mock_survey,
    plan_mock,
)
from mak_mpi.survey.mocks.reconstruct import mock_box, mock_size, reconstruct_mock
from mak_mpi.survey.recon.settings import DEFAULT_SMOOTHING, FlowSettings, TransportSettings
from mak_mpi.survey.recon.sizing import (
    BYTES_PER_SOLVED_CELL,
    SurveySize,
    default_cell,
    expected_cell_count,
    survey_bytes,
)
from mak_mpi.survey.selection.function import redshift_range
from mak_mpi.transport.solver import require_tolerance

REFINEMENT = 1.5  # of the true field's mesh, so that reading it between the nodes does not alias
WINDOW = "tsc"  # with which it is read
OUTLINE_PROBES = 10_000
# Measured.
BYTES_PER_RANDOM = 150
BYTES_PER_REFINED_VOXEL = 60
BYTES_PER_WINDOWED_VOXEL = 145  # of the features' mesh, at whose nodes the true field is read


@dataclass(frozen=True)
class MockSettings:
    """The keys of `calibrate`'s `survey`. The last three are the `survey` command's, and the rest `mock_survey`'s."""

    zrange: Sequence[float]
    density: float | None = None
    nz: str | PathLike[str] | None = None
    mask: str | PathLike[str] | None = None
    ra_range: Sequence[float] | None = None
    dec_range: Sequence[float] | None = None
    observer: ArrayLike = 0.0
    randoms_factor: float = DEFAULT_RANDOMS_FACTOR
    smoothing: float = DEFAULT_SMOOTHING["mak"]
    dust_spacing: float | None = None
    cellsize: float | None = None

    def __post_init__(self) -> None:
        for name in ("density", "randoms_factor", "smoothing", "dust_spacing", "cellsize"):
            value = getattr(self, name)
            if value is not None:
                require_number(f"the survey's {name}", value, above=0)
        redshift_range(self.zrange)

    def middle_redshift(self) -> float:
        return sum(redshift_range(self.zrange)) / 2

    def density_to_simulate(self, comm: Comm) -> float | None:
        """Collective. That of boxes from which the survey can be cut, or None if it states no density."""
        densest = highest_density(self.zrange, self.density, self.nz, comm)
        return SURPLUS * densest if densest else None

    def observing(self) -> dict[str, Any]:
        """The keywords that `plan_mock` and `mock_survey` share, but for the seed."""
        names = ("zrange", "density", "nz", "mask", "ra_range", "dec_range", "observer")
        return {name: getattr(self, name) for name in names}


SURVEY_KEYS = tuple(each.name for each in fields(MockSettings))


def _stand_in(size: SimulationSize, comm: Comm) -> Catalog:
    """One point per rank, at the density of a simulation that need not exist yet. That is enough to plan a mock."""
    at_rest = np.zeros((1, 3))
    return Catalog(
        positions=at_rest,
        ids=np.array([comm.rank]),
        masses=None,
        velocities=at_rest,
        boxsize=size.box * (comm.size / size.points) ** (1 / 3),
        redshift=0.0,
        omega_m=size.omega_m,
        description={},
    )


def _truth_on(mesh: Mesh, corner: np.ndarray, linear: Field) -> np.ndarray:
    """Collective. The modes of the periodic field, read at the nodes of a mesh with its corner at this place in it."""
    source = mesh_of(linear)
    modes = compensated_modes(linear) / linear.growth
    nyquist = np.pi / mesh.cell.max()
    modes *= source.k_squared() < nyquist**2  # finer modes would alias on that mesh
    modes *= source.k_squared() > 0  # a field of 1 + delta would leave the window's own shape in the truth

    fine_shape = np.ceil(REFINEMENT * np.array(source.shape)).astype(int)
    fine = Mesh(fine_shape, source.boxsize, mesh.comm, mesh.fft)
    sharpened = fine.backward(resized_modes(modes, source, fine) / fine.window(WINDOW))
    nodes = lattice_positions(mesh, mesh.flat_indices().ravel())
    values = Grid(fine, -corner, WINDOW).read([sharpened], nodes)
    return mesh.forward(values.reshape(mesh.zeros().shape).astype(mesh.dtype))


@dataclass
class SurveySampler:
    """Cuts a mock from each box, and makes a sample of it. Each mock has the seed after the last one's."""

    settings: MockSettings
    bias: float
    next_seed: int
    tol: float
    fft: str

    def __post_init__(self) -> None:
        require_tolerance(self.tol)

    def expectation(self, points: Catalog, bias: float | None) -> Expectation:
        """Of a box's points. They must be in real space, since the mock moves them."""
        return Expectation(bias, are_tracers=True)

    def _flow_and_transport(self) -> tuple[FlowSettings, TransportSettings]:
        transport = TransportSettings(self.tol, self.settings.dust_spacing, keep_cells=True)
        return FlowSettings(self.settings.smoothing), transport

    def _cellsize(self, size: SurveySize) -> float:
        return self.settings.cellsize or default_cell(size, *self._flow_and_transport())

    def require_room(self, size: SimulationSize, remedy: str, comm: Comm) -> None:
        """Collective. Refuse a survey that does not fit in memory, by the remedy for its largest part."""
        selection = plan_mock(_stand_in(size, comm), comm, seed=0, **self.settings.observing()).selection
        galaxies = math.ceil(selection.expected_count)
        if not galaxies:  # the mock says why
            return
        shell_volumes = selection.footprint.solid_angle * np.diff(selection.edges**3) / 3
        survey = SurveySize(galaxies, float(shell_volumes[selection.density > 0].sum()))
        outline = selection.draw(0, 0, OUTLINE_PROBES)
        box = padded_box((outline.min(axis=0), outline.max(axis=0)), self._cellsize(survey))

        flow, transport = self._flow_and_transport()
        # Without a cellsize or a smoothing to limit it, the default cell is the dust's spacing.
        dust_spacing = max(default_cell(survey, replace(flow, smoothing=box.size.max()), transport), box.cell.max())
        cell_count = expected_cell_count(survey, box, transport)
        feature_voxels = local_voxels(feature_nmesh(box.size, dust_spacing), comm, self.fft)
        for_features = BYTES_PER_SOLVED_CELL * cell_count / comm.size + BYTES_PER_WINDOWED_VOXEL * feature_voxels
        for_truth = BYTES_PER_REFINED_VOXEL * REFINEMENT**3 * local_voxels(size.linear_nmesh, comm, self.fft)
        for_survey = max(survey_bytes(survey, box, transport, comm, self.fft), for_features)
        for_randoms = BYTES_PER_RANDOM * galaxies * (1 + self.settings.randoms_factor) / comm.size
        parts = {
            remedy: size.bytes_held(comm, self.fft) + for_truth,
            "a narrower --zrange or footprint, or a larger --cellsize and --dust-spacing": for_survey,
            "a smaller --randoms-factor, or a narrower --zrange or footprint": for_randoms,
        }
        require_memory(sum(parts.values()), comm, max(parts, key=parts.__getitem__))

    def _next_mock(self, points: Catalog, comm: Comm) -> MockSurvey:
        settings = self.settings
        mock = mock_survey(
            points, seed=self.next_seed, randoms_factor=settings.randoms_factor, mpicomm=comm, **settings.observing()
        )
        self.next_seed += 1
        return mock

    def sample(self, points: Catalog, linear: Field, spacing: float | None, comm: Comm) -> TrainingSample:
        """Collective. Solve a mock of this box. The features' `spacing` is by default that of the dust."""
        mock = self._next_mock(points, comm)
        flow, transport = self._flow_and_transport()
        box = mock_box(mock, self._cellsize(mock_size(mock, comm)), comm)
        solved = reconstruct_mock(mock, box, self.bias, flow, transport, comm, self.fft)
        assert solved.cells is not None and solved.conditions is not None

        if spacing is None:
            spacing = float(rounded(solved.conditions.dust_spacing))
        features = Features(solved.cells, spacing, self.fft)
        corner = box.offset + mock.observer  # in the simulation's box
        truth = features.under_window(_truth_on(features.mesh, corner, linear))
        return TrainingSample(features, truth, nyquist_of(linear), solved.conditions)
