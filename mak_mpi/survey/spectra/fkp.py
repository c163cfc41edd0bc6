"""A survey's power spectrum, with the survey's window left in.

With n_g and n_r the weighted densities of galaxies and randoms, and alpha the ratio of their total weights, the field
is F = n_g - alpha n_r (Feldman, Kaiser & Peacock 1994). Its multipoles about the radial line of sight are

    P_l(k) = (2 l + 1) < F_0(k) F_l(k)* > / A,    F_l(k) = integral of F(x) L_l(k . x / |k| |x|) exp(-i k . x)

(Yamamoto et al. 2006), where L_l is a Legendre polynomial and A is the integral of alpha n_g n_r. L_l is a sum of
products of spherical harmonics of x and of k, so F_l takes one FFT for each harmonic (Hand et al. 2017).

The monopole loses the shot noise, (sum of the galaxies' w^2 + alpha^2 sum of the randoms' w^2) / A.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre, polynomial
from numpy.typing import ArrayLike

from mak_mpi.errors import InputError
from mak_mpi.mesh.fft import DEFAULT_BACKEND
from mak_mpi.mesh.grid import Grid
from mak_mpi.mesh.mesh import Mesh, local_voxels
from mak_mpi.mesh.painting import INTERLACING_SHIFT, interlaced
from mak_mpi.mesh.spectra import PowerSpectrum, cross_power, wavenumber_shells
from mak_mpi.parallel.collective import Comm, comm_or_world, reduce_number
from mak_mpi.parallel.memory import require_memory
from mak_mpi.points.layouts import ArrayLayout
from mak_mpi.survey.geometry import Bounds, SurveyBox, SurveyBoxOptions, bounds_of, box_around

ORDERS = (0, 2, 4)
BYTES_PER_VOXEL = 170
DEFAULT_CELL = 8.0  # Mpc/h, which reaches k = 0.39 h/Mpc


@dataclass
class InterlacedPainting:
    """Points painted twice, half a voxel apart, with the sums of their weights and of their squared weights."""

    grid: Grid
    plain: np.ndarray
    offset: np.ndarray
    weight: float = 0.0
    squared_weight: float = 0.0

    @classmethod
    def empty(cls, grid: Grid) -> "InterlacedPainting":
        return cls(grid, grid.mesh.zeros(), grid.mesh.zeros())

    @classmethod
    def of(cls, grid: Grid, positions: np.ndarray, weights: np.ndarray) -> "InterlacedPainting":
        """Collective. The painting of these points alone."""
        painting = cls.empty(grid)
        painting.add(positions, weights)
        return painting

    def add(self, positions: np.ndarray, weights: np.ndarray) -> None:
        """Collective. Paint more points."""
        comm = self.grid.mesh.comm
        self.grid.paint(positions, weights, self.plain)
        self.grid.paint(positions, weights, self.offset, shift=INTERLACING_SHIFT)
        self.weight += reduce_number(comm, weights.sum())
        self.squared_weight += reduce_number(comm, weights @ weights)


def power_box(bounds: Bounds, options: SurveyBoxOptions) -> SurveyBox:
    return box_around(bounds, options, DEFAULT_CELL, "Enlarge it, or leave it to the default")


def power_grid(box: SurveyBox, comm: Comm, fft: str = DEFAULT_BACKEND) -> Grid:
    """Collective. The mesh to measure on, if there is memory for it."""
    require_memory(BYTES_PER_VOXEL * local_voxels(box.nmesh, comm, fft), comm, "larger voxels")
    return Grid(Mesh(box.nmesh, box.size, comm, fft), box.offset, "tsc")


def _harmonics(order: int, vector: list[np.ndarray]) -> Iterator[np.ndarray]:
    """Schmidt's real harmonics of a vector's direction. Their products at two directions add up to L_order.

    For each m they are the real and imaginary parts of N L^(m)(z / r) ((x + i y) / r)^m, where L^(m) is the m-th
    derivative of L_order and N^2 = (2 - [m = 0]) (order - m)! / (order + m)!.
    """
    x, y, z = vector
    length = np.sqrt(x**2 + y**2 + z**2)
    length[length == 0] = np.inf
    cosine = z / length
    legendre_series = np.eye(order + 1)[order]
    for m in range(order + 1):
        derivative = legendre.leg2poly(legendre.legder(legendre_series, m))
        parts = 1 if m == 0 else 2
        norm = math.sqrt(parts * math.factorial(order - m) / math.factorial(order + m))
        polar = polynomial.polyval(cosine, norm * derivative) / length**m
        azimuthal = (x + 1j * y) ** m
        yield polar * azimuthal.real
        if m > 0:
            yield polar * azimuthal.imag


def _multipole_modes(grid: Grid, field: np.ndarray, order: int) -> np.ndarray:
    """F_l of the module's formula."""
    of_positions = _harmonics(order, grid.coordinates())
    of_wavevectors = _harmonics(order, grid.mesh.wavenumbers())
    terms = (
        grid.mesh.forward(field * of_position) * of_k
        for of_position, of_k in zip(of_positions, of_wavevectors, strict=True)
    )
    total = next(terms)
    for term in terms:
        total += term
    return total


def fkp_spectrum(
    galaxies: InterlacedPainting,
    randoms: InterlacedPainting,
    shifted_randoms: InterlacedPainting | None,
    ells: Sequence[int] = ORDERS,
    kmin: float | None = None,
    kmax: float | None = None,
    dk: float | None = None,
) -> PowerSpectrum:
    """Collective. The shifted randoms, if any, are subtracted; the original ones always give the normalisation."""
    if not set(ells) <= set(ORDERS):
        raise InputError(f"ells is {list(ells)}. Choose among 0, 2 and 4.")
    grid = galaxies.grid
    mesh = grid.mesh
    subtracted = shifted_randoms or randoms
    nyquist = np.pi / mesh.cell.max()
    shells = wavenumber_shells(mesh.boxsize, nyquist, kmin, kmax, dk)

    overlap = reduce_number(mesh.comm, np.vdot(galaxies.plain, randoms.plain))
    if overlap <= 0 or subtracted.weight <= 0:
        raise InputError("the galaxies and the randoms have no weight in common places. Check both catalogues.")
    normalisation = overlap * galaxies.weight / randoms.weight / mesh.cell.prod()
    alpha = galaxies.weight / subtracted.weight

    def painted_field(shift: float) -> np.ndarray:
        if shift:
            return galaxies.offset - alpha * subtracted.offset
        return galaxies.plain - alpha * subtracted.plain

    modes = interlaced(mesh, painted_field)
    modes *= mesh.size / np.sqrt(normalisation * mesh.boxsize.prod()) / mesh.window(grid.window)
    any_axis = 0  # only the averages over all directions are used
    own = cross_power(mesh, modes, modes, shells, any_axis)

    def multipole(order: int) -> np.ndarray:
        if order not in ells:
            return np.full(len(own.radius), np.nan)
        weighted = _multipole_modes(grid, mesh.backward(modes), order)
        return (2 * order + 1) * cross_power(mesh, modes, weighted, shells, any_axis).monopole

    shotnoise = (galaxies.squared_weight + alpha**2 * subtracted.squared_weight) / normalisation
    return PowerSpectrum(own.radius, own.elements, own.monopole - shotnoise, multipole(2), multipole(4), shotnoise)


def survey_power_spectrum(
    data_positions: ArrayLike | None,
    randoms_positions: ArrayLike | None,
    *,
    data_weights: ArrayLike | None = None,
    randoms_weights: ArrayLike | None = None,
    shifted_positions: ArrayLike | None = None,
    position_type: str = "pos",
    ells: Sequence[int] = ORDERS,
    kmin: float | None = None,
    kmax: float | None = None,
    dk: float | None = None,
    cellsize: float | None = None,
    nmesh: ArrayLike | None = None,
    boxsize: ArrayLike | None = None,
    boxcenter: ArrayLike | None = None,
    mpicomm: Comm | None = None,
    mpiroot: int | None = None,
) -> PowerSpectrum:
    """Measure the multipoles of a survey's power spectrum about the radial line of sight. Every rank must call it.

    The shot noise is subtracted, and the survey's window is left in. After a reconstruction, pass the shifted
    galaxies, the original randoms, and the shifted randoms as `shifted_positions`.

    Parameters
    ----------
    data_positions : array_like of shape (N, 3) or (3, N)
        The galaxies, in Mpc/h from the observer, laid out as `position_type` says.
    randoms_positions : array_like of shape (M, 3) or (3, M)
        The randoms, in Mpc/h, never shifted. They set the normalisation.
    data_weights : array_like of shape (N,), optional
        The galaxies' weights. By default all are 1.
    randoms_weights : array_like of shape (M,), optional
        The weights of the randoms, and of the shifted randoms. By default all are 1.
    shifted_positions : array_like of shape (M, 3) or (3, M), optional
        The shifted randoms after a reconstruction, in Mpc/h; never the galaxies. By default the original randoms are
        subtracted instead.
    position_type : {"pos", "xyz", "rdd"}, default "pos"
        "pos" is one (N, 3) array, and "xyz" is three arrays of N coordinates. "rdd" is three arrays of right ascension
        and declination in degrees, and distance in Mpc/h.
    ells : sequence of int, default (0, 2, 4)
        The multipoles to measure. The monopole always is, and the others are NaN if they are left out.
    kmin : float, optional
        The lower edge of the first bin, in h/Mpc. By default it is half a bin.
    kmax : float, optional
        The upper edge of the last bin, in h/Mpc. By default it is the mesh's Nyquist frequency.
    dk : float, optional
        The width of a bin, in h/Mpc. By default it is the box's fundamental frequency.
    cellsize : float, optional
        The side of the mesh's voxels, in Mpc/h. By default it is 8, unless `nmesh` is given.
    nmesh : int or array_like of shape (3,), optional
        The number of the mesh's nodes along each axis. By default it follows from the box and the voxels.
    boxsize : float or array_like of shape (3,), optional
        The box's sides, in Mpc/h. By default they are at least 1.2 times the extent of the points.
    boxcenter : float or array_like of shape (3,), optional
        The box's centre, in Mpc/h. By default it is the middle of the points.
    mpicomm : mpi4py.MPI.Intracomm, optional
        The ranks that work together. By default these are all ranks.
    mpiroot : int, optional
        The rank that passes all rows. By default each rank passes its own.

    Returns
    -------
    PowerSpectrum
        The multipoles in (Mpc/h)^3, the same on every rank.
    """
    comm = comm_or_world(mpicomm)
    layout = ArrayLayout(position_type, comm, mpiroot)
    galaxies = layout.positions(data_positions)
    randoms = layout.positions(randoms_positions)
    shifted = layout.positions_if_given(shifted_positions)
    point_sets = [(galaxies, data_weights), (randoms, randoms_weights)]
    if shifted is not None:
        point_sets.append((shifted, randoms_weights))
    weighted_sets = [(positions, layout.weights(weights, len(positions))) for positions, weights in point_sets]

    bounds = bounds_of([positions for positions, _ in weighted_sets], comm)
    if bounds is None:
        raise InputError("there are no points. Pass galaxies and randoms.")
    box = power_box(bounds, SurveyBoxOptions(cellsize, nmesh, boxsize, boxcenter))
    grid = power_grid(box, comm)

    paintings = [InterlacedPainting.of(grid, positions, weights) for positions, weights in weighted_sets]
    painted_shifted = None if shifted is None else paintings[2]
    return fkp_spectrum(paintings[0], paintings[1], painted_shifted, ells, kmin, kmax, dk)
