"""A survey's power spectrum, with the survey's window left in.

With n_g and n_r the weighted densities of galaxies and randoms, and alpha the ratio of their total weights, the field
is F = n_g - alpha n_r (Feldman, Kaiser & Peacock 1994). Its multipoles about the radial line of sight are

    P_l(k) = (2 l + 1) < F_0(k) F_l(k)* > / A,    F_l(k) = integral of F(x) L_l(k . x / |k| |x|) exp(-i k . x)

(Yamamoto et al. 2006), where L_l is a Legendre polynomial and A is the normalisation. L_l is a sum of
products of spherical harmonics of x and of k, so F_l takes one FFT for each harmonic (Hand et al. 2017).

The monopole loses the shot noise, (sum of the galaxies' w^2 + alpha^2 sum of the randoms' w^2) / A.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from mak_mpi.errors import InputError
from mak_mpi.mesh.fft import DEFAULT_BACKEND
from mak_mpi.mesh.grid import Grid
from mak_mpi.mesh.painting import INTERLACING_SHIFT, interlaced
from mak_mpi.mesh.spectra import PowerSpectrum, Shells, cross_power
from mak_mpi.parallel.collective import Comm, reduce_number
from mak_mpi.survey.geometry import SurveyBoxOptions
from mak_mpi.survey.spectra.box import BinOptions, power_box, power_grid
from mak_mpi.survey.spectra.normalisation import normalisation_of
from mak_mpi.survey.spectra.points import SurveyPoints

ORDERS = (0, 2, 4)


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


def _polynomial(values: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """By Horner's rule, for coefficients from the lowest power up. NumPy's own makes two new arrays for each."""
    result = np.full_like(values, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        result *= values
        if coefficient:
            result += coefficient
    return result


def _harmonics(order: int, vector: list[np.ndarray]) -> Iterator[np.ndarray]:
    """Schmidt's real harmonics of a vector's direction. Their products at two directions add up to L_order.

    For each m they are the real and imaginary parts of N L^(m)(z / r) ((x + i y) / r)^m, where L^(m) is the m-th
    derivative of L_order and N^2 = (2 - [m = 0]) (order - m)! / (order + m)!.
    """
    x, y, z = vector
    inverse_length = np.sqrt(x**2 + y**2 + z**2)
    np.divide(1, inverse_length, out=inverse_length, where=inverse_length > 0)
    cosine = z * inverse_length
    legendre_series = np.eye(order + 1)[order]
    for m in range(order + 1):
        derivative = legendre.leg2poly(legendre.legder(legendre_series, m))
        parts = 1 if m == 0 else 2
        norm = math.sqrt(parts * math.factorial(order - m) / math.factorial(order + m))
        polar = _polynomial(cosine, norm * derivative)
        for _ in range(m):
            polar *= inverse_length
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


@dataclass(frozen=True)
class FkpField:
    """The modes of F, with the painting's window undone, and the sum of the squares of the weights that make it."""

    grid: Grid
    modes: np.ndarray
    squared_weight: float

    @classmethod
    def of(cls, galaxies: InterlacedPainting, subtracted: InterlacedPainting) -> "FkpField":
        """Collective. The galaxies less the randoms, which after a reconstruction are the shifted ones."""
        grid = galaxies.grid
        if subtracted.weight <= 0:
            raise InputError("the randoms have no weight. Check their weights.")
        alpha = galaxies.weight / subtracted.weight
        squared_weight = galaxies.squared_weight + alpha**2 * subtracted.squared_weight

        def painted_field(shift: float) -> np.ndarray:
            if shift:
                return galaxies.offset - alpha * subtracted.offset
            return galaxies.plain - alpha * subtracted.plain

        return cls._of_painted(grid, painted_field, squared_weight)

    @classmethod
    def of_signed(cls, points: InterlacedPainting) -> "FkpField":
        """Collective. For points whose weights are those of F itself."""
        return cls._of_painted(
            points.grid, lambda shift: points.offset if shift else points.plain, points.squared_weight
        )

    @classmethod
    def _of_painted(cls, grid: Grid, painted_field: Callable[[float], np.ndarray], squared_weight: float) -> "FkpField":
        modes = interlaced(grid.mesh, painted_field)
        modes *= grid.mesh.size / grid.mesh.window(grid.window)
        return cls(grid, modes, squared_weight)

    def spectrum(self, normalisation: float, shells: Shells, ells: Sequence[int] = ORDERS) -> PowerSpectrum:
        """Collective. The monopole and the other multipoles of `ells`. The rest are NaN."""
        mesh = self.grid.mesh
        scale = 1 / (normalisation * mesh.boxsize.prod())  # cross_power multiplies by the volume
        any_axis = 0  # only the averages over all directions are used
        own = cross_power(mesh, self.modes, self.modes, shells, any_axis)

        def multipole(order: int) -> np.ndarray:
            if order not in ells:
                return np.full(len(own.radius), np.nan)
            weighted = _multipole_modes(self.grid, mesh.backward(self.modes), order)
            return (2 * order + 1) * scale * cross_power(mesh, self.modes, weighted, shells, any_axis).monopole

        shotnoise = self.squared_weight / normalisation
        monopole = scale * own.monopole - shotnoise
        return PowerSpectrum(own.radius, own.elements, monopole, multipole(2), multipole(4), shotnoise)


def field_and_normalisation(points: SurveyPoints, grid: Grid) -> tuple[FkpField, float]:
    """Collective. The randoms are many, so each set of them is gone through once."""
    subtracted = InterlacedPainting.empty(grid)
    if points.shifted_randoms is None:
        normalisation = normalisation_of(
            points.galaxies, points.randoms, grid.mesh.comm, grid.mesh.size, subtracted.add
        )
    else:
        normalisation = normalisation_of(points.galaxies, points.randoms, grid.mesh.comm, grid.mesh.size)
        for batch in points.shifted_randoms.batches():
            subtracted.add(*batch)
    galaxies = InterlacedPainting.empty(grid)
    for batch in points.galaxies.batches():
        galaxies.add(*batch)
    return FkpField.of(galaxies, subtracted), normalisation


def survey_spectrum(
    points: SurveyPoints,
    box_options: SurveyBoxOptions,
    bins: BinOptions,
    comm: Comm,
    ells: Sequence[int] = ORDERS,
    fft: str = DEFAULT_BACKEND,
) -> PowerSpectrum:
    """Collective. Choose the box and the bins, paint the points, and measure."""
    if not set(ells) <= set(ORDERS):
        raise InputError(f"ells is {list(ells)}. Choose among 0, 2 and 4.")
    box = power_box(points.randoms.bounds, points.bounds, box_options, bins)
    shells = bins.shells_in(box)
    grid = power_grid(box, comm, fft)
    field, normalisation = field_and_normalisation(points, grid)
    return field.spectrum(normalisation, shells, ells)
