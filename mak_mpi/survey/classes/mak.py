"""Reconstruction of a survey by optimal transport, behind pyrecon's interface."""

import json
import zlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from mak_mpi.checks import require_number
from mak_mpi.estimators.calibrated.conditions import Conditions
from mak_mpi.estimators.calibrated.estimator import CalibratedEstimator
from mak_mpi.estimators.calibrated.features import Cells
from mak_mpi.estimators.calibrated.weights import Calibration, as_calibration
from mak_mpi.io.outputs.checkpoint import Checkpoint
from mak_mpi.mesh.field import Field
from mak_mpi.mesh.flow import Flow
from mak_mpi.survey.classes.standard import IterativeFFTReconstruction
from mak_mpi.survey.recon.claims import Claims
from mak_mpi.survey.recon.contrast import expected_weight, volume_per_weight
from mak_mpi.survey.recon.dust import make_target
from mak_mpi.survey.recon.linear_field import cells_of, survey_conditions
from mak_mpi.survey.recon.painting import Painted
from mak_mpi.survey.recon.tracers import Tracers
from mak_mpi.survey.recon.transport import Solver, solve_target, transport_flow
from mak_mpi.transport.solver import DEFAULT_TOLERANCE, require_tolerance

SELECTION_SMOOTHING = 12.0  # Mpc/h at least, so that the randoms' noise stays out of the galaxies' volumes
# Mpc/h, and at most half the smoothing radius. Real-space positions are uncertain by about this much, so finer
# structure in the displacement is noise.
FLOW_SMOOTHING = 3.5
VELOCITY_SMOOTHING = 0.75**0.5  # of the smoothing radius, which with the flow's own makes about that radius


class MAKReconstruction(IterativeFFTReconstruction):
    """Reconstruction by optimal transport, with the arguments and calls of IterativeFFTReconstruction.

    The smoothed flow takes the redshift-space distortion out, and is the field `rsd`. The field `disp` is the
    transport's, at the point's real-space position. After `run`, `statistics` describes the solve.

    After a `run` with a calibration, `linear` estimates the linear field times `window`. Both are on the mesh, whose
    first node is at `offset`.
    """

    def _start(self) -> None:
        self.statistics: dict[str, Any] = {}
        self.linear: Field | None = None
        self.window: Field | None = None
        self._choice: CalibratedEstimator | None = None
        self._galaxies: list[tuple[np.ndarray, np.ndarray]] = []
        self._claims: Claims | None = None
        self._transport: Flow | None = None
        self._smooth_transport: Flow | None = None

    def _add_data(self, rows: np.ndarray, weights: np.ndarray) -> None:
        super()._add_data(rows, weights)
        self._galaxies.append((rows[weights > 0], weights[weights > 0]))

    def _keep_selection(self, data: Painted, tracers: Tracers, ran_min: float, smoothing: float) -> None:
        positions, weights = (np.concatenate(column) for column in zip(*self._galaxies, strict=True))
        self._galaxies.clear()
        volumes = volume_per_weight(data, self._randoms, tracers.bias, max(smoothing, SELECTION_SMOOTHING), ran_min)
        galaxies = weights * self._grid.read([volumes], positions)[:, 0]
        expected = expected_weight(data, self._randoms)
        volumes *= expected
        self._claims = Claims(self._grid, positions, galaxies, volumes, expected.astype(np.float32))

    def _identity(self, tracers: Tracers, choices: list[Any]) -> str:
        """A hash of the points and of the settings that psi depends on."""
        digests = "-".join(f"{each.digest:016x}" for each in (self._data, self._randoms) if each is not None)
        sight = np.empty(0) if tracers.los is None else tracers.los
        numbers = (self.nmesh, self.boxsize, self.boxcenter, tracers.growth_rate.values, tracers.bias.values, sight)
        settings = [np.concatenate(numbers).astype(np.float32).tolist(), self._grid.window, self.dtype.name]
        return f"{digests}-{zlib.crc32(json.dumps([settings, self._smoothing, choices]).encode()):08x}"

    def run(
        self,
        niterations: int = 3,
        *,
        tol: float = DEFAULT_TOLERANCE,
        dust_spacing: float | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        checkpoint: str | PathLike[str] | None = None,
        calibration: Calibration | str | PathLike[str] | None = None,
    ) -> None:
        """Take the redshift-space distortion out, and solve the transport.

        tol: the largest |volume / target - 1| to accept.
        dust_spacing: of the lattice, in Mpc/h; by default 0.6 of the galaxies' mean spacing. It is at least a cell.
        checkpoint: a file that is written after each step, resumed from if it exists, and removed at the end.
        calibration: weights, or their file, that `calibrate` fitted to mocks of this survey.
        """
        path = None if checkpoint is None else Path(checkpoint)
        weights = as_calibration(calibration, self.mpicomm)
        if saved := self._solve(niterations, dust_spacing, Solver(tol, petsc_options, path), weights):
            saved.remove()

    def _solve(
        self, niterations: int, dust_spacing: float | None, solver: Solver, calibration: Calibration | None
    ) -> Checkpoint | None:
        """The checkpoint is left for the caller to remove. After a failure, this can be called again."""
        self._require_not_run(self._transport is not None)
        require_tolerance(solver.tol)
        if dust_spacing is not None:
            require_number("the dust's spacing", dust_spacing, above=0)
        _, tracers = self._linear_flow(niterations)
        claims, checkpoint = self._finished(self._claims), None
        if solver.checkpoint is not None:
            identity = self._identity(tracers, [int(niterations), float(dust_spacing or 0)])
            checkpoint = Checkpoint(solver.checkpoint, identity, solver.stop, self.mpicomm, self._clock)
        in_real_space = replace(claims, positions=claims.positions - super()._shifts(claims.positions, "rsd"))
        with self._clock.phase("dust"):
            target = make_target(in_real_space, tracers.bias, dust_spacing)
        smoothing = self._finished(self.smoothing_radius)
        conditions = survey_conditions(claims, target, tracers, smoothing)
        self._choice = CalibratedEstimator(calibration, conditions, self.mpicomm) if calibration else None
        transport = solve_target(target, solver, checkpoint, self._clock)
        self._solved(conditions, lambda: cells_of(claims, target, transport))
        with self._clock.phase("flow"):
            self._transport = transport_flow(target, transport, min(FLOW_SMOOTHING, smoothing / 2))
        self.statistics = transport.statistics
        self._claims = None
        return checkpoint

    def _solved(self, conditions: Conditions, make_cells: Callable[[], Cells]) -> None:
        """The calibration's own mocks keep the cells instead."""
        if self._choice:
            with self._clock.phase("calibrated mesh"):
                cells = make_cells()
                self.linear, _ = self._choice.field(cells, self._grid.mesh, growth=1.0)
                self.window = cells.window

    def _shifts(self, rows: np.ndarray, field: str) -> np.ndarray:
        transport = self._finished(self._transport)
        distortion = super()._shifts(rows, "rsd")
        if field == "rsd":
            return distortion
        displacement = transport.at(rows - distortion)  # the transport is in real space
        return displacement if field == "disp" else displacement + distortion

    def _smooth_displacement(self, rows: np.ndarray) -> np.ndarray:
        if self._smooth_transport is None:
            radius = self._finished(self.smoothing_radius) * VELOCITY_SMOOTHING
            self._smooth_transport = self._finished(self._transport).smoothed(radius)
        return self._smooth_transport.at(rows - super()._shifts(rows, "rsd"))
