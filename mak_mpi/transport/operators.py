"""Gives PETSc's Krylov solver its matrix and preconditioner.

By default both work on the graph's own rows. PETSc's preconditioners need an assembled copy, which is made only if
an option asks for one of them.
"""

from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np

from mak_mpi.parallel.halo import NO_LABEL
from mak_mpi.transport import multigrid
from mak_mpi.transport.laplacian import Csr, Laplacian
from mak_mpi.transport.petsc import PREFIX, destroyed_with, loaded_petsc, scoped_options

LARGEST_DIRECT_SOLVE = 1500  # GAMG takes a coarsest level that is larger
COARSEST_ROWS_PER_RANK = 50

ASSEMBLED_DEFAULTS = {
    "pc_type": "mg",
    # Gauss-Seidel forwards on the way down and backwards on the way up, which keeps the cycle symmetric.
    "pc_mg_distinct_smoothup": True,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "mg_levels_pc_sor_local_forward": True,
    "mg_levels_up_ksp_type": "richardson",
    "mg_levels_up_ksp_max_it": 1,
    "mg_levels_up_pc_type": "sor",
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
    """Whether any option that is in force asks for one of PETSc's own preconditioners."""
    options = loaded_petsc().Options(PREFIX).getAll()
    return any(name.startswith(("pc_", "mg_")) for name in options)


class _Shell:
    """The calls that PETSc makes to a matrix and to a preconditioner of type "python"."""

    def __init__(self, laplacian: Laplacian, singular: bool) -> None:
        self._laplacian = laplacian
        self._finest = multigrid.hierarchy(laplacian, singular)

    def mult(self, _matrix: Any, x: Any, product: Any) -> None:
        self._laplacian.multiply(x.array_r, product.array_w)

    def apply(self, _pc: Any, residual: Any, correction: Any) -> None:
        self._finest.correct(residual.array_r, correction.array_w)

    # Both are symmetric.
    multTranspose = mult
    applyTranspose = apply


def use_graph(ksp: Any, laplacian: Laplacian, singular: bool, cleanup: ExitStack) -> Any:
    """Collective. Have the solver use the Laplacian as it is, with our multigrid. Returns PETSc's matrix."""
    shell = _Shell(laplacian, singular)
    size = (laplacian.rows.count, None)  # on this rank, and on all, which PETSc works out
    matrix = destroyed_with(cleanup, loaded_petsc().Mat().createPython((size, size), shell, comm=laplacian.comm))
    matrix.setUp()
    ksp.setOperators(matrix)
    pc = destroyed_with(cleanup, ksp.getPC())
    pc.setType("python")
    pc.setPythonContext(shell)
    return matrix


class _CoarseLevel(NamedTuple):
    matrix: Any
    interpolation: Any  # to the next finer level


class _Assembler:
    """Makes PETSc's own sparse matrices, which last until `cleanup` closes. Methods are collective."""

    def __init__(self, cleanup: ExitStack) -> None:
        self._cleanup = cleanup
        self._petsc = loaded_petsc()

    def _adopted(self, laplacian: Laplacian, own: Csr, foreign: Csr, column_count: int) -> Any:
        """The matrix of these entries in this rank's own columns and in the others', without a copy."""
        sizes = ((laplacian.rows.count, None), (column_count, None))
        matrix = self._petsc.Mat().createAIJWithArrays(sizes, (own, foreign), comm=laplacian.comm)
        return destroyed_with(self._cleanup, matrix)

    def matrix(self, laplacian: Laplacian) -> Any:
        own, foreign = laplacian.assembled(self._petsc.IntType)
        return self._adopted(laplacian, own, foreign, laplacian.rows.count)

    def interpolation(self, laplacian: Laplacian, label: np.ndarray, count: int) -> Any:
        """The matrix P that copies the value of each of `count` aggregates to its rows."""
        index_type = self._petsc.IntType
        has_label = label != NO_LABEL
        starts = np.concatenate([[0], np.cumsum(has_label)]).astype(index_type)
        columns = label[has_label].astype(index_type)
        own = (starts, columns, np.ones(len(columns)))
        foreign = (np.zeros_like(starts), np.empty(0, index_type), np.empty(0))
        return self._adopted(laplacian, own, foreign, count)

    def regularised(self, matrix: Any) -> Any:
        """A copy with a slightly larger diagonal, which can be factorised."""
        shifted = destroyed_with(self._cleanup, matrix.copy())
        diagonal = destroyed_with(self._cleanup, matrix.getDiagonal())
        diagonal.scale(multigrid.COARSEST_SHIFT)
        shifted.setDiagonal(diagonal, self._petsc.InsertMode.ADD_VALUES)
        return shifted

    def coarser_levels(self, laplacian: Laplacian) -> list[_CoarseLevel]:
        """Those below this one, from the finest down. The rows stay on their ranks."""
        comm = laplacian.comm
        coarse_enough = max(multigrid.DIRECT_ROWS, COARSEST_ROWS_PER_RANK * comm.size)
        levels: list[_CoarseLevel] = []
        rows = comm.allreduce(laplacian.rows.count)
        while rows > coarse_enough:
            label, count = laplacian.rows.aggregates()
            coarse_rows = comm.allreduce(count)
            if coarse_rows == 0 or coarse_rows > multigrid.SLOWEST_COARSENING * rows:
                break
            interpolation = self.interpolation(laplacian, label, count)
            laplacian = laplacian.merged(label, count)
            matrix = self.matrix(laplacian)
            depth = len(levels) + 1
            matrix.scale(multigrid.OVERCORRECTION**-depth)  # a smaller matrix gives a larger correction
            levels.append(_CoarseLevel(matrix, interpolation))
            rows = coarse_rows
        return levels


def _use_aggregates(ksp: Any, matrix: Any, laplacian: Laplacian, cleanup: ExitStack) -> None:
    """Give PETSc's own multigrid our levels. If there are none, its coarse solver takes the whole matrix."""
    assembler = _Assembler(cleanup)
    levels = assembler.coarser_levels(laplacian)
    coarsest = levels[-1].matrix if levels else matrix
    coarsest_rows, _ = coarsest.getSize()
    coarse_type = "gamg" if coarsest_rows > LARGEST_DIRECT_SOLVE else "redundant"
    if not levels:
        cleanup.enter_context(scoped_options(defaults={}, overrides={"pc_type": coarse_type}))
        ksp.setOperators(matrix, assembler.regularised(matrix))
        return
    cleanup.enter_context(scoped_options(defaults={"mg_coarse_pc_type": coarse_type}, overrides={}))
    pc = destroyed_with(cleanup, ksp.getPC())
    pc.setType("mg")
    pc.setMGLevels(len(levels) + 1)

    # PETSc numbers the levels from the coarsest up.
    upwards = levels[::-1]
    matrices = [assembler.regularised(coarsest), *(level.matrix for level in upwards[1:]), matrix]
    for number, operator in enumerate(matrices):
        smoother = destroyed_with(cleanup, pc.getMGSmoother(number))
        smoother.setOperators(operator)
    for number, level in enumerate(upwards, start=1):
        pc.setMGInterpolation(number, level.interpolation)


def use_assembled(ksp: Any, laplacian: Laplacian, cleanup: ExitStack) -> Any:
    """Collective. Have the solver use an assembled copy, with one of PETSc's preconditioners. Returns that copy."""
    cleanup.enter_context(scoped_options(defaults=ASSEMBLED_DEFAULTS, overrides={}))
    matrix = _Assembler(cleanup).matrix(laplacian)
    ksp.setOperators(matrix)
    if loaded_petsc().Options(PREFIX).getString("pc_type") == "mg":
        _use_aggregates(ksp, matrix, laplacian, cleanup)
    return matrix
