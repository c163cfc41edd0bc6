"""Newton's method for the psi that gives every cell its target volume.

Steps act on log V, which needs few diagrams but has no proof of convergence. Whenever they stop making progress,
the damped steps of Kitagawa, Merigot & Thibert (2019), which have one, take over.

While the errors are large, rough diagrams will do. They only get finer, and the first trouble ends them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from mak_mpi.errors import ConvergenceError
from mak_mpi.parallel.collective import reduce_number
from mak_mpi.parallel.report import Timings, log
from mak_mpi.transport.diagram import Diagram
from mak_mpi.transport.hessian import Hessian

FLOOR = 0.05  # of the smaller of a cell's volume and its target
REVIVABLE_SHARE = 0.01
LARGEST_LOCAL_SHARE = 0.25
FEWEST_RINGS, USUAL_RINGS = 3, 5
EXTRA_RINGS, CHEAP_SHARE = 3, 0.03
# A halo's cells are coupled like a conductor. A rim that cuts through one would draw the whole patch's leak into a
# few cells, so patches also grow along couplings of this many times a cubic lattice's.
STRONG_COUPLING, STRONG_RINGS = 2.5, 10
# A solve need be no better than the step's own second-order error: this times the mean square error, within limits
# that are shares of the tolerance and of a cell's volume.
FORCING, FINEST_RESIDUAL, COARSEST_RESIDUAL = 10, 0.3, 0.5
PATIENCE = 4
LOCAL_PATIENCE = 3  # a leak often moves before it fades, and following it costs far less than a whole diagram
SHORTEST_LOG_STEP, SHORTEST_DAMPED_STEP = 1e-4, 1e-10
MOST_STEPS = 2000
# A step leaves an error like the mean square of the last one, and a diagram may be that rough. Beyond ROUGHEST it
# would cost steps. Below FINEST_ROUGHNESS, or the tolerance, the diagram may well be the last.
ROUGHEST, FINEST_ROUGHNESS = 0.1, 3e-4
# A psi that was saved from a rough diagram may leave cells empty. They are revived, or else psi is shrunk towards 0.
RESUMED_FLOOR = 1e-6  # of the target
RESUMED_SHARES = (1.0, 0.9, 0.5)
_EMPTIED_BY_ROUNDING = "rounding has emptied a cell. Round the positions to single precision."


@dataclass
class Counts:
    """A local update is a step that moves only the cells around the worst ones, and costs in proportion."""

    newton_steps: int = 0
    diagrams: int = 0
    local_updates: int = 0


class Newton:
    """Collective. After `start`, `run` leaves the diagram at the solution, and proved."""

    def __init__(
        self, diagram: Diagram, hessian: Hessian, target: np.ndarray, counts: Counts, timings: Timings
    ) -> None:
        self._diagram, self._hessian, self._target = diagram, hessian, target
        self._counts, self._timings, self._comm = counts, timings, diagram.comm
        self._size = self._comm.allreduce(len(target))
        self._length = 1.0
        self._revivals = 10 + int(REVIVABLE_SHARE * len(target))

    def _mean(self, values: np.ndarray) -> float:
        return reduce_number(self._comm, values.sum()) / self._size

    def _max(self, values: np.ndarray) -> float:
        return reduce_number(self._comm, values.max(initial=-np.inf), MPI.MAX)

    def worst_error(self) -> float:
        return self._max(np.abs(self._diagram.volume / self._target - 1))

    def _log_error(self) -> np.ndarray:
        return np.log(self._target / self._diagram.volume)

    def _try(
        self, psi: np.ndarray, floors: np.ndarray | None, revivals: int = 0, local: bool = False, roughness: float = 0.0
    ) -> bool:
        self._counts.local_updates += local
        self._counts.diagrams += not local
        with self._timings.phase("cells"):
            return self._diagram.update(psi if local else psi - self._mean(psi), floors, revivals, roughness)

    def start(self, saved_psi: np.ndarray | None) -> None:
        """Build the first diagram."""
        with self._timings.phase("first diagram"):
            if saved_psi is not None and self._resume(saved_psi):
                return
            self._counts.diagrams += 1
            roughness = ROUGHEST if self._hessian.takes_rough_diagrams() else 0.0
            if not self._diagram.update(np.zeros(len(self._target)), roughness=roughness):
                raise ConvergenceError(_EMPTIED_BY_ROUNDING)

    def _resume(self, saved_psi: np.ndarray) -> bool:
        for share in RESUMED_SHARES:
            self._counts.diagrams += 1
            if self._diagram.update(share * saved_psi, RESUMED_FLOOR * self._target, self._revivals):
                return True
        return False

    def _floors(self) -> np.ndarray:
        return FLOOR * np.minimum(self._diagram.volume, self._target)

    def _make_exact(self, psi: np.ndarray, floors: np.ndarray) -> None:
        """Rough cells are too large, so this can find some empty. At psi = 0, none is."""
        if not self._try(psi, floors, self._revivals):
            self._restore(np.zeros(len(psi)))

    def _next_roughness(self, tol: float) -> float:
        roughness = min(self._diagram.roughness, self._mean(self._log_error() ** 2))
        return roughness if roughness > max(FINEST_ROUGHNESS, tol) else 0.0

    def _grown(self, active: np.ndarray, rings: int, share: float, coupling: float = 0.0) -> tuple[np.ndarray, int]:
        """By as many of these rings as fit within a share of all cells, and their number."""
        covered = self._mean(active)
        for ring in range(rings):
            wider = self._diagram.grown(active, coupling)
            before, covered = covered, self._mean(wider)
            if covered > share:
                return active, ring
            if covered == before:
                break
            active = wider
        return active, rings

    def _worst_patches(self, error: np.ndarray, tol: float) -> np.ndarray | None:
        """The cells around those that miss the tolerance, if they are few. A wide rim keeps the fix from leaking."""
        active = np.abs(error) > 0.8 * tol
        if self._mean(active) > LARGEST_LOCAL_SHARE:
            return None
        active, rings = self._grown(active, USUAL_RINGS, LARGEST_LOCAL_SHARE)
        if rings < FEWEST_RINGS:
            return None
        active, _ = self._grown(active, EXTRA_RINGS, CHEAP_SHARE)
        active, _ = self._grown(active, STRONG_RINGS, LARGEST_LOCAL_SHARE, STRONG_COUPLING * self._diagram.spacing)
        return active

    def _log_system(self, tol: float, may_be_local: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The wanted change of each volume, the residual to allow in it, and the cells to solve for."""
        volume, error = self._diagram.volume, self._log_error()
        rhs = volume * (error - self._mean(volume * error) / self._mean(volume))
        accuracy = np.clip(FORCING * self._mean(error**2), FINEST_RESIDUAL * tol, COARSEST_RESIDUAL)
        return rhs, accuracy * volume, self._worst_patches(error, tol) if may_be_local else None

    def _log_step(self, tol: float, may_be_local: bool) -> bool:
        """Returns whether the step was local."""
        rhs, allowed, active = self._log_system(tol, may_be_local)
        try:
            direction = self._hessian.solve(rhs, allowed, active)
        except ConvergenceError:
            if not self._diagram.roughness:
                raise
            self._make_exact(self._diagram.psi.copy(), self._floors())
            return self._log_step(tol, may_be_local)
        del rhs, allowed
        psi, floors, was_rough = self._diagram.psi.copy(), self._floors(), self._diagram.roughness > 0
        roughness = self._next_roughness(tol)
        local = active is not None and roughness == self._diagram.roughness
        self._length = min(1.0, 4 * self._length)
        while not self._try(psi + self._length * direction, floors, self._revivals, local, roughness):
            self._length, local = self._length / 2, False
            if self._length < SHORTEST_LOG_STEP:
                if was_rough:
                    self._make_exact(psi, floors)
                else:
                    self._restore(psi)
                break
        return active is not None

    def _restore(self, psi: np.ndarray) -> None:
        if not self._try(psi, None, local=True):
            raise ConvergenceError(_EMPTIED_BY_ROUNDING)

    def _damped_steps(self, tol: float, after_step: Callable[[], None]) -> None:
        """Until the worst error is a tenth of what it was, or of 1."""
        volume, target = self._diagram.volume, self._target
        floors = np.full(len(target), -0.5 * self._max(-np.minimum(volume, target)))
        goal = max(tol, 0.1 * min(1.0, self.worst_error()))
        while (worst := self.worst_error()) > goal:
            psi, residual = self._diagram.psi.copy(), np.sqrt(self._mean((volume - target) ** 2))
            allowed = np.minimum(0.01 * residual, 0.1 * np.minimum(volume, worst * target))
            direction = self._hessian.solve(target - volume - self._mean(target - volume), allowed)
            self._length = min(1.0, 4 * self._length)
            while not (
                self._try(psi + self._length * direction, floors)
                and np.sqrt(self._mean((volume - target) ** 2)) <= (1 - self._length / 2) * residual
            ):
                self._length /= 2
                if self._length < SHORTEST_DAMPED_STEP:
                    raise ConvergenceError(
                        f"the volume error is stuck at {worst:.1e}, above the tolerance {tol:g}, most likely at the "
                        "limit of double precision. Use a larger --tol."
                    )
            self._finish_step("damped step", tol, after_step)

    def _finish_step(self, kind: str, tol: float, after_step: Callable[[], None]) -> None:
        self._counts.newton_steps += 1
        worst, typical = self.worst_error(), np.sqrt(self._mean(self._log_error() ** 2))
        progress = np.log(10 / max(np.sqrt(worst * typical), tol)) / np.log(10 / tol)
        errors = f"max |V/m - 1| = {worst:.2e}, rms {typical:.1e}, length {self._length:g}"
        revived = f", {count} revived" if (count := self._diagram.revivals) else ""
        log(self._comm, f"{kind} {self._counts.newton_steps}: {errors}{revived}", 1.0 if worst <= tol else progress)
        if worst > tol:
            after_step()
            if self._counts.newton_steps >= MOST_STEPS:
                raise ConvergenceError(f"the volume error is {worst:.1e} after {MOST_STEPS} steps. Use a larger --tol.")

    def run(self, tol: float, after_step: Callable[[], None]) -> None:
        best, idle, stalls = np.inf, 0, 0
        while (before := self.worst_error()) > tol or self._diagram.roughness:
            is_stuck = idle >= PATIENCE or self._length < SHORTEST_LOG_STEP
            if self._diagram.roughness and (is_stuck or before <= tol):
                self._make_exact(self._diagram.psi.copy(), self._floors())
                continue
            if is_stuck:
                self._damped_steps(tol, after_step)
                idle = 0
                continue
            was_local = self._log_step(tol, may_be_local=stalls < LOCAL_PATIENCE)
            self._finish_step("local step" if was_local else "step", tol, after_step)
            stalls = stalls + (self.worst_error() >= 0.7 * before) if was_local else 0
            merit = self._mean(self._log_error() ** 2)
            if merit < 0.95 * best:
                best, idle = merit, 0
            elif not was_local or stalls == LOCAL_PATIENCE:
                idle += 1
