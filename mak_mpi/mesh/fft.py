"""The choice of a distributed FFT, and of the grid of ranks that share it."""

from bisect import bisect_right
from collections.abc import Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

from mak_mpi.checks import require_choice
from mak_mpi.errors import InputError
from mak_mpi.mesh.staged_fft import StagedFft
from mak_mpi.mesh.transform import PLAIN, Block, RankGrid, Term, Transform, free_with, stored_planes
from mak_mpi.parallel.collective import Comm, divide_up
from mak_mpi.parallel.imports import import_together

EMPTY_BLOCK: Block = (slice(0, 0), slice(0, 0), slice(0, 0))
THINNEST_SLAB = 8  # planes


def _multiply(values: np.ndarray, block: Block, factors: Sequence[np.ndarray | float]) -> None:
    """In place, by factors along each whole axis."""
    for axis, (run, along_axis) in enumerate(zip(block, factors, strict=True)):
        lines = np.moveaxis(values, axis, -1)
        if isinstance(along_axis, np.ndarray):
            lines *= along_axis[run].astype(values.real.dtype)
        elif along_axis != 1:
            lines *= along_axis


class Pfft:
    """A Transform by PFFT, through pfft-python."""

    module = "pfft"

    @staticmethod
    def can_share(length: int, parts: int) -> bool:
        """PFFT rounds blocks up, and its planner can hang if that leaves the last rank nothing."""
        return (parts - 1) * divide_up(length, parts) < length

    def __init__(self, comm: Comm, shape: tuple[int, ...], grid: RankGrid, dtype: np.dtype) -> None:
        import pfft

        if dtype == "f8":
            to_modes = pfft.Type.PFFT_R2C
            to_real = pfft.Type.PFFT_C2R
        else:
            to_modes = pfft.Type.PFFTF_R2C
            to_real = pfft.Type.PFFTF_C2R
        # The modes stay transposed, which saves an exchange each way.
        common_flags = pfft.Flags.PFFT_ESTIMATE | pfft.Flags.PFFT_DESTROY_INPUT
        forward_flags = common_flags | pfft.Flags.PFFT_TRANSPOSED_OUT
        backward_flags = common_flags | pfft.Flags.PFFT_TRANSPOSED_IN
        self._ranks = pfft.ProcMesh(list(grid), comm=comm)
        free_with(self, self._ranks.comm.Free)  # pfft-python never does
        layout = pfft.Partition(to_modes, list(shape), self._ranks, forward_flags)
        self._real = pfft.LocalBuffer(layout)
        self._modes = pfft.LocalBuffer(layout)
        direction = pfft.Direction
        self._forward = pfft.Plan(layout, direction.PFFT_FORWARD, self._real, self._modes, to_modes, forward_flags)
        self._backward = pfft.Plan(layout, direction.PFFT_BACKWARD, self._modes, self._real, to_real, backward_flags)
        self.real_block = tuple(layout.local_i_slice)
        self.fourier_block = tuple(layout.local_o_slice)
        self._cells = int(np.prod(shape))

    def forward(self, values: np.ndarray) -> np.ndarray:
        self._real.view_input()[...] = values
        self._forward.execute(self._real, self._modes)
        modes = np.array(self._modes.view_output(), order="C")
        modes /= self._cells
        return modes

    def _term_in_buffer(self, modes: np.ndarray, term: Term) -> np.ndarray:
        self._modes.view_output()[...] = modes
        _multiply(self._modes.view_output(), self.fourier_block, [factors.on_modes for factors in term])
        self._backward.execute(self._modes, self._real)
        _multiply(self._real.view_input(), self.real_block, [factors.on_nodes for factors in term])
        return self._real.view_input()

    def backward(self, modes: np.ndarray, terms: Sequence[Term] = PLAIN, overwrite: bool = False) -> np.ndarray:
        values = np.array(self._term_in_buffer(modes, terms[0]), order="C")
        for term in terms[1:]:
            values += self._term_in_buffer(modes, term)
        return values


class Idle:
    """The part of a rank for which the mesh has no pencil."""

    real_block = EMPTY_BLOCK
    fourier_block = EMPTY_BLOCK

    def forward(self, values: np.ndarray) -> np.ndarray:
        return values.astype(np.result_type(values, np.complex64))

    def backward(self, modes: np.ndarray, terms: Sequence[Term] = PLAIN, overwrite: bool = False) -> np.ndarray:
        return modes.real.copy()


BACKENDS: dict[str, Any] = {"mpi4py-fft": StagedFft, "pfft": Pfft}
DEFAULT_BACKEND = "mpi4py-fft"


def require_backend(name: str) -> None:
    from importlib.util import find_spec

    require_choice("the FFT library", name, BACKENDS)
    if name == "pfft" and find_spec("pfft") is None:
        raise InputError("pfft-python is not installed. Run pip install 'mak_mpi[pfft]', or use --fft mpi4py-fft.")


def _merit(grid: RankGrid) -> tuple[int, int, int]:
    """More ranks are better, then a squarer grid, and then more rows."""
    return grid.size, min(grid), grid.rows


def rank_grid(name: str, shape: tuple[int, ...], ranks: int) -> RankGrid:
    """Slabs while they are thick, as they save a transpose; else the squarest pencils that use the most ranks."""
    nx, ny, nz = shape
    if nz <= 2:  # too small to be worth sharing
        return RankGrid(1, 1)
    # The grid's rows share out x and later y. Its columns share out y and later the modes' z.
    can_share = BACKENDS[name].can_share
    counts = [count for count in range(1, min(ranks, ny) + 1) if can_share(ny, count)]
    row_counts = [count for count in counts if can_share(nx, count)]
    column_counts = [count for count in counts if can_share(stored_planes(nz), count)]
    if ranks in row_counts and THINNEST_SLAB * ranks <= min(nx, ny):
        return RankGrid(ranks, 1)
    grids = []
    for rows in row_counts:
        fitting = bisect_right(column_counts, ranks // rows)
        grids.append(RankGrid(rows, column_counts[fitting - 1]))
    return max(grids, key=_merit)


def plan_transform(name: str, comm: Comm, shape: tuple[int, ...], dtype: np.dtype) -> Transform:
    """Collective. This rank's part of the transforms of such a mesh, by the library of this name."""
    require_backend(name)
    backend = BACKENDS[name]
    import_together([backend.module], comm)
    grid = rank_grid(name, shape, comm.size)
    # Splitting also sheds a Cartesian topology, which the libraries would take for their own.
    working = comm.Split(0 if comm.rank < grid.size else MPI.UNDEFINED)
    if working == MPI.COMM_NULL:
        return Idle()
    transform = backend(working, shape, grid, dtype)
    free_with(transform, working.Free)
    return transform
