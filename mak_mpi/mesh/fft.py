"""Distributed FFTs behind one interface.

The ranks form a grid of rows and columns, which share out the mesh's first two axes. A rank's *block* of the mesh is
thus a *pencil*, whole along the last axis, or a *slab* if the grid has one column. Its block of the modes is another
one. A rank that the grid has no use for has empty blocks.
"""

import weakref
from bisect import bisect_right
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from mpi4py import MPI

from mak_mpi.checks import require_choice
from mak_mpi.errors import InputError
from mak_mpi.parallel.collective import Comm, divide_up
from mak_mpi.parallel.imports import import_together

Block = tuple[slice, ...]
EMPTY_BLOCK: Block = (slice(0, 0), slice(0, 0), slice(0, 0))
THINNEST_SLAB = 8  # planes


class RankGrid(NamedTuple):
    rows: int
    columns: int

    @property
    def size(self) -> int:
        return self.rows * self.columns


def stored_planes(length: int) -> int:
    """How many planes of modes are kept along a last axis of this length. The others are their conjugates."""
    return length // 2 + 1


def _free_with(owner: object, free: Callable[[], None]) -> None:
    """MPI has few communicators to give, so each is freed when its owner goes. At exit, MPI may have ended."""
    finalizer = weakref.finalize(owner, free)
    finalizer.atexit = False


def block_shape(block: Block) -> tuple[int, ...]:
    return tuple(int(run.stop - run.start) for run in block)


class Transform(Protocol):
    """`forward` divides by the number of cells, so that mode 0 is the mean. Both return new arrays."""

    real_block: Block
    fourier_block: Block

    def forward(self, values: np.ndarray) -> np.ndarray: ...

    def backward(self, modes: np.ndarray) -> np.ndarray: ...


class Mpi4pyFft:
    """A Transform by mpi4py-fft."""

    module = "mpi4py_fft"

    @staticmethod
    def can_share(length: int, parts: int) -> bool:
        """Whether an axis of this length can be shared among so many ranks."""
        return parts <= length

    def __init__(self, comm: Comm, shape: tuple[int, ...], grid: RankGrid, dtype: np.dtype) -> None:
        from mpi4py_fft import PFFT

        # Collapsing saves slabs a transpose, but then shares out the modes' last axis, which has to be long enough.
        collapse = grid.columns == 1 and grid.rows <= stored_planes(shape[2])
        # A measured plan takes longer to make than the few transforms that we run on it.
        options = {"collapse": collapse, "planner_effort": "FFTW_ESTIMATE"}
        self._plan = PFFT(comm, shape, dtype=dtype, grid=(grid.rows, grid.columns, 1), **options)
        self.real_block = self._plan.local_slice(forward_output=False)
        self.fourier_block = self._plan.local_slice(forward_output=True)
        _free_with(self, self._plan.destroy)

    def forward(self, values: np.ndarray) -> np.ndarray:
        return np.array(self._plan.forward(values))

    def backward(self, modes: np.ndarray) -> np.ndarray:
        return np.array(self._plan.backward(modes))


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
        _free_with(self, self._ranks.comm.Free)  # pfft-python never does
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

    def backward(self, modes: np.ndarray) -> np.ndarray:
        self._modes.view_output()[...] = modes
        self._backward.execute(self._modes, self._real)
        return np.array(self._real.view_input(), order="C")


class Idle:
    """The part of a rank for which the mesh has no pencil."""

    real_block = EMPTY_BLOCK
    fourier_block = EMPTY_BLOCK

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


def _merit(grid: RankGrid) -> tuple[int, int, int]:
    """More ranks are better, then a squarer grid, and then more rows."""
    return grid.size, min(grid), grid.rows


def rank_grid(name: str, shape: tuple[int, ...], ranks: int) -> RankGrid:
    """Slabs while they are thick, as they save a transpose; else the squarest pencils that use the most ranks."""
    nx, ny, nz = shape
    if nz <= 2:  # mpi4py-fft cannot transpose these: it tells real from complex by the last axis's length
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
    _free_with(transform, working.Free)
    return transform
