"""The geometry of a distributed mesh, and fields on it. Element [i, j, k] is centred at (i, j, k) * box / nmesh."""

import math

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from mak_mpi._kernels import painting
from mak_mpi.errors import InputError
from mak_mpi.mesh.fft import block_shape, plan_transform, rank_grid, require_backend
from mak_mpi.parallel.collective import Comm, require_same_ranks
from mak_mpi.parallel.route import Route
from mak_mpi.points.periodic import as_boxsize

# Each window is this many cell-sized top-hats, convolved.
WINDOW_ORDER = {"none": 0, "ngp": 1, "cic": 2, "tsc": 3, "pcs": 4}


def as_nmesh(nmesh: ArrayLike) -> tuple[int, ...]:
    sizes = np.ravel(nmesh)
    if sizes.dtype.kind not in "iu" or len(sizes) not in (1, 3) or sizes.min() < 2:
        raise InputError(f"nmesh is {nmesh!s}. Give one whole number, or three, each at least 2.")
    return tuple(int(size) for size in np.broadcast_to(sizes, 3))


def default_nmesh(count: int, boxsize: np.ndarray, cells_per_spacing: float = 1.0) -> tuple[int, ...]:
    """Nearly cubic cells, in even numbers."""
    cell = (boxsize.prod() / count) ** (1 / 3) / cells_per_spacing
    return tuple(max(4, 2 * round(side / cell / 2)) for side in boxsize)


def local_voxels(nmesh: ArrayLike, comm: Comm, fft: str) -> float:
    """About how many elements of such a mesh this rank would hold, without making it."""
    require_backend(fft)
    shape = as_nmesh(nmesh)
    working = math.prod(rank_grid(fft, shape, comm.size))
    return math.prod(shape) / working if comm.rank < working else 0.0


class Mesh:
    """Making one, and its transforms, are collective."""

    def __init__(
        self, nmesh: ArrayLike, boxsize: ArrayLike, comm: Comm, fft: str = "mpi4py-fft", dtype: DTypeLike = "f8"
    ) -> None:
        self.shape, self.boxsize = as_nmesh(nmesh), as_boxsize(boxsize)
        self.comm, self.fft, self.dtype = comm, fft, np.dtype(dtype)
        self.cell = self.boxsize / self.shape
        self.size = int(np.prod(self.shape))
        transform = plan_transform(fft, comm, self.shape, self.dtype)
        self.forward, self.backward = transform.forward, transform.backward
        self.block, self.fourier_block = transform.real_block, transform.fourier_block
        self.start = np.array([run.start for run in self.block], np.int64)
        self._map_owners()

    def _map_owners(self) -> None:
        """Element [i, j, :] is on rank pencil_rank[row_of[i], column_of[j]]."""
        corners = self.comm.allgather(tuple(self.start[:2]) if all(block_shape(self.block)) else None)
        rows, columns = (np.unique([corner[axis] for corner in corners if corner]) for axis in (0, 1))
        self.row_of = (np.searchsorted(rows, np.arange(self.shape[0]), "right") - 1).astype(np.int32)
        self.column_of = (np.searchsorted(columns, np.arange(self.shape[1]), "right") - 1).astype(np.int32)
        self.pencil_rank = np.zeros((len(rows), len(columns)), np.int32)
        for rank, corner in enumerate(corners):
            if corner:
                self.pencil_rank[self.row_of[corner[0]], self.column_of[corner[1]]] = rank

    def zeros(self) -> np.ndarray:
        return np.zeros(block_shape(self.block), self.dtype)

    def flat_indices(self) -> np.ndarray:
        """The row-major global index of each element of this rank's block."""
        i, j, k = np.ogrid[self.block]
        return (i.astype(np.int64) * self.shape[1] + j) * self.shape[2] + k

    def wavenumbers(self) -> list[np.ndarray]:
        """kx, ky and kz of this rank's modes, shaped to broadcast."""
        frequencies = (np.fft.fftfreq, np.fft.fftfreq, np.fft.rfftfreq)
        axes = zip(frequencies, self.shape, self.cell, self.fourier_block, strict=True)
        return list(np.ix_(*[(2 * np.pi * of(n, cell)[run]).astype(self.dtype) for of, n, cell, run in axes]))

    def k_squared(self) -> np.ndarray:
        kx, ky, kz = self.wavenumbers()
        return kx**2 + ky**2 + kz**2

    def inverse_k_squared(self) -> np.ndarray:
        """1 / k^2, and 0 at k = 0."""
        k2 = self.k_squared()
        return np.divide(1, k2, out=k2, where=k2 > 0)

    def derivative(self, axis: int) -> np.ndarray:
        """i k along an axis; 0 at the Nyquist frequency, whose sign is undefined."""
        k = self.wavenumbers()[axis]
        return 1j * np.where(np.abs(k) * self.cell[axis] > np.pi * (1 - 1e-6), 0, k)

    def gaussian(self, radius: float) -> np.ndarray:
        fx, fy, fz = (np.exp(-0.5 * (k * radius) ** 2) for k in self.wavenumbers())
        return fx * fy * fz

    def window(self, name: str) -> np.ndarray:
        sincs = (np.sinc(k * cell / (2 * np.pi)) for k, cell in zip(self.wavenumbers(), self.cell, strict=True))
        fx, fy, fz = (sinc ** WINDOW_ORDER[name] for sinc in sincs)
        return fx * fy * fz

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
            flat_index, amounts = route.forward(flat_index), route.forward(amounts)
        painting.add_at(values, self.start, self.shape[1], flat_index, amounts)


def resized_modes(modes: np.ndarray, source: Mesh, target: Mesh) -> np.ndarray:
    """Collective. The modes below both Nyquist frequencies, laid out for another mesh of the same box."""
    if source is target:
        return modes
    require_same_ranks(source.comm, target.comm)
    kept: list[np.ndarray] = []
    places: list[np.ndarray] = []
    for k, side, old, new in zip(source.wavenumbers(), source.boxsize, source.shape, target.shape, strict=True):
        harmonic = np.rint(k.ravel() * side / (2 * np.pi)).astype(np.int64)
        kept.append(np.flatnonzero((2 * np.abs(harmonic) < min(old, new)) | (old == new)))
        places.append(harmonic[kept[-1]] % new if len(places) < 2 else harmonic[kept[-1]])
    pieces = []
    for rank, block in enumerate(source.comm.allgather(target.fourier_block)):
        inside = [(run.start <= place) & (place < run.stop) for run, place in zip(block, places, strict=True)]
        if all(mask.any() for mask in inside):
            local = [place[mask] - run.start for place, mask, run in zip(places, inside, block, strict=True)]
            values = modes[np.ix_(*[rows[mask] for rows, mask in zip(kept, inside, strict=True)])].ravel()
            index = np.ravel_multi_index(np.ix_(*local), block_shape(block)).ravel()
            pieces.append((np.full(len(values), rank, np.int32), index, values))
    empty = (np.empty(0, np.int32), np.empty(0, np.intp), np.empty(0, modes.dtype))
    destination, index, values = (np.concatenate(column) for column in zip(empty, *pieces, strict=True))
    route, resized = Route(source.comm, destination), np.zeros(block_shape(target.fourier_block), modes.dtype)
    index = route.forward(index)
    resized.ravel()[index] = route.forward(values)
    return resized
