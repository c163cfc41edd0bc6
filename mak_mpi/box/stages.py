"""The stages of a MAK reconstruction in a box: add dust, solve the transport, and put the cells on a mesh.

Plane-parallel redshift space is the same problem with the line of sight divided by sqrt(1 + f).
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mak_mpi._kernels import instruction_set
from mak_mpi.box.conditions import box_conditions, require_calibrated, with_dust_of
from mak_mpi.box.dust import dust_count, make_dust
from mak_mpi.box.resources import reconstruction_bytes
from mak_mpi.box.result import Reconstruction
from mak_mpi.box.settings import BoxSettings
from mak_mpi.estimators.analytic import estimate_density
from mak_mpi.estimators.calibrated.estimator import CalibratedEstimator
from mak_mpi.estimators.calibrated.weights import Calibration
from mak_mpi.io.outputs.checkpoint import Checkpoint, fingerprint
from mak_mpi.mesh.field import Field
from mak_mpi.mesh.mesh import Mesh, local_voxels
from mak_mpi.parallel.collective import Comm, offset_and_total, reduce_number
from mak_mpi.parallel.memory import require_memory
from mak_mpi.parallel.report import Timings, peak_memory_bytes
from mak_mpi.transport.solver import Problem, Transport


@dataclass
class Particles:
    """This rank's checked points."""

    positions: np.ndarray
    masses: np.ndarray | None
    ids: np.ndarray

    def weights(self) -> np.ndarray:
        return np.ones(len(self.ids)) if self.masses is None else self.masses


@dataclass
class BoxStages:
    """All methods are collective."""

    box: np.ndarray
    settings: BoxSettings
    comm: Comm
    clock: Timings
    calibration: Calibration | None = None
    _choice: CalibratedEstimator | None = None

    def __post_init__(self) -> None:
        if self.calibration:
            require_calibrated(self.settings)

    def default_to_calibration(self) -> None:
        """Before a new solve. This may change `settings`."""
        if self.calibration:
            self.settings = with_dust_of(self.calibration, self.settings, self.box, self.comm)

    def choose_weights(self, tracers: Particles) -> None:
        """Before the solve, so that a refusal wastes nothing."""
        if self.calibration or (self.settings.mesh and self.settings.mesh.is_calibrated):
            with self.clock.phase("checks"):
                count = self.comm.allreduce(len(tracers.ids))
                found = box_conditions(count, tracers.masses, self.box, self.settings, self.comm)
                self._choice = CalibratedEstimator(self.calibration, found, self.comm)
                self._choice.require_clustering(tracers.positions, tracers.masses, self.box)

    def identity(self, tracers: Particles) -> str:
        with self.clock.phase("checkpoints"):
            problem = [self.box.tolist(), self.settings.problem()]
            return fingerprint(tracers.positions, tracers.masses, problem, self.comm)

    def cell_count(self, tracers: Particles) -> int:
        count = self.comm.allreduce(len(tracers.ids))
        return count + dust_count(count, self.settings)

    def require_feasible(self, cells: int, remedy: str) -> None:
        """Before the solve: the job fits in memory, and its mesh can be laid out on these ranks."""
        wanted = self.settings.mesh
        voxels = local_voxels(wanted.shape(cells, self.box), self.comm, wanted.fft) if wanted else 0
        require_memory(reconstruction_bytes(cells, self.comm.size, voxels, wanted.estimator), self.comm, remedy)
        if wanted:
            self._mesh(cells)

    def file_bytes(self, cells: int) -> int:
        """The size of the result and of the checkpoint, which is there until the end."""
        doubles_a_row = 11 + 3 * bool(self.settings.dust) + 3 * bool(self.settings.space.growth_rate)
        voxels = math.prod(self.settings.mesh.shape(cells, self.box)) if self.settings.mesh else 0
        return 8 * (doubles_a_row * cells + voxels)

    def _mesh(self, cells: int) -> Mesh:
        return Mesh(self.settings.mesh.shape(cells, self.box), self.box, self.comm, self.settings.mesh.fft)

    def add_dust(self, tracers: Particles) -> Particles:
        if not self.settings.dust:
            return tracers
        with self.clock.phase("dust"):
            dust = make_dust(tracers.positions, tracers.masses, self.box, self.settings, self.comm)
        if dust is None:
            return tracers
        positions, masses = dust
        first, _ = offset_and_total(len(masses), self.comm)
        ids = np.arange(first, first + len(masses), dtype=tracers.ids.dtype)
        return Particles(
            positions=np.concatenate([tracers.positions, positions]),
            masses=np.concatenate([tracers.weights(), masses]),
            ids=np.concatenate([tracers.ids, ids]),
        )

    def pose(self, rows: Particles) -> Problem:
        squeeze = np.sqrt(self.settings.space.distortion)
        positions = rows.positions / squeeze if self.settings.space.growth_rate else rows.positions
        return Problem(positions, rows.masses, self.box / squeeze, self.settings.tol, self.comm, self.clock)

    def solve(
        self, problem: Problem, petsc_options: Mapping[str, Any] | None, checkpoint: Checkpoint | None
    ) -> Transport:
        transport = problem.solve(petsc_options, checkpoint)
        squeeze = np.sqrt(self.settings.space.distortion)
        transport.displacement *= squeeze
        transport.volume *= squeeze.prod()
        return transport

    def mesh_cells(self, problem: Problem, cells: int) -> Field:
        with self.clock.phase("mesh"):
            settings = self.settings
            return estimate_density(
                settings.mesh.estimator, problem.diagram, self._mesh(cells), settings.growth, settings.space.distortion
            )

    def mesh_calibrated(self, result: Reconstruction, cells: int) -> tuple[Field, Calibration]:
        """From the rows alone, so the diagram can be dropped first."""
        assert self._choice is not None
        with self.clock.phase("mesh"):
            return self._choice.field(result._cells(), self._mesh(cells), self.settings.growth)

    def run(
        self, tracers: Particles, identity: str, petsc_options: Mapping[str, Any] | None, checkpoint: Checkpoint | None
    ) -> Reconstruction:
        """Every stage in turn. The checkpoint is left for the caller to remove."""
        self.choose_weights(tracers)
        rows = self.add_dust(tracers)
        cells = self.comm.allreduce(len(rows.ids))
        problem = self.pose(rows)
        transport = self.solve(problem, petsc_options, checkpoint)
        wanted = self.settings.mesh
        delta = self.mesh_cells(problem, cells) if wanted and not wanted.is_calibrated else None
        del problem
        squares = reduce_number(self.comm, np.vdot(transport.displacement, transport.displacement))
        statistics = transport.statistics | {
            "rms_displacement": (squares / cells) ** 0.5,
            "ranks": self.comm.size,
            "kernel": instruction_set(),
        }
        result = Reconstruction(
            id=rows.ids,
            position=rows.positions,
            mass=rows.weights(),
            psi=transport.psi,
            volume=transport.volume,
            displacement=transport.displacement,
            is_dust=np.arange(len(rows.ids)) >= len(tracers.ids),
            delta=delta,
            boxsize=self.box,
            max_volume_error=transport.max_volume_error,
            settings=self.settings.flat(),
            statistics=statistics,
            timings={},
            _fingerprint=identity,
            _comm=self.comm,
            calibration=self.calibration,
        )
        if wanted and wanted.is_calibrated:
            result.delta, result.calibration = self.mesh_calibrated(result, cells)
        result.statistics["peak_memory_bytes"] = self.comm.allreduce(peak_memory_bytes())
        result.timings = self.comm.bcast(dict(self.clock.seconds))
        return result
