"""Gives PETSc's Krylov solver its matrix and preconditioner.

By default both work on the graph's own rows. PETSc's preconditioners need an assembled copy, which is made only if
an option asks for one of them.
"""

from contextlib import ExitStack
from typing import Any

import numpy as np

from mak_mpi.transport import multigrid
from mak_mpi.transport.laplacian import Csr, Laplacian
from mak_mpi.transport.petsc import PREFIX, destroyed_with, loaded_petsc, scoped_options

LARGEST_DIRECT_SOLVE = 1500  # GAMG takes a coarsest level that is larger
COARSEST_ROWS_A_RANK = 50

_SMOOTHER = {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor"}
ASSEMBLED_DEFAULTS = {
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


def names_a_preconditioner() -> bool:
    """Among the options that are in force."""
    return any(name.startswith(("pc_", "mg_")) for name in loaded_petsc().Options(PREFIX).getAll())


class _Shell:
    """The calls that PETSc makes to a matrix and to a preconditioner of type "python"."""

    def __init__(self, laplacian: Laplacian, singular: bool) -> None:
        self._laplacian, self._finest = laplacian, multigrid.hierarchy(laplacian, singular)

    def mult(self, _matrix: Any, x: Any, product: Any) -> None:
        self._laplacian.multiply(x.array_r, product.array_w)

    def apply(self, _pc: Any, residual: Any, correction: Any) -> None:
        correction.array_w[:] = self._finest.correction(residual.array_r)

    multTranspose, applyTranspose = mult, apply


def use_graph(ksp: Any, laplacian: Laplacian, singular: bool, cleanup: ExitStack) -> Any:
    """Collective. Returns the matrix."""
    shell, size = _Shell(laplacian, singular), (laplacian.rows.count, None)
    matrix = destroyed_with(cleanup, loaded_petsc().Mat().createPython((size, size), shell, comm=laplacian.comm))
    matrix.setUp()
    ksp.setOperators(matrix)
    pc = destroyed_with(cleanup, ksp.getPC())
    pc.setType("python")
    pc.setPythonContext(shell)
    return matrix


class _Assembler:
    def __init__(self, cleanup: ExitStack) -> None:
        self._cleanup, self._petsc = cleanup, loaded_petsc()

    def _adopted(self, laplacian: Laplacian, blocks: tuple[Csr, Csr], columns: int) -> Any:
        sizes = ((laplacian.rows.count, None), (columns, None))
        return destroyed_with(self._cleanup, self._petsc.Mat().createAIJWithArrays(sizes, blocks, comm=laplacian.comm))

    def matrix(self, laplacian: Laplacian) -> Any:
        return self._adopted(laplacian, laplacian.assembled(self._petsc.IntType), laplacian.rows.count)

    def interpolation(self, laplacian: Laplacian, label: np.ndarray, count: int) -> Any:
        kind, has_label = self._petsc.IntType, label >= 0
        starts = np.concatenate([[0], np.cumsum(has_label)]).astype(kind)
        own = starts, label[has_label].astype(kind), np.ones(starts[-1])
        return self._adopted(laplacian, (own, (np.zeros_like(starts), np.empty(0, kind), np.empty(0))), count)

    def regularised(self, matrix: Any) -> Any:
        shifted, diagonal = (destroyed_with(self._cleanup, each) for each in (matrix.copy(), matrix.getDiagonal()))
        diagonal.scale(multigrid.COARSEST_SHIFT)
        shifted.setDiagonal(diagonal, self._petsc.InsertMode.ADD_VALUES)
        return shifted

    def coarser_levels(self, laplacian: Laplacian) -> list[tuple[Any, Any]]:
        """Each one's matrix, and the interpolation from it. The rows stay on their ranks."""
        comm, levels = laplacian.comm, []
        coarsest = max(multigrid.DIRECT_ROWS, COARSEST_ROWS_A_RANK * comm.size)
        while (rows := comm.allreduce(laplacian.rows.count)) > coarsest:
            label, count = laplacian.rows.aggregates()
            if not 0 < comm.allreduce(count) <= multigrid.SLOWEST_COARSENING * rows:
                break
            interpolation, laplacian = self.interpolation(laplacian, label, count), laplacian.merged(label, count)
            levels.append((self.matrix(laplacian), interpolation))
            levels[-1][0].scale(multigrid.OVERCORRECTION ** -len(levels))
        return levels


def use_assembled(ksp: Any, laplacian: Laplacian, cleanup: ExitStack) -> Any:
    """Collective. Returns the matrix. PETSc's own multigrid, pc_type mg, gets our aggregates."""
    cleanup.enter_context(scoped_options(ASSEMBLED_DEFAULTS, {}))
    assembler = _Assembler(cleanup)
    matrix = assembler.matrix(laplacian)
    ksp.setOperators(matrix)
    if loaded_petsc().Options(PREFIX).getString("pc_type") != "mg":
        return matrix
    levels = assembler.coarser_levels(laplacian)
    *smoothed, coarsest = [matrix, *(operator for operator, _ in levels)]
    coarse_type = "gamg" if coarsest.getSize()[0] > LARGEST_DIRECT_SOLVE else "redundant"
    if not levels:
        cleanup.enter_context(scoped_options({}, {"pc_type": coarse_type}))
        ksp.setOperators(matrix, assembler.regularised(matrix))
        return matrix
    cleanup.enter_context(scoped_options({"mg_coarse_pc_type": coarse_type}, {}))
    pc = destroyed_with(cleanup, ksp.getPC())
    pc.setType("mg")
    pc.setMGLevels(len(levels) + 1)
    for number, operator in enumerate([assembler.regularised(coarsest), *reversed(smoothed)]):
        destroyed_with(cleanup, pc.getMGSmoother(number)).setOperators(operator)
    for number, (_, interpolation) in enumerate(reversed(levels), start=1):
        pc.setMGInterpolation(number, interpolation)
    return matrix
