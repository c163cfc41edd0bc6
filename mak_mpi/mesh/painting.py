"""Painting points on a distributed mesh, and reading a mesh at points."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from mak_mpi._kernels import painting
from mak_mpi.checks import require_choice
from mak_mpi.mesh.field import Field
from mak_mpi.mesh.mesh import WINDOW_ORDER, Mesh, local_voxels
from mak_mpi.parallel.collective import Comm, comm_or_world
from mak_mpi.parallel.memory import require_memory
from mak_mpi.parallel.route import Route
from mak_mpi.points.boxed import boxed_points

RESAMPLERS = [name for name, order in WINDOW_ORDER.items() if order]
INTERLACING_SHIFT = 0.5  # in cells
BYTES_PER_POINT, BYTES_PER_VOXEL = 56, 40  # measured, for painting and then a spectrum


class Stencil:
    """Points moved by `shift` cells, with copies on every rank that their windows touch. All collective."""

    def __init__(self, mesh: Mesh, positions: np.ndarray, window: str = "cic", shift: float = 0.0) -> None:
        self._mesh, self._order = mesh, WINDOW_ORDER[window]
        self._layout = (mesh.start, np.array(mesh.shape, np.int64), self._order)
        self._own = np.ascontiguousarray(positions / mesh.cell)
        self._own += shift
        self._lent, ranks = np.empty(0, np.int64), np.empty(0, np.int32)
        if mesh.comm.size > 1:
            owners = (mesh.row_of, mesh.column_of, mesh.pencil_rank)
            self._lent, ranks = painting.ranks_touched(self._own, self._order, *owners, mesh.comm.rank)
        self._route = Route(mesh.comm, ranks)
        self._borrowed = self._route.forward(self._own[self._lent])

    def paint(self, weights: np.ndarray | None = None, onto: np.ndarray | None = None) -> np.ndarray:
        values = self._mesh.zeros() if onto is None else onto
        borrowed_weights = None
        if weights is not None:
            weights = np.ascontiguousarray(weights, np.float64)
            borrowed_weights = self._route.forward(weights[self._lent])
        painting.paint(values, *self._layout, self._own, weights)
        painting.paint(values, *self._layout, self._borrowed, borrowed_weights)
        return values

    def read(self, values: np.ndarray) -> np.ndarray:
        result = painting.read(values, *self._layout, self._own)
        parts = self._route.backward(painting.read(values, *self._layout, self._borrowed))
        if len(parts):
            result += np.bincount(self._lent, parts, len(result))
        return result


def interlaced(mesh: Mesh, paint_moved: Callable[[float], np.ndarray]) -> np.ndarray:
    """Collective. The mean modes of two paintings half a cell apart, in which the odd aliases cancel.

    `paint_moved(shift)` paints the points as if they lay `shift` cells further along every axis. The method is from
    Sefusatti et al. (2016).
    """
    modes = mesh.forward(paint_moved(INTERLACING_SHIFT))
    for k, cell in zip(mesh.wavenumbers(), mesh.cell, strict=True):
        modes *= np.exp(1j * INTERLACING_SHIFT * k * cell)  # moves the points back
    modes += mesh.forward(paint_moved(0.0))
    modes /= 2
    return modes


def interlaced_modes(mesh: Mesh, positions: np.ndarray, weights: np.ndarray | None, window: str) -> np.ndarray:
    """Collective. The modes of these points, painted with interlacing."""
    return interlaced(mesh, lambda shift: Stencil(mesh, positions, window, shift).paint(weights))


def density_contrast(
    mesh: Mesh, positions: np.ndarray, weights: np.ndarray | None, window: str = "tsc", interlacing: bool = True
) -> Field:
    """Collective."""
    total = mesh.comm.allreduce(len(positions) if weights is None else weights.sum())
    squares = total if weights is None else mesh.comm.allreduce(weights @ weights)
    if interlacing:
        values = mesh.backward(interlaced_modes(mesh, positions, weights, window))
    else:
        values = Stencil(mesh, positions, window).paint(weights)
    values *= mesh.size / total
    values -= 1
    return Field(mesh, values, window, shotnoise=float(mesh.boxsize.prod() * squares / total**2))


def require_room_to_paint(points: int, nmesh: ArrayLike, comm: Comm, fft: str) -> None:
    """Collective. `points` are this rank's."""
    require_memory(
        BYTES_PER_POINT * points + BYTES_PER_VOXEL * local_voxels(nmesh, comm, fft), comm, "a smaller --nmesh"
    )


def paint(
    positions: ArrayLike | None,
    *,
    boxsize: ArrayLike,
    nmesh: ArrayLike,
    masses: ArrayLike | None = None,
    resampler: str = "tsc",
    interlacing: bool = True,
    fft: str = "mpi4py-fft",
    check_box: bool = True,
    mpicomm: Comm | None = None,
    mpiroot: int | None = None,
) -> Field:
    """Collective. The density contrast of (N, 3) points, with `resampler` one of ngp, cic, tsc and pcs."""
    require_choice("the resampler", resampler, RESAMPLERS)
    comm = comm_or_world(mpicomm)
    points, weights, box = boxed_points(positions, masses, boxsize, comm, mpiroot, check_box)
    require_room_to_paint(len(points), nmesh, comm, fft)
    return density_contrast(Mesh(nmesh, box, comm, fft), points, weights, resampler, interlacing)
