"""The geometry of a distributed mesh, and fields on it. Element [i, j, k] is centred at (i, j, k) * box / nmesh."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from mak_mpi._kernels import painting
from mak_mpi.errors import InputError
from mak_mpi.mesh.fft import DEFAULT_BACKEND, plan_transform, rank_grid, require_backend
from mak_mpi.mesh.transform import AxisFactors, Block, Term, block_shape
from mak_mpi.parallel.collective import Comm, require_same_ranks
from mak_mpi.parallel.route import Route
from mak_mpi.points.periodic import as_boxsize

# Each window is this many cell-sized top-hats, convolved.
WINDOW_ORDER = {"none": 0, "ngp": 1, "cic": 2, "tsc": 3, "pcs": 4}
NYQUIST_SLACK = 1e-6  # k times a cell is pi at the Nyquist frequency, to within this share even in single precision
SMALLEST_DEFAULT_SIDE = 4  # cells


def as_nmesh(nmesh: ArrayLike) -> tuple[int, ...]:
    """The mesh's shape, from one or three whole numbers."""
    sizes = np.ravel(nmesh)
    if sizes.dtype.kind not in "iu" or len(sizes) not in (1, 3) or sizes.min() < 2:
        raise InputError(f"nmesh is {nmesh!s}. Give one whole number, or three, each at least 2.")
    return tuple(int(size) for size in np.broadcast_to(sizes, 3))


def default_nmesh(count: int, boxsize: np.ndarray, cells_per_spacing: float = 1.0) -> tuple[int, ...]:
    """A shape for `count` points: nearly cubic cells, in even numbers."""
    spacing = (boxsize.prod() / count) ** (1 / 3)
    cell = spacing / cells_per_spacing
    even_counts = [2 * round(side / cell / 2) for side in boxsize]
    return tuple(max(SMALLEST_DEFAULT_SIDE, cells) for cells in even_counts)


def local_voxels(nmesh: ArrayLike, comm: Comm, fft: str) -> float:
    """About how many elements of such a mesh this rank would hold, without making it."""
    require_backend(fft)
    shape = as_nmesh(nmesh)
    working_ranks = rank_grid(fft, shape, comm.size).size
    if comm.rank >= working_ranks:
        return 0.0
    return math.prod(shape) / working_ranks


def _gaussian(k: np.ndarray, radius: float) -> np.ndarray:
    return np.exp(-0.5 * (k * radius) ** 2)


def _run_of_each_index(run_starts: np.ndarray, length: int) -> np.ndarray:
    return (np.searchsorted(run_starts, np.arange(length), "right") - 1).astype(np.int32)


class Mesh:
    """A periodic mesh that is spread over the ranks. Making one is collective, and so are its transforms.

    Attributes
    ----------
    shape, size
        The whole mesh's numbers of elements along each axis, and in all.
    boxsize, cell
        The sides of the box, and of one cell.
    block, fourier_block
        Where this rank's elements lie in the whole mesh, and its modes among all modes.
    start
        The index of this rank's first element.
    forward, backward
        The transforms from this rank's elements to its modes, and back. The mode 0 is the mean.
    """

    def __init__(
        self, nmesh: ArrayLike, boxsize: ArrayLike, comm: Comm, fft: str = DEFAULT_BACKEND, dtype: DTypeLike = "f8"
    ) -> None:
        self.shape = as_nmesh(nmesh)
        self.boxsize = as_boxsize(boxsize)
        self.comm = comm
        self.fft = fft
        self.dtype = np.dtype(dtype)
        self.cell = self.boxsize / self.shape
        self.size = int(np.prod(self.shape))
        transform = plan_transform(fft, comm, self.shape, self.dtype)
        self.forward = transform.forward
        self.backward = transform.backward
        self.block = transform.real_block
        self.fourier_block = transform.fourier_block
        self.start = np.array([run.start for run in self.block], np.int64)
        self._map_owners()

    def _map_owners(self) -> None:
        """Element [i, j, :] is on rank pencil_rank[row_of[i], column_of[j]]."""
        nx, ny, _ = self.shape
        has_pencil = all(block_shape(self.block))
        corner = tuple(self.start[:2]) if has_pencil else None
        corners = {rank: each for rank, each in enumerate(self.comm.allgather(corner)) if each is not None}
        row_starts = np.unique([i for i, _ in corners.values()])
        column_starts = np.unique([j for _, j in corners.values()])
        self.row_of = _run_of_each_index(row_starts, nx)
        self.column_of = _run_of_each_index(column_starts, ny)
        self.pencil_rank = np.zeros((len(row_starts), len(column_starts)), np.int32)
        for rank, (i, j) in corners.items():
            self.pencil_rank[self.row_of[i], self.column_of[j]] = rank

    def zeros(self) -> np.ndarray:
        """NumPy asks for large pages here, but not in np.zeros. They are faster to get, and to reach at random."""
        return np.full(block_shape(self.block), 0, self.dtype)

    def flat_indices(self) -> np.ndarray:
        """The row-major global index of each element of this rank's block."""
        i, j, k = np.ogrid[self.block]
        return (i.astype(np.int64) * self.shape[1] + j) * self.shape[2] + k

    def whole_wavenumbers(self, axis: int) -> np.ndarray:
        """k along an axis, for the modes of all ranks."""
        frequencies_of = np.fft.rfftfreq if axis == 2 else np.fft.fftfreq
        k = 2 * np.pi * frequencies_of(self.shape[axis], self.cell[axis])
        return k.astype(self.dtype)

    def wavenumbers(self) -> list[np.ndarray]:
        """kx, ky and kz of this rank's modes, shaped to broadcast."""
        along_axes = [self.whole_wavenumbers(axis)[run] for axis, run in enumerate(self.fourier_block)]
        return list(np.ix_(*along_axes))

    def k_squared(self) -> np.ndarray:
        kx, ky, kz = self.wavenumbers()
        return kx**2 + ky**2 + kz**2

    def inverse_k_squared(self) -> np.ndarray:
        """1 / k^2, and 0 at k = 0."""
        k2 = self.k_squared()
        if all(run.start == 0 for run in self.fourier_block):
            k2[:1, :1, :1] = np.inf
        return np.divide(1, k2, out=k2)

    def _is_nyquist(self, k: np.ndarray, axis: int) -> np.ndarray:
        return np.abs(k) * self.cell[axis] > np.pi * (1 - NYQUIST_SLACK)

    def is_nyquist(self, axis: int) -> np.ndarray:
        """Which of this rank's modes are at the Nyquist frequency of an axis, shaped to broadcast."""
        return self._is_nyquist(self.wavenumbers()[axis], axis)

    def whole_derivative(self, axis: int) -> np.ndarray:
        """`derivative` without its factor i, for the modes of all ranks."""
        k = self.whole_wavenumbers(axis)
        return np.where(self._is_nyquist(k, axis), 0, k)

    def derivative(self, axis: int) -> np.ndarray:
        """i k along an axis; 0 at the Nyquist frequency, whose sign is undefined."""
        k = self.wavenumbers()[axis]
        return 1j * np.where(self.is_nyquist(axis), 0, k)

    def gaussian(self, radius: float) -> np.ndarray:
        """The filter exp(-k^2 radius^2 / 2)."""
        along_x, along_y, along_z = [_gaussian(k, radius) for k in self.wavenumbers()]
        return along_x * along_y * along_z

    def backward_smoothed(self, modes: np.ndarray, radius: float, overwrite: bool = False) -> np.ndarray:
        """Collective. The field of these modes after the `gaussian` filter. With `overwrite`, they may be lost."""
        filters = [AxisFactors(on_modes=_gaussian(self.whole_wavenumbers(axis), radius)) for axis in range(3)]
        return self.backward(modes, [Term(*filters)], overwrite)

    def window(self, name: str) -> np.ndarray:
        """The transform of a window of order p (Hockney & Eastwood 1988).

        It is the product over the axes of (sin x / x)^p, with x = k cell / 2.
        """
        top_hats = [np.sinc(k * cell / (2 * np.pi)) for k, cell in zip(self.wavenumbers(), self.cell, strict=True)]
        along_x, along_y, along_z = [top_hat ** WINDOW_ORDER[name] for top_hat in top_hats]
        return along_x * along_y * along_z

    def sharpened(self, values: np.ndarray, window: str) -> np.ndarray:
        """Collective. Reading a field through a window smooths it, which this undoes beforehand."""
        return self.backward(self.forward(values) / self.window(window))

    def _route_to(self, flat_index: np.ndarray) -> Route:
        i, j = np.divmod(flat_index // self.shape[2], self.shape[1])
        return Route(self.comm, self.pencil_rank[self.row_of[i], self.column_of[j]])

    def values_at(self, values: np.ndarray, flat_index: np.ndarray) -> np.ndarray:
        """Collective. The elements with these global indices, whichever rank holds them."""
        route = self._route_to(flat_index)
        i, j, k = np.unravel_index(route.forward(flat_index), self.shape)
        return route.backward(values[i - self.start[0], j - self.start[1], k])

    def add_at(self, values: np.ndarray, flat_index: np.ndarray, amounts: np.ndarray) -> None:
        """Collective. Add amounts to the elements with these global indices, whichever rank holds them."""
        if self.comm.size > 1:
            route = self._route_to(flat_index)
            flat_index = route.forward(flat_index)
            amounts = route.forward(amounts)
        painting.add_at(values, self.start, self.shape[1], flat_index, amounts)


class _CommonModes(NamedTuple):
    """Along one axis, the modes of this rank that another mesh has too."""

    here: np.ndarray  # their indices in this rank's block
    there: np.ndarray  # and in the whole of the other mesh


def _common_modes(source: Mesh, target: Mesh, axis: int) -> _CommonModes:
    old = source.shape[axis]
    new = target.shape[axis]
    k = source.wavenumbers()[axis].ravel()
    harmonic = np.rint(k * source.boxsize[axis] / (2 * np.pi)).astype(np.int64)
    is_below_nyquist = 2 * np.abs(harmonic) < min(old, new)
    here = np.flatnonzero(is_below_nyquist | (old == new))
    return _CommonModes(here, harmonic[here] % new)  # negative harmonics count from the end


def _modes_for(block: Block, modes: np.ndarray, common: list[_CommonModes]) -> tuple[np.ndarray, np.ndarray]:
    """Those of this rank's modes that fall into a block of the other mesh: their flat indices in it, and values."""
    sources = []
    targets = []
    for run, along in zip(block, common, strict=True):
        is_inside = (run.start <= along.there) & (along.there < run.stop)
        if not is_inside.any():
            return np.empty(0, np.intp), np.empty(0, modes.dtype)
        sources.append(along.here[is_inside])
        targets.append(along.there[is_inside] - run.start)
    index = np.ravel_multi_index(np.ix_(*targets), block_shape(block))
    return index.ravel(), modes[np.ix_(*sources)].ravel()


def resized_modes(modes: np.ndarray, source: Mesh, target: Mesh) -> np.ndarray:
    """Collective. The modes below both Nyquist frequencies, laid out for another mesh of the same box."""
    if source is target:
        return modes
    comm = source.comm
    require_same_ranks(comm, target.comm)
    common = [_common_modes(source, target, axis) for axis in range(3)]
    indices_by_rank = []
    values_by_rank = []
    for block in comm.allgather(target.fourier_block):
        index, values = _modes_for(block, modes, common)
        indices_by_rank.append(index)
        values_by_rank.append(values)
    route = Route(comm, np.arange(comm.size), run_lengths=np.array([len(each) for each in indices_by_rank]))
    index = route.forward(np.concatenate(indices_by_rank))
    resized = np.zeros(block_shape(target.fourier_block), modes.dtype)
    resized.ravel()[index] = route.forward(np.concatenate(values_by_rank))
    return resized
