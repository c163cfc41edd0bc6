"""Newton's method for the psi that gives every cell its target volume.

Let V be the cells' volumes, m their targets, and H = dV/dpsi the Hessian (hessian.py). A step solves for a direction
d, and moves psi by d times a *length* of at most 1. It is of one of two kinds.

    A *root step* is Newton's for a root of V (root_step.py).
    A *damped step* is Newton's for V:   H d = m - V.

Root steps need few diagrams but have no proof of convergence. Whenever they stop making progress, damped steps take
over, which have one (Kitagawa, Merigot & Thibert 2019). A root step is *local* if it solves only for the patches around
the worst cells (patches.py).

While the errors are large, rough diagrams will do (diagram.py). They only get finer, and the first trouble ends them.

A solve normally bounds the worst cell's error, and ends with a proved diagram. It can instead bound the root mean
square of ln(V / m), and then its last diagram may be rough.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from mak_mpi.errors import ConvergenceError
from mak_mpi.parallel.collective import reduce_number
from mak_mpi.parallel.report import Timings, log
from mak_mpi.transport.diagram import Diagram
from mak_mpi.transport.hessian import Hessian
from mak_mpi.transport.patches import local_rhs, worst_patches
from mak_mpi.transport.root_step import root_rhs

MOST_STEPS = 2000
FIRST_ERROR = 10  # about; the progress bar runs from here to the tolerance

# A step's length. It is halved until the diagram is accepted, and the next step starts from a multiple of it.
LENGTH_GROWTH = 4
SHORTEST_ROOT_STEP = 1e-4
SHORTEST_DAMPED_STEP = 1e-10

# A root step revives the cells that fall to their floor, unless a rank has too many.
FLOOR = 0.05  # of the smaller of a cell's volume and its target
REVIVABLE_CELLS = 10  # on any rank
REVIVABLE_SHARE = 0.04  # of its cells, on top of those

# A solve need be no better than the step's own second-order error, which is a multiple of the mean square error.
FORCING = 10
FINEST_RESIDUAL = 0.3  # of the tolerance
COARSEST_RESIDUAL = 0.5  # of a cell's volume

# Progress. A step is *idle* if it leaves this share of the least mean square error so far.
IDLE_SHARE = 0.95
PATIENCE = 4  # idle steps, after which damped ones take over
# A local step *stalls* if it leaves this share of the worst error.
STALLED_SHARE = 0.7
LOCAL_PATIENCE = 3  # a leak often moves before it fades, and following it costs far less than a whole diagram

# Damped steps.
DAMPED_GOAL = 0.1  # of the worst error that they start from, or of 1
DAMPED_FLOOR = 0.5  # of the smallest volume or target, as the proof needs
DAMPED_RMS_RESIDUAL = 0.01  # a solve may leave this share of the root mean square of m - V in a cell,
DAMPED_CELL_RESIDUAL = 0.1  # and this share of the cell's volume, and of the worst error times its target

# A step leaves an error like the mean square of the last one, and a diagram may be that rough.
ROUGHEST = 0.1  # beyond it, a diagram would cost steps
FINEST_ROUGHNESS = 3e-4  # that single precision can give
LAST_ROUGHNESS = 0.3  # of the tolerance; below it, the diagram may well be the last

# Rough cells contain the true ones, so what their volumes sum to beyond the box bounds all their errors together.
LARGEST_OVERLAP = 1e-4  # of the box, in a last diagram
# After one step, the errors sit in the few clustered cells, and a mean over all cells understates what they do.
FEWEST_RMS_STEPS = 2
EARLY_RMS_SHARE = 0.1  # of the goal; it will do sooner

# A psi that was saved from a rough diagram may leave cells empty. They are revived, or else psi is shrunk towards 0.
RESUMED_FLOOR = 1e-6  # of the target
RESUMED_SHARES = (1.0, 0.9, 0.5)
# So may a guess.
GUESSED_FLOOR = 1e-3
GUESSED_SHARES = (1.0, 0.4)

_EMPTIED_BY_ROUNDING = "rounding has emptied a cell. Round the positions to single precision."


@dataclass
class Counts:
    """A local update is a step that moves only the cells around the worst ones, and costs in proportion."""

    newton_steps: int = 0
    diagrams: int = 0
    local_updates: int = 0


class _System(NamedTuple):
    """The linear system of a root step."""

    rhs: np.ndarray  # the wanted change of each volume
    allowed: float  # the share of each volume that may be left as its residual
    active: np.ndarray | None  # the cells of a local step


class _Errors(NamedTuple):
    """Of one diagram's cells, on all ranks."""

    worst: float  # the largest |V / m - 1|
    mean_square: float  # of ln(V / m)


class _Idleness:
    """Counts the idle steps since the last one that made progress."""

    def __init__(self, mean_square: float = np.inf) -> None:
        self.steps = 0
        self._least_mean_square = mean_square

    def note(self, mean_square: float, may_count: bool = True) -> None:
        if mean_square < IDLE_SHARE * self._least_mean_square:
            self._least_mean_square = mean_square
            self.steps = 0
        elif may_count:
            self.steps += 1


def _progress(error: float, goal: float) -> float:
    return np.log(FIRST_ERROR / max(error, goal)) / np.log(FIRST_ERROR / goal)


class Newton:
    """After `start`, either `run` or `run_to_rms` leaves the diagram at the solution. All methods are collective.

    Root steps should be `balanced` if some regions of the box are much more clustered than others.
    """

    def __init__(
        self, diagram: Diagram, hessian: Hessian, target: np.ndarray, counts: Counts, timings: Timings, balanced: bool
    ) -> None:
        self._balanced = balanced
        self._diagram = diagram
        self._hessian = hessian
        self._target = target
        self._counts = counts
        self._timings = timings
        self._comm = diagram.comm
        self._length = 1.0
        self._known_errors: _Errors | None = None  # until the diagram changes
        self._revivals = REVIVABLE_CELLS + int(REVIVABLE_SHARE * len(target))

    # Measures over all ranks' cells

    def _min(self, values: np.ndarray) -> float:
        return reduce_number(self._comm, values.min(initial=np.inf), MPI.MIN)

    def _log_error(self) -> np.ndarray:
        ratio = self._target / self._diagram.volume
        return np.log(ratio, out=ratio)

    def _errors(self) -> _Errors:
        if self._known_errors is None:
            worst = self._diagram.worst_error(self._target)
            error = self._log_error()
            self._known_errors = _Errors(worst, self._diagram.mean(np.square(error, out=error)))
        return self._known_errors

    def worst_error(self) -> float:
        """The largest |V / m - 1|, which is what the tolerance bounds."""
        return self._errors().worst

    def _mean_square_error(self) -> float:
        return self._errors().mean_square

    def rms_error(self) -> float:
        """The root mean square of ln(V / m)."""
        return float(np.sqrt(self._mean_square_error()))

    def _rms_volume_error(self) -> float:
        return np.sqrt(self._diagram.mean((self._diagram.volume - self._target) ** 2))

    # Diagrams

    @property
    def _is_rough(self) -> bool:
        return self._diagram.roughness > 0

    def _update(self, psi: np.ndarray, floors: np.ndarray | None, revivals: int, roughness: float) -> bool:
        self._known_errors = None
        return self._diagram.update(psi, floors, revivals, roughness)

    def _try(
        self, psi: np.ndarray, floors: np.ndarray | None, revivals: int = 0, local: bool = False, roughness: float = 0.0
    ) -> bool:
        """Move the diagram to this psi, to which a constant may be added in place. False if a cell starves."""
        with self._timings.phase("cells"):
            if local:
                self._counts.local_updates += 1
            else:
                self._counts.diagrams += 1
                psi -= self._diagram.mean(psi)  # in a local update, this would have every cell rebuilt
            return self._update(psi, floors, revivals, roughness)

    def start(self, saved_psi: np.ndarray | None, guessed_psi: np.ndarray | None) -> None:
        """Build the first diagram: from a saved or a guessed psi if that can be done, and else from psi = 0."""
        with self._timings.phase("first diagram"):
            if saved_psi is not None and self._start_from(saved_psi, RESUMED_SHARES, RESUMED_FLOOR, roughness=0.0):
                return
            roughness = ROUGHEST if self._hessian.takes_rough_diagrams() else 0.0
            if guessed_psi is not None and self._start_from(guessed_psi, GUESSED_SHARES, GUESSED_FLOOR, roughness):
                return
            self._counts.diagrams += 1
            if not self._update(np.zeros(len(self._target)), floors=None, revivals=0, roughness=roughness):
                raise ConvergenceError(_EMPTIED_BY_ROUNDING)

    def _start_from(self, psi: np.ndarray, shares: tuple[float, ...], floor: float, roughness: float) -> bool:
        for share in shares:
            self._counts.diagrams += 1
            if self._update(share * psi, floor * self._target, self._revivals, roughness):
                return True
        return False

    def _floors(self) -> np.ndarray:
        return FLOOR * np.minimum(self._diagram.volume, self._target)

    def _restore(self, psi: np.ndarray) -> None:
        """Go back to a psi that is known to leave no cell empty."""
        if not self._try(psi, floors=None, local=True):
            raise ConvergenceError(_EMPTIED_BY_ROUNDING)

    def _make_exact(self, psi: np.ndarray, floors: np.ndarray) -> None:
        """End the rough diagrams. Their cells are too large, so this can find some empty. At psi = 0, none is."""
        if not self._try(psi, floors, self._revivals):
            self._restore(np.zeros(len(psi)))

    def _next_roughness(self, tol: float) -> float:
        roughness = min(self._diagram.roughness, self._mean_square_error())
        if roughness > max(FINEST_ROUGHNESS, LAST_ROUGHNESS * tol):
            return roughness
        return 0.0

    def _lengthen(self) -> None:
        self._length = min(1.0, LENGTH_GROWTH * self._length)

    # Root steps

    def _root_system(self, tol: float, may_be_local: bool) -> _System:
        error = self._log_error()
        active = worst_patches(self._diagram, error, self.worst_error(), tol) if may_be_local else None
        if active is None:
            rhs = root_rhs(self._diagram, self._target, error, self.rms_error(), self._balanced)
        else:
            rhs = local_rhs(self._diagram, error, tol)
        accuracy = np.clip(FORCING * self._mean_square_error(), FINEST_RESIDUAL * tol, COARSEST_RESIDUAL)
        return _System(rhs, float(accuracy), active)

    def _root_step(self, tol: float, may_be_local: bool) -> bool:
        """Returns whether the step was local."""
        system = self._root_system(tol, may_be_local)
        try:
            direction = self._hessian.solve(system.rhs, system.allowed, system.active)
        except ConvergenceError:
            if not self._is_rough:
                raise
            self._make_exact(self._diagram.psi.copy(), self._floors())
            return self._root_step(tol, may_be_local)
        is_local = system.active is not None
        del system  # its memory is needed for the diagram
        self._advance(direction, is_local, tol)
        return is_local

    def _advance(self, direction: np.ndarray, is_local: bool, tol: float) -> None:
        """Halve a root step until few enough cells starve. If no length will do, stay where it began."""
        psi = self._diagram.psi.copy()
        floors = self._floors()
        was_rough = self._is_rough
        roughness = self._next_roughness(tol)
        keeps_other_cells = is_local and roughness == self._diagram.roughness
        self._lengthen()
        while not self._try(psi + self._length * direction, floors, self._revivals, keeps_other_cells, roughness):
            keeps_other_cells = False  # a refused diagram leaves none to keep
            self._length /= 2
            if self._length < SHORTEST_ROOT_STEP:
                if was_rough:
                    self._make_exact(psi, floors)
                else:
                    self._restore(psi)
                return

    # Damped steps

    def _damped_step(self, floors: np.ndarray, worst: float, tol: float) -> None:
        """Halve the length t until no cell starves, and the norm of m - V falls to (1 - t / 2) of what it was."""
        volume = self._diagram.volume
        target = self._target
        psi = self._diagram.psi.copy()
        error_before = self._rms_volume_error()
        allowed = DAMPED_CELL_RESIDUAL * np.minimum(volume, worst * target)
        allowed = np.minimum(DAMPED_RMS_RESIDUAL * error_before, allowed)
        rhs = target - volume
        rhs -= self._diagram.mean(rhs)
        direction = self._hessian.solve(rhs, allowed)
        del rhs, allowed  # their memory is needed for the diagram
        self._lengthen()
        while True:
            has_all_cells = self._try(psi + self._length * direction, floors)
            if has_all_cells and self._rms_volume_error() <= (1 - self._length / 2) * error_before:
                return
            self._length /= 2
            if self._length < SHORTEST_DAMPED_STEP:
                raise ConvergenceError(
                    f"the volume error is stuck at {worst:.1e}, above the tolerance {tol:g}, most likely at the "
                    "limit of double precision. Use a larger --tol."
                )

    def _damped_steps(self, tol: float, after_step: Callable[[], None]) -> None:
        """Take them until the worst error has fallen to DAMPED_GOAL."""
        smallest = self._min(np.minimum(self._diagram.volume, self._target))
        floors = np.full(len(self._target), DAMPED_FLOOR * smallest)
        worst = self.worst_error()
        goal = max(tol, DAMPED_GOAL * min(1.0, worst))
        while worst > goal:
            self._damped_step(floors, worst, tol)
            worst = self._finish_step("damped step", tol, after_step)

    # The whole solve

    def _report_step(self, kind: str, worst: float, typical: float, progress: float) -> None:
        message = f"{kind} {self._counts.newton_steps}: "
        message += f"max |V/m - 1| = {worst:.2e}, rms {typical:.1e}, length {self._length:g}"
        revived = self._diagram.revivals
        if revived > 0:
            message += f", {revived} revived"
        log(self._comm, message, progress)

    def _finish_step(self, kind: str, tol: float, after_step: Callable[[], None]) -> float:
        """Count and report a step, and return the worst error that it has left."""
        self._counts.newton_steps += 1
        worst = self.worst_error()
        typical = self.rms_error()
        self._report_step(kind, worst, typical, _progress(np.sqrt(worst * typical), tol))
        if worst > tol:
            after_step()
            if self._counts.newton_steps >= MOST_STEPS:
                raise ConvergenceError(f"the volume error is {worst:.1e} after {MOST_STEPS} steps. Use a larger --tol.")
        return worst

    def _is_stuck(self, idleness: _Idleness) -> bool:
        return idleness.steps >= PATIENCE or self._length < SHORTEST_ROOT_STEP

    def run(self, tol: float, after_step: Callable[[], None]) -> None:
        """Step until every |V / m - 1| of a proved diagram is within `tol`.

        `after_step` is called after each step that falls short.
        """
        idleness = _Idleness()
        stalls = 0
        while True:
            worst_before = self.worst_error()
            if worst_before <= tol and not self._is_rough:
                return
            is_stuck = self._is_stuck(idleness)
            if self._is_rough and (is_stuck or worst_before <= tol):
                self._make_exact(self._diagram.psi.copy(), self._floors())
                continue
            if is_stuck:
                self._damped_steps(tol, after_step)
                idleness.steps = 0
                continue

            was_local = self._root_step(tol, may_be_local=stalls < LOCAL_PATIENCE)
            worst = self._finish_step("local step" if was_local else "step", tol, after_step)
            if not was_local:
                stalls = 0
            elif worst >= STALLED_SHARE * worst_before:
                stalls += 1
            idleness.note(self._mean_square_error(), may_count=not was_local or stalls == LOCAL_PATIENCE)

    def _meets(self, goal: float) -> bool:
        error = self.rms_error()
        is_early = self._counts.newton_steps < FEWEST_RMS_STEPS
        return error <= (EARLY_RMS_SHARE * goal if is_early else goal)

    def run_to_rms(self, goal: float, after_step: Callable[[], None]) -> None:
        """Step until the rms of ln(V / m) is within `goal`, in a diagram that is proved or overlaps very little.

        `after_step` is called after each step that falls short.
        """
        idleness = _Idleness(self._mean_square_error())
        while not self._meets(goal) or abs(self._diagram.excess_volume()) > LARGEST_OVERLAP:
            if self._meets(goal):
                self._make_exact(self._diagram.psi.copy(), self._floors())
                continue
            if self._is_stuck(idleness):
                self.run(-np.expm1(-goal), after_step)  # it has the safeguards, and holds every cell to the goal
                return

            self._root_step(goal**2, may_be_local=False)
            self._counts.newton_steps += 1
            error = self.rms_error()
            self._report_step("step", self.worst_error(), error, _progress(error, goal))
            if not self._meets(goal):
                after_step()
            idleness.note(self._mean_square_error())
