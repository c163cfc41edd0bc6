"""The Hessian system of a Newton step, solved by PETSc's conjugate gradients with algebraic multigrid.

Raising psi_i by d moves the facet between the cells i and j by d / |x_i - x_j|. With that facet's area A_ij,

    H_ij = dV_i / dpsi_j = -A_ij / |x_i - x_j|,    H_ii = -(the sum of H_ij over j != i).

So H is a graph Laplacian, whose weights A_ij / |x_i - x_j| we call *couplings*. It is singular, since adding a
constant to psi changes no cell, unless some psi are held fixed.
"""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np

from mak_mpi._kernels.laplacian import eighth_powers
from mak_mpi.errors import ConvergenceError, InputError
from mak_mpi.parallel.collective import Comm, reduce_number
from mak_mpi.parallel.halo import NO_LABEL
from mak_mpi.parallel.report import Timings
from mak_mpi.transport import operators
from mak_mpi.transport.diagram import Diagram
from mak_mpi.transport.laplacian import Laplacian
from mak_mpi.transport.petsc import PREFIX, destroyed_with, loaded_petsc, scoped_options

MOST_ITERATIONS = 3000
MOST_ROUGH_ITERATIONS = 100  # a solve that stalls on a rough diagram is repeated on an exact one
# The couplings are in single precision, so the matrix is symmetric only to this. CG can stall beyond it.
FINEST_REDUCTION = 1e-7
# Residuals, in units of what is allowed, may sum in the eighth power to 1 for every so many cells, or to 1 in all.
# Holding a large box to its one worst cell would cost iterations that the Newton steps have no use for.
CELLS_PER_OUTLIER = 1000
# With this norm, the last residual is not preconditioned.
DEFAULTS = {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned"}


class _Allowed(NamedTuple):
    """The residual that may be left in each cell is this share of its measure."""

    share: float
    measures: np.ndarray

    def of(self, active: np.ndarray) -> "_Allowed":
        return _Allowed(self.share, self.measures[active])


class _ConvergenceTest:
    """PETSc calls it after each iteration. It holds each cell's residual to what is allowed for that cell."""

    def __init__(self, allowed: _Allowed, residual: Any, comm: Comm) -> None:
        self._allowed = allowed
        self._residual = residual  # a PETSc vector to work in
        self._comm = comm
        self._outliers = max(1.0, residual.getSize() / CELLS_PER_OUTLIER)
        self._reasons = loaded_petsc().KSP.ConvergedReason
        self._first_norm = 0.0

    def __call__(self, ksp: Any, iteration: int, norm: float) -> int:
        if not np.isfinite(norm):
            return self._reasons.DIVERGED_NANORINF
        if iteration == 0:
            self._first_norm = norm
            return self._reasons.ITERATING
        if norm <= FINEST_REDUCTION * self._first_norm:
            return self._reasons.CONVERGED_RTOL
        ksp.buildResidual(self._residual)
        excess_here = eighth_powers(self._residual.array_r, self._allowed.share, self._allowed.measures)
        excess = reduce_number(self._comm, excess_here)
        if excess <= self._outliers:
            return self._reasons.CONVERGED_ATOL
        return self._reasons.ITERATING


class Hessian:
    """dV/dpsi of the diagram's present cells. `solve` is collective, and `iterations` counts those of all solves."""

    def __init__(self, diagram: Diagram, timings: Timings, options: Mapping[str, Any]) -> None:
        self._diagram = diagram
        self._comm = diagram.comm
        self._timings = timings
        self._options = options
        self._petsc = loaded_petsc()
        self._cleanup = ExitStack()
        self.iterations = 0

    def takes_rough_diagrams(self) -> bool:
        """PETSc's own preconditioners are given only symmetric matrices."""
        with scoped_options({}, self._options):
            return not operators.names_a_preconditioner()

    def _for_this_solve(self, petsc_object: Any) -> Any:
        return destroyed_with(self._cleanup, petsc_object)

    def _as_vector(self, values: np.ndarray) -> Any:
        """A PETSc vector that shares the memory of this rank's values."""
        return self._for_this_solve(self._petsc.Vec().createWithArray(values, (len(values), None), comm=self._comm))

    def _laplacian(self, active: np.ndarray | None) -> Laplacian:
        whole = Laplacian.of_cells(self._diagram, self._cleanup)
        if active is None:
            return whole
        label = np.cumsum(active, dtype=np.int32) - 1
        label[~active] = NO_LABEL
        return whole.merged(label, int(active.sum()))

    def _solver(self, laplacian: Laplacian, singular: bool) -> Any:
        ksp = self._for_this_solve(self._petsc.KSP().create(self._comm))
        ksp.setOptionsPrefix(PREFIX)
        ksp.setTolerances(max_it=MOST_ROUGH_ITERATIONS if self._diagram.roughness else MOST_ITERATIONS)
        if operators.names_a_preconditioner():
            matrix = operators.use_assembled(ksp, laplacian, self._cleanup)
        else:
            matrix = operators.use_graph(ksp, laplacian, singular, self._cleanup)
        if singular:
            constants = self._for_this_solve(self._petsc.NullSpace().create(constant=True, comm=self._comm))
            matrix.setNullSpace(constants)
        ksp.setFromOptions()
        ksp.setUp()
        return ksp

    def solve(self, rhs: np.ndarray, allowed: np.ndarray | float, active: np.ndarray | None = None) -> np.ndarray:
        """The change of psi that changes the volumes by `rhs`, to within about `allowed` in every cell.

        A number for `allowed` is a share of each cell's volume, which saves an array. With `active`, psi is held fixed
        in the other cells and their volumes are left to follow.
        """
        limits = _Allowed(1.0, allowed) if isinstance(allowed, np.ndarray) else _Allowed(allowed, self._diagram.volume)
        try:
            with scoped_options(DEFAULTS, self._options), self._cleanup:
                with self._timings.phase("multigrid set-up"):
                    laplacian = self._laplacian(active)
                    ksp = self._solver(laplacian, singular=active is None)
                with self._timings.phase("linear solves"):
                    if active is None:
                        return self._iterate(ksp, laplacian, rhs, limits)
                    change = np.zeros(len(rhs))
                    change[active] = self._iterate(ksp, laplacian, rhs[active], limits.of(active))
                    return change
        except self._petsc.Error as error:
            if not self._options:
                raise
            reason = str(error).splitlines()[-1]
            raise InputError(f"PETSc failed ({reason}). Check the PETSc options that you gave.") from error

    def _iterate(self, ksp: Any, laplacian: Laplacian, rhs: np.ndarray, allowed: _Allowed) -> np.ndarray:
        solution = np.zeros(len(rhs))
        rhs_vector = self._as_vector(rhs)
        solution_vector = self._as_vector(solution)
        residual_vector = self._as_vector(laplacian.scratch()[: len(rhs)])
        ksp.setConvergenceTest(_ConvergenceTest(allowed, residual_vector, self._comm))
        ksp.solve(rhs_vector, solution_vector)
        self.iterations += ksp.getIterationNumber()
        reason = ksp.getConvergedReason()
        if reason < 0:
            reasons = vars(self._petsc.KSP.ConvergedReason)
            name = next(name for name, value in reasons.items() if value == reason)
            raise ConvergenceError(
                f"the linear solve stopped with {name} after {ksp.getIterationNumber()} iterations. "
                "Try a larger --tol, or another preconditioner, such as --petsc-options='-mak_pc_type gamg'."
            )
        return solution
