"""A mock survey as a sample for the fit. It is reconstructed as the `survey` command would."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mak_mpi.calibration.boxes import nyquist_of
from mak_mpi.calibration.sample import TrainingSample
from mak_mpi.checks import require_choice, require_number
from mak_mpi.errors import InputError
from mak_mpi.estimators.calibrated.features import Features
from mak_mpi.estimators.calibrated.weights import rounded
from mak_mpi.io.simulations.read import Catalog
from mak_mpi.mesh.field import Field, compensated_modes, mesh_of
from mak_mpi.mesh.grid import Grid
from mak_mpi.mesh.mesh import Mesh, resized_modes
from mak_mpi.parallel.collective import Comm
from mak_mpi.simulation.initial import lattice_positions
from mak_mpi.survey.mocks.observe import mock_survey, read_nz
from mak_mpi.survey.mocks.reconstruct import mock_box, mock_size, reconstruct_mock
from mak_mpi.survey.recon.settings import DEFAULT_SMOOTHING, FlowSettings, TransportSettings
from mak_mpi.survey.recon.sizing import default_cell
from mak_mpi.survey.selection.function import redshift_range
from mak_mpi.transport.solver import require_tolerance

SELECTION_KEYS = ("zrange", "density", "nz", "mask", "ra_range", "dec_range", "observer", "randoms_factor")
SURVEY_KEYS = (*SELECTION_KEYS, "smoothing", "dust_spacing", "cellsize")
SURPLUS = 1.05  # a mock is drawn from a box that is a little denser than its densest part
REFINEMENT = 1.5  # of the true field's mesh, so that reading it between the nodes does not alias


def _truth_on(mesh: Mesh, corner: np.ndarray, linear: Field) -> np.ndarray:
    """The modes of the periodic field, read at the nodes of a mesh whose corner is at this place in its box."""
    source, modes = mesh_of(linear), compensated_modes(linear) / linear.growth
    modes *= source.k_squared() < (np.pi / mesh.cell.max()) ** 2
    fine = Mesh(np.ceil(REFINEMENT * np.array(source.shape)).astype(int), source.boxsize, mesh.comm, mesh.fft)
    sharpened = fine.backward(resized_modes(modes, source, fine) / fine.window("tsc"))
    nodes = lattice_positions(mesh, mesh.flat_indices().ravel())
    values = Grid(fine, -corner, "tsc").read([sharpened], nodes)
    return mesh.forward(values.reshape(mesh.zeros().shape).astype(mesh.dtype))


@dataclass
class SurveySampler:
    """`survey` has some of SURVEY_KEYS. Each mock takes the next seed."""

    survey: dict[str, Any]
    bias: float | None
    seed: int
    tol: float
    fft: str

    def __post_init__(self) -> None:
        for key in self.survey:
            require_choice("a key of the survey", key, SURVEY_KEYS)
        for key in self.survey.keys() & {"density", "randoms_factor", "smoothing", "dust_spacing", "cellsize"}:
            require_number(f"the survey's {key}", self.survey[key], above=0)
        redshift_range(self.survey.get("zrange"))
        require_tolerance(self.tol)
        if self.bias is None:
            raise InputError("a survey's reconstruction needs the galaxies' bias. Give --bias.")

    def usual_boxes(self, comm: Comm) -> dict[str, float]:
        """The redshift and, if the survey gives one, the density of simulations to cut it from."""
        limits, densest = redshift_range(self.survey["zrange"]), self.survey.get("density")
        if "nz" in self.survey:
            table = read_nz(Path(self.survey["nz"]), comm)
            densest = float(np.interp(np.linspace(*limits, 1000), *table).max())
        return {"redshift": sum(limits) / 2} | ({"density": SURPLUS * densest} if densest else {})

    def sample(self, points: Catalog, linear: Field, spacing: float | None, comm: Comm) -> TrainingSample:
        """Collective. The features' `spacing` is by default that of the dust."""
        selection = {key: self.survey[key] for key in SELECTION_KEYS if key in self.survey}
        mock = mock_survey(points, seed=self.seed, mpicomm=comm, **selection)
        self.seed += 1
        flow = FlowSettings(self.survey.get("smoothing", DEFAULT_SMOOTHING["mak"]))
        transport = TransportSettings(self.tol, self.survey.get("dust_spacing"), keep_cells=True)
        cellsize = self.survey.get("cellsize") or default_cell(mock_size(mock, comm), flow, transport)
        box = mock_box(mock, cellsize, comm)
        assert self.bias is not None
        solved = reconstruct_mock(mock, box, self.bias, flow, transport, comm, self.fft)
        assert solved.cells is not None and solved.conditions is not None
        features = Features(solved.cells, spacing or float(rounded(solved.conditions.dust_spacing)), self.fft)
        truth = features.under_window(_truth_on(features.mesh, box.offset + mock.observer, linear))
        return TrainingSample(features, truth, nyquist_of(linear), solved.conditions)
