"""A mock survey as a sample for the fit. It is reconstructed as the `survey` command would."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from mak_mpi.calibration.sample import TrainingSample, nyquist_of
from mak_mpi.checks import require_number
from mak_mpi.estimators.calibrated.features import Features
from mak_mpi.estimators.calibrated.weights import rounded
from mak_mpi.io.simulations.read import Catalog
from mak_mpi.mesh.field import Field, compensated_modes, mesh_of
from mak_mpi.mesh.grid import Grid
from mak_mpi.mesh.mesh import Mesh, resized_modes
from mak_mpi.parallel.collective import Comm
from mak_mpi.simulation.initial import lattice_positions
from mak_mpi.survey.mocks.observe import DEFAULT_RANDOMS_FACTOR, MockSurvey, mock_survey, read_nz
from mak_mpi.survey.mocks.reconstruct import mock_box, mock_size, reconstruct_mock
from mak_mpi.survey.recon.settings import DEFAULT_SMOOTHING, FlowSettings, TransportSettings
from mak_mpi.survey.recon.sizing import default_cell
from mak_mpi.survey.selection.function import redshift_range
from mak_mpi.transport.solver import require_tolerance

SURPLUS = 1.05  # a mock is drawn from a box that is a little denser than its densest part
PROBED_REDSHIFTS = 1000  # at which that part is looked for
REFINEMENT = 1.5  # of the true field's mesh, so that reading it between the nodes does not alias
WINDOW = "tsc"  # with which it is read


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
        densest = self.density
        if self.nz is not None:
            table_redshifts, table_densities = read_nz(Path(self.nz), comm)
            redshifts = np.linspace(*redshift_range(self.zrange), PROBED_REDSHIFTS)
            densest = float(np.interp(redshifts, table_redshifts, table_densities).max())
        return SURPLUS * densest if densest else None


SURVEY_KEYS = tuple(each.name for each in fields(MockSettings))


def _truth_on(mesh: Mesh, corner: np.ndarray, linear: Field) -> np.ndarray:
    """Collective. The modes of the periodic field, read at the nodes of a mesh with its corner at this place in it."""
    source = mesh_of(linear)
    modes = compensated_modes(linear) / linear.growth
    nyquist = np.pi / mesh.cell.max()
    modes *= source.k_squared() < nyquist**2  # finer modes would alias on that mesh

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

    def _next_mock(self, points: Catalog, comm: Comm) -> MockSurvey:
        settings = self.settings
        mock = mock_survey(
            points,
            zrange=settings.zrange,
            seed=self.next_seed,
            density=settings.density,
            nz=settings.nz,
            mask=settings.mask,
            ra_range=settings.ra_range,
            dec_range=settings.dec_range,
            observer=settings.observer,
            randoms_factor=settings.randoms_factor,
            mpicomm=comm,
        )
        self.next_seed += 1
        return mock

    def sample(self, points: Catalog, linear: Field, spacing: float | None, comm: Comm) -> TrainingSample:
        """Collective. Solve a mock of this box. The features' `spacing` is by default that of the dust."""
        mock = self._next_mock(points, comm)
        flow = FlowSettings(self.settings.smoothing)
        transport = TransportSettings(self.tol, self.settings.dust_spacing, keep_cells=True)
        cellsize = self.settings.cellsize
        if cellsize is None:
            cellsize = default_cell(mock_size(mock, comm), flow, transport)
        box = mock_box(mock, cellsize, comm)
        solved = reconstruct_mock(mock, box, self.bias, flow, transport, comm, self.fft)
        assert solved.cells is not None and solved.conditions is not None

        if spacing is None:
            spacing = float(rounded(solved.conditions.dust_spacing))
        features = Features(solved.cells, spacing, self.fft)
        corner = box.offset + mock.observer  # in the simulation's box
        truth = features.under_window(_truth_on(features.mesh, corner, linear))
        return TrainingSample(features, truth, nyquist_of(linear), solved.conditions)
