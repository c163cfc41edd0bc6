"""The Hessian system of a Newton step, solved by PETSc's conjugate gradients with algebraic multigrid."""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np

from mak_mpi._kernels.laplacian import eighth_powers
from mak_mpi.errors import ConvergenceError, InputError
from mak_mpi.parallel.collective import reduce_number
from mak_mpi.parallel.report import Timings
from mak_mpi.transport import operators
from mak_mpi.transport.diagram import Diagram
from mak_mpi.transport.laplacian import Laplacian
from mak_mpi.transport.petsc import PREFIX, destroyed_with, loaded_petsc, scoped_options

MOST_ITERATIONS, MOST_ROUGH_ITERATIONS = 3000, 100
# The couplings are in single precision, so the matrix is symmetric only to this. CG can stall beyond it.
FINEST_REDUCTION = 1e-7
# Residuals, in units of what is allowed, may sum in the eighth power to 1 for every so many cells, or to 1 in all.
# Holding a large box to its one worst cell would cost iterations that the Newton steps have no use for.
CELLS_AN_OUTLIER = 1000
# With this norm, the last residual is not preconditioned.
DEFAULTS = {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned"}


class Hessian:
    """dV/dpsi of the diagram's present cells. Collective."""

    def __init__(self, diagram: Diagram, timings: Timings, options: Mapping[str, Any]) -> None:
        self._diagram, self._comm, self._timings, self._options = diagram, diagram.comm, timings, options
        self._petsc = loaded_petsc()
        self._cleanup = ExitStack()
        self.iterations = 0

    def takes_rough_diagrams(self) -> bool:
        """PETSc's own preconditioners are given only symmetric matrices."""
        with scoped_options({}, self._options):
            return not operators.names_a_preconditioner()

    def _keep(self, thing: Any) -> Any:
        return destroyed_with(self._cleanup, thing)

    def _laplacian(self, active: np.ndarray | None) -> Laplacian:
        whole = Laplacian.of_cells(self._diagram, self._cleanup)
        if active is None:
            return whole
        label = np.where(active, np.cumsum(active, dtype=np.int32) - 1, -1).astype(np.int32, copy=False)
        return whole.merged(label, int(active.sum()))

    def _solver(self, laplacian: Laplacian, singular: bool) -> Any:
        ksp = self._keep(self._petsc.KSP().create(self._comm))
        ksp.setOptionsPrefix(PREFIX)
        ksp.setTolerances(max_it=MOST_ROUGH_ITERATIONS if self._diagram.roughness else MOST_ITERATIONS)
        if operators.names_a_preconditioner():
            matrix = operators.use_assembled(ksp, laplacian, self._cleanup)
        else:
            matrix = operators.use_graph(ksp, laplacian, singular, self._cleanup)
        if singular:
            matrix.setNullSpace(self._keep(self._petsc.NullSpace().create(constant=True, comm=self._comm)))
        ksp.setFromOptions()
        ksp.setUp()
        return ksp

    def solve(self, rhs: np.ndarray, allowed: np.ndarray, active: np.ndarray | None = None) -> np.ndarray:
        """The change of psi that changes the volumes by `rhs`, to within about `allowed` in every cell.

        With `active`, psi is held fixed in the other cells and their volumes are left to follow.
        """
        try:
            with scoped_options(DEFAULTS, self._options), self._cleanup:
                with self._timings.phase("multigrid set-up"):
                    ksp = self._solver(self._laplacian(active), singular=active is None)
                with self._timings.phase("linear solves"):
                    if active is None:
                        return self._iterate(ksp, rhs, allowed)
                    change = np.zeros(len(rhs))
                    change[active] = self._iterate(ksp, rhs[active], allowed[active])
                    return change
        except self._petsc.Error as error:
            if not self._options:
                raise
            reason = str(error).splitlines()[-1]
            raise InputError(f"PETSc failed ({reason}). Check the PETSc options that you gave.") from error

    def _iterate(self, ksp: Any, rhs: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        solution = np.zeros(len(rhs))
        b, x, residual = (
            self._keep(self._petsc.Vec().createWithArray(values, (len(rhs), None), comm=self._comm))
            for values in (rhs, solution, np.zeros(len(rhs)))
        )
        reasons, first_norm = self._petsc.KSP.ConvergedReason, 0.0
        outliers = max(1.0, b.getSize() / CELLS_AN_OUTLIER)

        def test(ksp: Any, iteration: int, norm: float) -> int:
            nonlocal first_norm
            first_norm = first_norm if iteration else norm
            if not np.isfinite(norm):
                return reasons.DIVERGED_NANORINF
            if iteration and norm <= FINEST_REDUCTION * first_norm:
                return reasons.CONVERGED_RTOL
            if not iteration:
                return 0
            ksp.buildResidual(residual)
            excess = reduce_number(self._comm, eighth_powers(residual.array_r, allowed))
            return reasons.CONVERGED_ATOL if excess <= outliers else 0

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
