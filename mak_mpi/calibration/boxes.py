"""A periodic simulation as a sample for the fit. It is reconstructed by the job that `reconstruct` runs."""

from dataclasses import dataclass, field

import numpy as np

from mak_mpi.box.conditions import box_conditions
from mak_mpi.box.dust import dust_count
from mak_mpi.box.job import BoxJob, run_job
from mak_mpi.box.particles import Particles
from mak_mpi.box.result import cells_of
from mak_mpi.box.settings import BoxSettings, DustSettings, Epoch, MeshSettings, RedshiftSpace
from mak_mpi.calibration.field_checks import Expectation
from mak_mpi.calibration.sample import TrainingSample, nyquist_of
from mak_mpi.calibration.sizing import SimulationSize, features_bytes
from mak_mpi.cosmology.growth import Background
from mak_mpi.cosmology.redshift_space import MOVED_ALONG, move_to_redshift_space, require_unmoved
from mak_mpi.errors import InputError
from mak_mpi.estimators.calibrated.anisotropy import Quadrupole, anisotropy_of
from mak_mpi.estimators.calibrated.conditions import clustering_of
from mak_mpi.estimators.calibrated.features import Features
from mak_mpi.estimators.calibrated.weights import rounded
from mak_mpi.io.simulations.read import Catalog
from mak_mpi.mesh.fft import DEFAULT_BACKEND
from mak_mpi.mesh.field import Field, modes_on
from mak_mpi.parallel.collective import Comm
from mak_mpi.parallel.memory import require_memory
from mak_mpi.parallel.report import Timings
from mak_mpi.points.boxed import boxed_points
from mak_mpi.transport.solver import DEFAULT_TOLERANCE


def _in_redshift_space(points: Catalog, los: str) -> np.ndarray:
    if points.velocities is None:
        raise InputError("redshift space needs velocities. Read the catalogue with velocities=True.")
    require_unmoved(points.description.get(MOVED_ALONG), "a simulation")
    positions = points.positions.copy()
    move_to_redshift_space(positions, points.velocities, los, Background(points.omega_m), points.redshift)
    return positions


@dataclass(frozen=True)
class BoxSampler:
    """Makes a sample of each box. It holds the settings that do not depend on a box's epoch.

    Attributes
    ----------
    moves_points
        Whether the points are first moved to redshift space, along `los`.
    growth_rate
        The f to reconstruct with. None means that of the box's epoch if the points are moved, and else real space.
    """

    dust: DustSettings = field(default_factory=DustSettings)
    los: str = "z"
    moves_points: bool = False
    growth_rate: float | None = None
    tol: float = DEFAULT_TOLERANCE
    fft: str = DEFAULT_BACKEND

    def __post_init__(self) -> None:
        self._settings_at(Epoch())  # so that a mistake need not wait for a simulation
        if self.moves_points and self.growth_rate == 0:
            raise InputError("--to-redshift-space contradicts a --growth-rate of 0, which is real space. Give one.")

    def _growth_rate_at(self, epoch: Epoch) -> float:
        if self.growth_rate is not None:
            return self.growth_rate
        if self.moves_points:
            return Background(epoch.omega_m).growth_rate_at_redshift(epoch.redshift)
        return 0.0

    def _settings_at(self, epoch: Epoch) -> BoxSettings:
        space = RedshiftSpace(self._growth_rate_at(epoch), self.los)
        return BoxSettings(self.tol, epoch, space, self.dust, MeshSettings(mesh=False, fft=self.fft))

    def expectation(self, points: Catalog, bias: float | None) -> Expectation:
        """Of the points before they are moved."""
        growth_rate = 0.0 if self.moves_points else self.growth_rate or 0.0
        return Expectation(bias, bool(self.dust) or points.masses is not None, growth_rate, self.los)

    def require_room(self, size: SimulationSize, remedy: str, comm: Comm) -> None:
        """Collective. Refuse a simulation whose sample does not fit in memory. `remedy` shrinks the simulation."""
        dust_points = dust_count(size.points, self.dust)
        cell_count = size.points + dust_points
        spacing = (size.box.prod() / cell_count) ** (1 / 3)
        for_sample = features_bytes(cell_count, size.box, spacing, comm, self.fft)
        if dust_points > size.points:
            remedy = f"fewer --dust-points, or {remedy}"
        require_memory(size.bytes_held(comm, self.fft) + for_sample, comm, remedy)

    def sample(self, points: Catalog, linear: Field, spacing: float | None, comm: Comm) -> TrainingSample:
        """Collective. Solve a box. The features' `spacing` is by default that of the cells, dust included."""
        settings = self._settings_at(Epoch(points.redshift, points.omega_m))
        positions = _in_redshift_space(points, self.los) if self.moves_points else points.positions
        positions, masses, box = boxed_points(positions, points.masses, points.boxsize, comm, None, check_box=True)
        tracers = Particles(positions, masses, ids=np.arange(len(positions)))  # the fit has no use for the IDs
        result = run_job(BoxJob(box, settings), tracers, comm, Timings())

        conditions = box_conditions(tracers, box, settings, comm)
        clustering = clustering_of(positions, masses, box, conditions.spacing, comm)
        quadrupoles: tuple[Quadrupole, ...] = ()
        if conditions.growth_rate:
            quadrupoles = anisotropy_of(positions, masses, box, conditions.spacing, comm).about(self.los)
        if spacing is None:
            cell_count = comm.allreduce(len(result.psi))
            spacing = float(rounded((box.prod() / cell_count) ** (1 / 3)))
        features = Features(cells_of(result), spacing, self.fft)
        truth = modes_on(features.mesh, linear) / linear.growth
        return TrainingSample(features, truth, nyquist_of(linear), conditions, clustering.amplitude, quadrupoles)
