"""Pencil FFTs behind one interface. Real blocks are whole along the last axis; a rank's block may be empty."""

import weakref
from bisect import bisect_right
from typing import Any, Protocol

import numpy as np
from mpi4py import MPI

from mak_mpi.checks import require_choice
from mak_mpi.errors import InputError
from mak_mpi.parallel.collective import Comm
from mak_mpi.parallel.imports import import_together

Block = tuple[slice, ...]
EMPTY_BLOCK: Block = (slice(0, 0),) * 3


def block_shape(block: Block) -> tuple[int, ...]:
    return tuple(int(run.stop - run.start) for run in block)


class Transform(Protocol):
    """`forward` divides by the number of cells, so that mode 0 is the mean. Both return new arrays."""

    real_block: Block
    fourier_block: Block

    def forward(self, values: np.ndarray) -> np.ndarray: ...

    def backward(self, modes: np.ndarray) -> np.ndarray: ...


class Mpi4pyFft:
    module = "mpi4py_fft"

    @staticmethod
    def can_share(length: int, parts: int) -> bool:
        return parts <= length

    def __init__(self, comm: Comm, shape: tuple[int, ...], grid: tuple[int, int], dtype: np.dtype) -> None:
        from mpi4py_fft import PFFT

        # Collapsing saves slabs a transpose, but then shares out the modes' last axis, which has to be long enough.
        collapse = grid[1] == 1 and grid[0] <= shape[2] // 2 + 1
        # A measured plan takes longer to make than the few transforms that we run on it.
        options = {"collapse": collapse, "planner_effort": "FFTW_ESTIMATE"}
        self._plan = PFFT(comm, shape, dtype=dtype, grid=(*grid, 1), **options)
        self.real_block, self.fourier_block = self._plan.local_slice(False), self._plan.local_slice(True)
        weakref.finalize(self, self._plan.destroy).atexit = False  # MPI has few communicators to give

    def forward(self, values: np.ndarray) -> np.ndarray:
        return np.array(self._plan.forward(values))

    def backward(self, modes: np.ndarray) -> np.ndarray:
        return np.array(self._plan.backward(modes))


class Pfft:
    module = "pfft"

    @staticmethod
    def can_share(length: int, parts: int) -> bool:
        """PFFT rounds blocks up, and its planner can hang if that leaves the last rank nothing."""
        return (parts - 1) * -(-length // parts) < length

    def __init__(self, comm: Comm, shape: tuple[int, ...], grid: tuple[int, int], dtype: np.dtype) -> None:
        import pfft

        forward, backward = (
            (pfft.Type.PFFT_R2C, pfft.Type.PFFT_C2R) if dtype == "f8" else (pfft.Type.PFFTF_R2C, pfft.Type.PFFTF_C2R)
        )
        flags, out, back = pfft.Flags, pfft.Flags.PFFT_TRANSPOSED_OUT, pfft.Flags.PFFT_TRANSPOSED_IN
        common = flags.PFFT_ESTIMATE | flags.PFFT_DESTROY_INPUT
        self._ranks = pfft.ProcMesh(list(grid), comm=comm)
        weakref.finalize(self, self._ranks.comm.Free).atexit = False  # pfft-python never does
        layout = pfft.Partition(forward, list(shape), self._ranks, common | out)
        self._real, self._modes = pfft.LocalBuffer(layout), pfft.LocalBuffer(layout)
        self._forward = pfft.Plan(layout, pfft.Direction.PFFT_FORWARD, self._real, self._modes, forward, common | out)
        self._backward = pfft.Plan(
            layout, pfft.Direction.PFFT_BACKWARD, self._modes, self._real, backward, common | back
        )
        self.real_block, self.fourier_block = tuple(layout.local_i_slice), tuple(layout.local_o_slice)
        self._cells = int(np.prod(shape))

    def forward(self, values: np.ndarray) -> np.ndarray:
        self._real.view_input()[...] = values
        self._forward.execute(self._real, self._modes)
        modes = np.array(self._modes.view_output(), order="C")
        modes /= self._cells
        return modes

    def backward(self, modes: np.ndarray) -> np.ndarray:
        self._modes.view_output()[...] = modes
        self._backward.execute(self._modes, self._real)
        return np.array(self._real.view_input(), order="C")


class Idle:
    """The part of a rank for which the mesh has no pencil."""

    real_block = fourier_block = EMPTY_BLOCK

    def forward(self, values: np.ndarray) -> np.ndarray:
        return values.astype(np.result_type(values, np.complex64))

    def backward(self, modes: np.ndarray) -> np.ndarray:
        return modes.real.copy()


BACKENDS: dict[str, Any] = {"mpi4py-fft": Mpi4pyFft, "pfft": Pfft}
DEFAULT_BACKEND = "mpi4py-fft"


def require_backend(name: str) -> None:
    from importlib.util import find_spec

    require_choice("the FFT library", name, BACKENDS)
    if name == "pfft" and find_spec("pfft") is None:
        raise InputError("pfft-python is not installed. Run pip install 'mak_mpi[pfft]', or use --fft mpi4py-fft.")


def rank_grid(name: str, shape: tuple[int, ...], ranks: int) -> tuple[int, int]:
    """Slabs while they are thick, as they save a transpose; else the squarest pencils that use the most ranks."""
    if shape[2] <= 2:  # mpi4py-fft cannot transpose these: it tells real from complex by the last axis's length
        return 1, 1
    can_share = BACKENDS[name].can_share
    counts = range(1, min(ranks, shape[1]) + 1)
    row_counts = [count for count in counts if can_share(shape[0], count) and can_share(shape[1], count)]
    column_counts = [count for count in counts if can_share(shape[1], count) and can_share(shape[2] // 2 + 1, count)]
    if ranks in row_counts and 8 * ranks <= min(shape[:2]):
        return ranks, 1
    grids = [(rows, column_counts[bisect_right(column_counts, ranks // rows) - 1]) for rows in row_counts]
    return max(grids, key=lambda grid: (grid[0] * grid[1], min(grid), grid[0]))


def plan_transform(name: str, comm: Comm, shape: tuple[int, ...], dtype: np.dtype) -> Transform:
    """Collective."""
    require_backend(name)
    import_together([BACKENDS[name].module], comm)
    grid = rank_grid(name, shape, comm.size)
    # Splitting also sheds a Cartesian topology, which the libraries would take for their own.
    working = comm.Split(0 if comm.rank < grid[0] * grid[1] else MPI.UNDEFINED)
    if working == MPI.COMM_NULL:
        return Idle()
    transform = BACKENDS[name](working, shape, grid, dtype)
    weakref.finalize(transform, working.Free).atexit = False
    return transform
