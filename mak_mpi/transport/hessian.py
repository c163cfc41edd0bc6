"""The Hessian system of a Newton step, solved by PETSc's conjugate gradients with algebraic multigrid.

The hierarchy uses our own plain aggregates, which cost far less to make than GAMG's or BoomerAMG's. They stay within
a rank; once a level is too small to share out, GAMG or a direct solve takes over.
"""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np

from mak_mpi._kernels import laplacian
from mak_mpi.errors import ConvergenceError, InputError
from mak_mpi.parallel.collective import offset_and_total
from mak_mpi.parallel.report import Timings
from mak_mpi.transport.diagram import Diagram
from mak_mpi.transport.petsc import PREFIX, PETSc, scoped_options

AGGREGATION_ROUNDS = 2
COARSEST_ROWS, COARSEST_ROWS_PER_RANK = 400, 100
LARGEST_DIRECT_SOLVE = 1500
# Piecewise-constant interpolation makes a coarse operator too stiff.
COARSE_SOFTENING = 0.6
# Added to the coarsest diagonal, as a share of it, so that the constant vector does not make it singular.
COARSEST_SHIFT = 1e-6
MOST_ITERATIONS = 500

DEFAULTS = {
    "ksp_type": "cg",
    "ksp_norm_type": "natural",
    "pc_type": "mg",
    "pc_mg_cycle_type": "w",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "mg_coarse_ksp_type": "preonly",
    # Read only if the user chooses pc_type hypre.
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 3,
    "pc_hypre_boomeramg_strong_threshold": 0.5,
    "pc_hypre_boomeramg_agg_nl": 1,
}


class Hessian:
    """dV/dpsi of the diagram's present cells. Collective."""

    def __init__(self, diagram: Diagram, timings: Timings, options: Mapping[str, Any]) -> None:
        self._diagram, self._comm, self._timings, self._options = diagram, diagram.comm, timings, options
        self._cleanup = ExitStack()
        self.iterations = 0

    def _keep(self, thing: Any) -> Any:
        self._cleanup.callback(thing.destroy)
        return thing

    def _matrix(self, columns: int, blocks: list[tuple[np.ndarray, ...]]) -> Any:
        sizes = ((len(blocks[0][0]) - 1, None), (columns, None))
        return self._keep(PETSc.Mat().createAIJWithArrays(sizes, tuple(blocks), comm=self._comm))

    def _interpolation(self, block: tuple[np.ndarray, ...]) -> Any:
        label, count = laplacian.aggregate(*block, AGGREGATION_ROUNDS)
        starts, columns = np.arange(len(label) + 1, dtype=PETSc.IntType), label.astype(PETSc.IntType)
        return self._matrix(count, [(starts, columns, np.ones(len(label))), (0 * starts, columns[:0], np.empty(0))])

    def _hierarchy(self, matrix: Any, block: tuple[np.ndarray, ...]) -> tuple[list[Any], list[Any]]:
        """The operators and the interpolations to them, finest first."""
        operators, interpolations = [matrix], []
        while (rows := operators[-1].getSize()[0]) > max(COARSEST_ROWS, COARSEST_ROWS_PER_RANK * self._comm.size):
            interpolation = self._interpolation(block)
            if 2 * interpolation.getSize()[1] > rows:
                break
            interpolations.append(interpolation)
            operators.append(self._keep(operators[-1].ptap(interpolation)))
            operators[-1].scale(COARSE_SOFTENING)
            block = self._keep(operators[-1].getDiagonalBlock()).getValuesCSR()
        coarsest = self._keep(operators[-1].copy())
        diagonal = self._keep(coarsest.getDiagonal())
        diagonal.scale(COARSEST_SHIFT)
        coarsest.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
        return [*operators[:-1], coarsest], interpolations

    def _solver(self, matrix: Any, block: tuple[np.ndarray, ...]) -> Any:
        ksp = self._keep(PETSc.KSP().create(self._comm))
        ksp.setOptionsPrefix(PREFIX)
        ksp.setOperators(matrix)
        ksp.setTolerances(max_it=MOST_ITERATIONS)
        if PETSc.Options(PREFIX).getString("pc_type") == "mg":
            operators, interpolations = self._hierarchy(matrix, block)
            coarse_type = "gamg" if operators[-1].getSize()[0] > LARGEST_DIRECT_SOLVE else "redundant"
            self._cleanup.enter_context(scoped_options({"mg_coarse_pc_type": coarse_type}, {}))
            if not interpolations:
                self._cleanup.enter_context(scoped_options({}, {"pc_type": coarse_type}))
                ksp.setOperators(matrix, operators[0])
            else:
                pc = self._keep(ksp.getPC())
                pc.setType("mg")
                pc.setMGLevels(len(operators))
                for level, operator in enumerate(reversed(operators)):
                    self._keep(pc.getMGSmoother(level)).setOperators(operator)
                for level, interpolation in enumerate(reversed(interpolations), start=1):
                    pc.setMGInterpolation(level, interpolation)
        ksp.setFromOptions()
        ksp.setUp()
        return ksp

    def solve(self, rhs: np.ndarray, allowed: np.ndarray, active: np.ndarray | None = None) -> np.ndarray:
        """The change of psi that changes the volumes by `rhs`, to within `allowed` in every cell.

        With `active`, psi is held fixed in the other cells and their volumes are left to follow.
        """
        rows = np.arange(len(rhs)) if active is None else np.flatnonzero(active)
        try:
            with scoped_options(DEFAULTS, self._options), self._cleanup:
                with self._timings.phase("assembly"):
                    number = np.full(len(rhs), -1, PETSc.IntType)
                    number[rows] = offset_and_total(len(rows), self._comm)[0] + np.arange(len(rows))
                    blocks = laplacian.assemble(self._diagram.graph, self._diagram.ghosts.extended(number))
                    matrix = self._matrix(len(rows), blocks)
                    if active is None:
                        matrix.setNullSpace(self._keep(PETSc.NullSpace().create(constant=True, comm=self._comm)))
                with self._timings.phase("multigrid set-up"):
                    ksp = self._solver(matrix, blocks[0])
                with self._timings.phase("linear solves"):
                    change = np.zeros(len(rhs))
                    change[rows] = self._iterate(ksp, rhs[rows], allowed[rows])
                    return change
        except PETSc.Error as error:
            if not self._options:
                raise
            reason = str(error).splitlines()[-1]
            raise InputError(f"PETSc failed ({reason}). Check the PETSc options that you gave.") from error

    def _iterate(self, ksp: Any, rhs: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        solution = np.zeros(len(rhs))
        b, x, limit, residual = (
            self._keep(PETSc.Vec().createWithArray(values, (len(rhs), None), comm=self._comm))
            for values in (rhs, solution, allowed, np.zeros(len(rhs)))
        )
        reasons, first_norm = PETSc.KSP.ConvergedReason, 0.0

        def test(ksp: Any, iteration: int, norm: float) -> int:
            nonlocal first_norm
            first_norm = first_norm if iteration else norm
            if not np.isfinite(norm):
                return reasons.DIVERGED_NANORINF
            if iteration and norm <= 1e-13 * first_norm:  # all that rounding allows
                return reasons.CONVERGED_RTOL
            ksp.buildResidual(residual)
            return reasons.CONVERGED_ATOL if iteration and residual.maxPointwiseDivide(limit) <= 1 else 0

        ksp.setConvergenceTest(test)
        ksp.solve(b, x)
        self.iterations += ksp.getIterationNumber()
        if (reason := ksp.getConvergedReason()) < 0:
            name = next(name for name, value in vars(reasons).items() if value == reason)
            raise ConvergenceError(
                f"the linear solve stopped with {name} after {ksp.getIterationNumber()} iterations. "
                "Try a larger --tol, or another preconditioner, such as --petsc-options='-mak_pc_type gamg'."
            )
        return solution
