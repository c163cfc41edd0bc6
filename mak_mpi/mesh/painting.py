"""Painting points on a distributed mesh, and reading a mesh at points.

*Painting* shares each point's weight among the nodes around it, in the proportions that a *window* gives. Reading
interpolates with the same proportions.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from mak_mpi._kernels import painting
from mak_mpi.checks import require_choice
from mak_mpi.mesh.fft import DEFAULT_BACKEND
from mak_mpi.mesh.field import Field
from mak_mpi.mesh.mesh import WINDOW_ORDER, Mesh, local_voxels
from mak_mpi.mesh.transform import block_shape
from mak_mpi.parallel.collective import Comm, comm_or_world
from mak_mpi.parallel.memory import require_memory
from mak_mpi.parallel.route import Route
from mak_mpi.points.boxed import boxed_points

RESAMPLERS = [name for name, order in WINDOW_ORDER.items() if order > 0]
INTERLACING_SHIFT = 0.5  # in voxels
# Measured, for painting and then a spectrum.
BYTES_PER_POINT = 56
BYTES_PER_VOXEL = 40


class Stencil:
    """Points with copies on every rank that their windows touch. All methods are collective.

    A rank *lends* those copies of its own points, and *borrows* those of the others'. The mesh's first node lies at
    `offset`, and the points count as moved by `shift` voxels. Their array is not copied, and must not change meanwhile.
    """

    def __init__(
        self,
        mesh: Mesh,
        positions: np.ndarray,
        window: str = "cic",
        shift: float = 0.0,
        offset: np.ndarray | float = 0.0,
    ) -> None:
        comm = mesh.comm
        self._mesh = mesh
        self._painter = painting.Painter(
            WINDOW_ORDER[window], np.full(3, offset), mesh.cell, shift, mesh.shape, mesh.start, block_shape(mesh.block)
        )
        self._own = np.ascontiguousarray(positions, np.float64)
        self._route = None
        if comm.size > 1:
            self._lent, counts = self._painter.rows_to_lend(
                self._own, mesh.row_of, mesh.column_of, mesh.pencil_rank, comm.rank, comm.size
            )
            self._route = Route(comm, np.arange(comm.size), run_lengths=counts)
            self._borrowed = self._route.forward(self._own.take(self._lent, axis=0))

    def paint(self, weights: np.ndarray | None = None, onto: np.ndarray | None = None) -> np.ndarray:
        """Add the points to this rank's block `onto`, or to a new one, and return it. Weights are 1 by default."""
        values = self._mesh.zeros() if onto is None else onto
        if weights is not None:
            weights = np.ascontiguousarray(weights, np.float64)
        if self._route is not None:
            borrowed_weights = None if weights is None else self._route.forward(weights.take(self._lent))
            self._painter.paint(values, self._borrowed, borrowed_weights)
        self._painter.paint(values, self._own, weights)
        return values

    def read(self, values: np.ndarray) -> np.ndarray:
        """The field of which `values` is this rank's block, at its points. A field of vectors has a fourth axis."""
        has_vectors = values.ndim == 4
        block = values if has_vectors else values[..., None]
        result = self._painter.read(block, self._own)
        if self._route is not None:
            foreign_parts = self._route.backward(self._painter.read(block, self._borrowed))
            painting.add_to_rows(result, self._lent, foreign_parts)
        return result if has_vectors else result.ravel()


def interlaced(mesh: Mesh, paint_moved: Callable[[float], np.ndarray]) -> np.ndarray:
    """Collective. The mean modes of two paintings half a voxel apart, in which the odd aliases cancel.

    `paint_moved(shift)` paints the points as if they lay `shift` voxels further along every axis. The method is from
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
    """Collective. The points' density over its mean, less 1."""
    if weights is None:
        total = mesh.comm.allreduce(len(positions))
        total_of_squares = total
    else:
        total = mesh.comm.allreduce(weights.sum())
        total_of_squares = mesh.comm.allreduce(weights @ weights)
    if interlacing:
        values = mesh.backward(interlaced_modes(mesh, positions, weights, window))
    else:
        values = Stencil(mesh, positions, window).paint(weights)
    values *= mesh.size / total
    values -= 1
    shotnoise = float(mesh.boxsize.prod() * total_of_squares / total**2)
    return Field(mesh, values, window, shotnoise=shotnoise)


def require_room_to_paint(points: int, nmesh: ArrayLike, comm: Comm, fft: str) -> None:
    """Collective. Refuse a mesh that the nodes' memory cannot hold. `points` counts this rank's."""
    needed = BYTES_PER_POINT * points + BYTES_PER_VOXEL * local_voxels(nmesh, comm, fft)
    require_memory(needed, comm, "a smaller --nmesh")


def paint(
    positions: ArrayLike | None,
    *,
    boxsize: ArrayLike,
    nmesh: ArrayLike,
    masses: ArrayLike | None = None,
    resampler: str = "tsc",
    interlacing: bool = True,
    fft: str = DEFAULT_BACKEND,
    check_box: bool = True,
    mpicomm: Comm | None = None,
    mpiroot: int | None = None,
) -> Field:
    """Paint points on a periodic mesh, as a density contrast. Every rank must call it.

    Parameters
    ----------
    positions : array_like of shape (N, 3), or None
        This rank's points, in Mpc/h or with an astropy unit. They may lie outside the box, and are wrapped into it.
        Only ranks other than `mpiroot` may pass None.
    boxsize : float or array_like of shape (3,)
        The box's side, or its three sides, in Mpc/h or with an astropy unit.
    nmesh : int or array_like of shape (3,)
        The number of voxels along each side, at least 2.
    masses : array_like of shape (N,), optional
        Positive masses in any unit, since only their ratios count. By default all are equal.
    resampler : {"ngp", "cic", "tsc", "pcs"}, default "tsc"
        The window that shares a point among 1, 2, 3 or 4 nodes along each axis: the nearest grid point, the cloud in
        cell, the triangular-shaped cloud or the piecewise cubic spline.
    interlacing : bool, default True
        Whether to average two paintings half a voxel apart. That takes twice as long, and removes most of the aliasing.
    fft : {"mpi4py-fft", "pfft"}, default "mpi4py-fft"
        The library for this field's Fourier transforms.
    check_box : bool, default True
        Whether to issue an `InputWarning` if the points do not fill the box once, or if their unit lacks the h.
    mpicomm : mpi4py.MPI.Intracomm, optional
        The ranks that share the work. By default it is `MPI.COMM_WORLD`.
    mpiroot : int, optional
        The rank that passes all points. By default each rank passes its own. The field is spread over all ranks
        either way.

    Returns
    -------
    Field
        The density over its mean, less 1. It records the window and the shot noise, for the spectra to remove.
    """
    require_choice("the resampler", resampler, RESAMPLERS)
    comm = comm_or_world(mpicomm)
    points = boxed_points(positions, masses, boxsize, comm, mpiroot, check_box)
    require_room_to_paint(len(points.positions), nmesh, comm, fft)
    mesh = Mesh(nmesh, points.box, comm, fft)
    return density_contrast(mesh, points.positions, points.masses, resampler, interlacing)
