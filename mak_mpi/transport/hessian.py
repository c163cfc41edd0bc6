"""The Hessian system of a Newton step, solved by PETSc's conjugate gradients with algebraic multigrid."""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np

from mak_mpi._kernels import laplacian
from mak_mpi.errors import ConvergenceError, InputError
from mak_mpi.parallel.collective import offset_and_total
from mak_mpi.parallel.report import Timings
from mak_mpi.transport.diagram import Diagram
from mak_mpi.transport.multigrid import Blocks, hierarchy
from mak_mpi.transport.petsc import PREFIX, loaded_petsc, scoped_options

LARGEST_DIRECT_SOLVE = 1500  # GAMG takes a coarsest level that is larger
# Added to the coarsest diagonal, as a share of it, so that the constant vector does not make it singular.
COARSEST_SHIFT = 1e-6
MOST_ITERATIONS = 3000
# The couplings are in single precision, so the matrix is symmetric only to this. CG can stall beyond it.
FINEST_REDUCTION = 1e-7

_SMOOTHER = {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor"}
DEFAULTS = {
    "ksp_type": "cg",
    "ksp_norm_type": "natural",
    "pc_type": "mg",
    # Gauss-Seidel forwards on the way down and backwards on the way up, which keeps the cycle symmetric.
    "pc_mg_distinct_smoothup": True,
    **{f"mg_levels_{leg}{name}": value for leg in ("", "up_") for name, value in _SMOOTHER.items()},
    "mg_levels_pc_sor_local_forward": True,
    "mg_levels_up_pc_sor_local_backward": True,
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
        self._petsc = loaded_petsc()
        self._cleanup = ExitStack()
        self.iterations = 0

    def _keep(self, thing: Any) -> Any:
        self._cleanup.callback(thing.destroy)
        return thing

    def _assemble(self, active: np.ndarray) -> Blocks:
        count, number = int(active.sum()), np.full(len(active), -1, self._petsc.IntType)
        number[active] = offset_and_total(count, self._comm)[0] + np.arange(count)
        return Blocks(*laplacian.assemble(self._diagram.graph, self._diagram.ghosts.extended(number)))

    def _matrix(self, blocks: Blocks, columns: int) -> Any:
        """PETSc adopts the arrays, and renumbers the foreign columns in place."""
        sizes = ((blocks.rows, None), (columns, None))
        return self._keep(self._petsc.Mat().createAIJWithArrays(sizes, tuple(blocks), comm=self._comm))

    def _regularised(self, matrix: Any) -> Any:
        shifted, diagonal = self._keep(matrix.copy()), self._keep(matrix.getDiagonal())
        diagonal.scale(COARSEST_SHIFT)
        shifted.setDiagonal(diagonal, self._petsc.InsertMode.ADD_VALUES)
        return shifted

    def _solver(self, finest: Blocks, singular: bool) -> Any:
        ours = self._petsc.Options(PREFIX).getString("pc_type") == "mg"
        levels, interpolations = hierarchy(finest, self._comm) if ours else ([finest], [])
        operators = [self._matrix(level, level.rows) for level in levels]
        if singular:
            operators[0].setNullSpace(self._keep(self._petsc.NullSpace().create(constant=True, comm=self._comm)))
        ksp = self._keep(self._petsc.KSP().create(self._comm))
        ksp.setOptionsPrefix(PREFIX)
        ksp.setOperators(operators[0])
        ksp.setTolerances(max_it=MOST_ITERATIONS)
        coarse_type = "gamg" if operators[-1].getSize()[0] > LARGEST_DIRECT_SOLVE else "redundant"
        if interpolations:
            self._cleanup.enter_context(scoped_options({"mg_coarse_pc_type": coarse_type}, {}))
            pc = self._keep(ksp.getPC())
            pc.setType("mg")
            pc.setMGLevels(len(levels))
            for number, operator in enumerate([self._regularised(operators[-1]), *operators[-2::-1]]):
                self._keep(pc.getMGSmoother(number)).setOperators(operator)
            for number in range(1, len(levels)):
                pc.setMGInterpolation(number, self._matrix(interpolations[-number], levels[-number].rows))
        elif ours:
            self._cleanup.enter_context(scoped_options({}, {"pc_type": coarse_type}))
            ksp.setOperators(operators[0], self._regularised(operators[0]))
        ksp.setFromOptions()
        ksp.setUp()
        return ksp

    def solve(self, rhs: np.ndarray, allowed: np.ndarray, active: np.ndarray | None = None) -> np.ndarray:
        """The change of psi that changes the volumes by `rhs`, to within `allowed` in every cell.

        With `active`, psi is held fixed in the other cells and their volumes are left to follow.
        """
        rows = slice(None) if active is None else active
        try:
            with scoped_options(DEFAULTS, self._options), self._cleanup:
                with self._timings.phase("assembly"):
                    finest = self._assemble(np.ones(len(rhs), bool) if active is None else active)
                with self._timings.phase("multigrid set-up"):
                    ksp = self._solver(finest, singular=active is None)
                with self._timings.phase("linear solves"):
                    change = np.zeros(len(rhs))
                    change[rows] = self._iterate(ksp, rhs[rows], allowed[rows])
                    return change
        except self._petsc.Error as error:
            if not self._options:
                raise
            reason = str(error).splitlines()[-1]
            raise InputError(f"PETSc failed ({reason}). Check the PETSc options that you gave.") from error

    def _iterate(self, ksp: Any, rhs: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        solution = np.zeros(len(rhs))
        b, x, limit, residual = (
            self._keep(self._petsc.Vec().createWithArray(values, (len(rhs), None), comm=self._comm))
            for values in (rhs, solution, allowed, np.zeros(len(rhs)))
        )
        reasons, first_norm = self._petsc.KSP.ConvergedReason, 0.0

        def test(ksp: Any, iteration: int, norm: float) -> int:
            nonlocal first_norm
            first_norm = first_norm if iteration else norm
            if not np.isfinite(norm):
                return reasons.DIVERGED_NANORINF
            if iteration and norm <= FINEST_REDUCTION * first_norm:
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
