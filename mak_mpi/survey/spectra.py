"""A survey's power spectrum (Feldman, Kaiser & Peacock 1994), with multipoles about each pair's own line of sight
(Yamamoto et al. 2006), from one FFT for each spherical harmonic (Hand et al. 2017). The window is left in.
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
from mak_mpi.mesh.painting import interlaced
from mak_mpi.mesh.spectra import PowerSpectrum, cross_power, wavenumber_shells
from mak_mpi.parallel.collective import Comm, comm_or_world, reduce_number
from mak_mpi.parallel.memory import require_memory
from mak_mpi.points import layouts as arguments
from mak_mpi.survey.geometry import Bounds, SurveyBox, bounds_of, box_around

ORDERS = (0, 2, 4)
BYTES_PER_VOXEL = 170
DEFAULT_CELL = 8.0  # Mpc/h, which reaches k = 0.39 h/Mpc


@dataclass
class InterlacedPainting:
    """Points painted twice, half a cell apart, with their summed weights and squared weights. `add` is collective."""

    grid: Grid
    plain: np.ndarray
    shifted: np.ndarray
    weight: float = 0.0
    squares: float = 0.0

    @classmethod
    def empty(cls, grid: Grid) -> "InterlacedPainting":
        return cls(grid, grid.mesh.zeros(), grid.mesh.zeros())

    @classmethod
    def of(cls, grid: Grid, positions: np.ndarray, weights: np.ndarray) -> "InterlacedPainting":
        sample = cls.empty(grid)
        sample.add(positions, weights)
        return sample

    def add(self, positions: np.ndarray, weights: np.ndarray) -> None:
        self.grid.paint(positions, weights, self.plain)
        self.grid.paint(positions, weights, self.shifted, shift=0.5)
        self.weight += reduce_number(self.grid.mesh.comm, weights.sum())
        self.squares += reduce_number(self.grid.mesh.comm, weights @ weights)


def power_box(
    bounds: Bounds,
    cellsize: float | None,
    nmesh: ArrayLike | None,
    boxsize: ArrayLike | None,
    boxcenter: ArrayLike | None,
) -> SurveyBox:
    remedy = "Enlarge it, or leave it to the default"
    return box_around(
        bounds, DEFAULT_CELL, remedy, cellsize=cellsize, nmesh=nmesh, boxsize=boxsize, boxcenter=boxcenter
    )


def power_grid(box: SurveyBox, comm: Comm, fft: str = DEFAULT_BACKEND) -> Grid:
    """Collective."""
    require_memory(BYTES_PER_VOXEL * local_voxels(box.nmesh, comm, fft), comm, "larger cells")
    return Grid(Mesh(box.nmesh, box.size, comm, fft), box.offset, "tsc")


def _harmonics(order: int, vector: list[np.ndarray]) -> Iterator[np.ndarray]:
    """Schmidt's real harmonics of a vector's direction. Their products at two directions add up to P_order."""
    length = np.sqrt(vector[0] ** 2 + vector[1] ** 2 + vector[2] ** 2)
    length[length == 0] = np.inf
    height = vector[2] / length
    for m in range(order + 1):
        derivative = legendre.leg2poly(legendre.legder(np.eye(order + 1)[order], m))
        norm = math.sqrt((2 - (m == 0)) * math.factorial(order - m) / math.factorial(order + m))
        common = polynomial.polyval(height, norm * derivative) / length**m
        around = (vector[0] + 1j * vector[1]) ** m
        yield common * around.real
        if m:
            yield common * around.imag


def _weighted_by_legendre(grid: Grid, field: np.ndarray, order: int) -> np.ndarray:
    """The transform of the field times P_order of the angle between k and the position."""
    pairs = zip(_harmonics(order, grid.coordinates()), _harmonics(order, grid.mesh.wavenumbers()), strict=True)
    return sum(grid.mesh.forward(field * of_position) * of_k for of_position, of_k in pairs)  # type: ignore[return-value]


def fkp_spectrum(
    data: InterlacedPainting,
    randoms: InterlacedPainting,
    shifted: InterlacedPainting | None,
    ells: Sequence[int] = ORDERS,
    kmin: float | None = None,
    kmax: float | None = None,
    dk: float | None = None,
) -> PowerSpectrum:
    """Collective. The `shifted` randoms, if any, are subtracted; the original ones always give the normalisation."""
    if not set(ells) <= set(ORDERS):
        raise InputError(f"ells is {list(ells)}. Choose among 0, 2 and 4.")
    grid, mesh, subtracted = data.grid, data.grid.mesh, shifted or randoms
    shells = wavenumber_shells(mesh.boxsize, np.pi / mesh.cell.max(), kmin, kmax, dk)
    overlap = reduce_number(mesh.comm, np.vdot(data.plain, randoms.plain))
    if overlap <= 0 or subtracted.weight <= 0:
        raise InputError("the galaxies and the randoms have no weight in common places. Check both catalogues.")
    normalisation = overlap * data.weight / randoms.weight / mesh.cell.prod()  # the integral of (n w)^2
    alpha = data.weight / subtracted.weight
    modes = interlaced(
        mesh,
        lambda shift: data.shifted - alpha * subtracted.shifted if shift else data.plain - alpha * subtracted.plain,
    )
    modes *= mesh.size / np.sqrt(normalisation * mesh.boxsize.prod()) / mesh.window(grid.window)
    k, count, monopole, *_ = cross_power(mesh, modes, modes, shells, 0)
    higher = {order: np.full(len(k), np.nan) for order in ORDERS[1:]}
    for order in set(ells) & set(higher):
        weighted = _weighted_by_legendre(grid, mesh.backward(modes), order)
        higher[order] = (2 * order + 1) * cross_power(mesh, modes, weighted, shells, 0)[2]
    noise = (data.squares + alpha**2 * subtracted.squares) / normalisation
    return PowerSpectrum(k, count, monopole - noise, higher[2], higher[4], noise)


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
    """Collective. The multipoles of a survey for a radial line of sight, less the shot noise and with its window.

    After a reconstruction, pass the shifted galaxies, the original randoms, and the shifted randoms as
    `shifted_positions`. Multipoles that are not in `ells` are NaN. Cells are 8 Mpc/h by default.
    """
    comm = comm_or_world(mpicomm)
    given = [(data_positions, data_weights), (randoms_positions, randoms_weights)]
    if arguments.is_given(shifted_positions, comm, mpiroot):
        given.append((shifted_positions, randoms_weights))
    rows = [arguments.cartesian_rows(positions, position_type, comm, mpiroot) for positions, _ in given]
    weights = [arguments.weight_rows(each[1], len(mine), comm, mpiroot) for each, mine in zip(given, rows, strict=True)]
    if (bounds := bounds_of(rows, comm)) is None:
        raise InputError("there are no points. Pass galaxies and randoms.")
    grid = power_grid(power_box(bounds, cellsize, nmesh, boxsize, boxcenter), comm)
    data, randoms, *shifted = (InterlacedPainting.of(grid, *each) for each in zip(rows, weights, strict=True))
    return fkp_spectrum(data, randoms, shifted[0] if shifted else None, ells, kmin, kmax, dk)
