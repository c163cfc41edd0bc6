"""A mock survey as a sample for the fit. It is reconstructed as the `survey` command would."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mak_mpi.calibration.boxes import nyquist_of
from mak_mpi.calibration.sample import TrainingSample
from mak_mpi.checks import require_choice, require_number
from mak_mpi.errors import InputError
from mak_mpi.estimators.calibrated.conditions import Conditions
from mak_mpi.estimators.calibrated.features import Cells, Features
from mak_mpi.estimators.calibrated.weights import rounded
from mak_mpi.io.simulations.read import Catalog
from mak_mpi.io.text.functions import read_function
from mak_mpi.mesh.field import Field, compensated_modes, mesh_of
from mak_mpi.mesh.grid import Grid
from mak_mpi.mesh.mesh import Mesh, resized_modes
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.simulation.initial import lattice_positions
from mak_mpi.survey.classes.mak import MAKReconstruction
from mak_mpi.survey.geometry import bounds_of, padded_box
from mak_mpi.survey.job.request import DEFAULT_SMOOTHING
from mak_mpi.survey.mocks.observe import MockSurvey, mock_survey, reconstruction_arguments, redshift_range
from mak_mpi.survey.recon.dust import SPACING_IN_GALAXY_SPACINGS
from mak_mpi.survey.selection.census import Census
from mak_mpi.transport.solver import require_tolerance

SELECTION_KEYS = ("zrange", "density", "nz", "mask", "ra_range", "dec_range", "observer", "randoms_factor")
SURVEY_KEYS = (*SELECTION_KEYS, "smoothing", "dust_spacing", "cellsize")
SURPLUS = 1.05  # a mock is drawn from a box that is a little denser than its densest part
REFINEMENT = 1.5  # of the true field's mesh, so that reading it between the nodes does not alias


class _Recording(MAKReconstruction):
    def _solved(self, conditions: Conditions, make_cells: Callable[[], Cells]) -> None:
        self.conditions, self.cells = conditions, make_cells()


def _usual_cell(mock: MockSurvey, smoothing: float, dust_spacing: float | None, comm: Comm) -> float:
    census = Census()
    census.add(mock.randoms_positions, mock.randoms_weights)
    spacing = (census.total(comm).volume() / comm.allreduce(len(mock.ids))) ** (1 / 3)
    return min(smoothing, dust_spacing or SPACING_IN_GALAXY_SPACINGS * spacing)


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
class SurveySetup:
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
            table = on_root(comm, lambda: read_function(Path(self.survey["nz"]), "z and n in (h/Mpc)^3"))
            densest = float(np.interp(np.linspace(*limits, 1000), *table).max())
        return {"redshift": sum(limits) / 2} | ({"density": SURPLUS * densest} if densest else {})

    def _solve(self, mock: MockSurvey, comm: Comm) -> _Recording:
        smoothing = self.survey.get("smoothing", DEFAULT_SMOOTHING["mak"])
        dust_spacing = self.survey.get("dust_spacing")
        bounds = bounds_of([mock.data_positions, mock.randoms_positions], comm)
        assert bounds is not None
        box = padded_box(bounds, self.survey.get("cellsize") or _usual_cell(mock, smoothing, dust_spacing, comm))
        return _Recording(
            **reconstruction_arguments(mock, box),
            bias=self.bias,
            smoothing_radius=smoothing,
            dust_spacing=dust_spacing,
            tol=self.tol,
            fft=self.fft,
            mpicomm=comm,
        )

    def sample(self, points: Catalog, linear: Field, spacing: float | None, comm: Comm) -> TrainingSample:
        """Collective. The features' `spacing` is by default that of the dust."""
        selection = {key: self.survey[key] for key in SELECTION_KEYS if key in self.survey}
        mock = mock_survey(points, seed=self.seed, mpicomm=comm, **selection)
        self.seed += 1
        solved = self._solve(mock, comm)
        features = Features(solved.cells, spacing or float(rounded(solved.conditions.dust_spacing)), self.fft)
        truth = features.under_window(_truth_on(features.mesh, solved.offset + mock.observer, linear))
        return TrainingSample(features, truth, nyquist_of(linear), solved.conditions)
