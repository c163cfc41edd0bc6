"""Power spectra, cross-spectra and correlation functions of fields."""

from dataclasses import dataclass

import numpy as np

from mak_mpi._kernels.shells import shell_sums
from mak_mpi.checks import axis_of, require_number
from mak_mpi.errors import InputError
from mak_mpi.mesh.field import Field, compensated_modes, mesh_of, modes_on
from mak_mpi.mesh.mesh import Mesh
from mak_mpi.parallel.collective import reduce_array

MOST_SHELLS = 100_000


@dataclass
class PowerSpectrum:
    """Shell averages, the same on every rank. Shells without modes are left out.

    k: the mean wavenumber.
    modes: the number of modes, counting k and -k.
    power, quadrupole, hexadecapole: multipoles, with the window undone and `shotnoise` taken off the monopole.
    cross, reference, correlation, propagator: against a reference field, where one was given. The correlation
        r(k) keeps the shot noise in; the propagator is cross / reference with both fields divided by their growth.
    """

    k: np.ndarray
    modes: np.ndarray
    power: np.ndarray
    quadrupole: np.ndarray
    hexadecapole: np.ndarray
    shotnoise: float = 0.0
    cross: np.ndarray | None = None
    reference: np.ndarray | None = None
    correlation: np.ndarray | None = None
    propagator: np.ndarray | None = None


@dataclass
class CorrelationFunction:
    """Multipoles of xi in shells of mean separation r, the same on every rank."""

    r: np.ndarray
    xi: np.ndarray
    quadrupole: np.ndarray
    hexadecapole: np.ndarray


def _shells(low: float, high: float, width: float) -> tuple[float, float, int]:
    require_number("the bin width", width, above=0)
    require_number("the lower end of the bins", low, least=0)
    require_number("the upper end of the bins", high, least=low + width * (1 - 1e-9))
    count = int((high - low) / width + 1e-6)
    if count > MOST_SHELLS:
        raise InputError(f"that makes {count} bins. Use wider ones.")
    return low, width, count


def wavenumber_shells(
    box: np.ndarray, nyquist: float, kmin: float | None, kmax: float | None, dk: float | None
) -> tuple[float, float, int]:
    """The first edge, the width and the count."""
    width = 2 * np.pi / box.min() if dk is None else dk
    low = width / 2 if kmin is None else kmin
    shells = _shells(low, max(nyquist, low + width) if kmax is None else kmax, width)
    if kmax is not None and kmax > nyquist * (1 + 1e-9):
        raise InputError(f"kmax is {kmax:g}, beyond the Nyquist frequency {nyquist:.4g}. Lower it or use a finer mesh.")
    return shells


def _averages(
    mesh: Mesh, values: np.ndarray, axes: list[np.ndarray], weight: np.ndarray, shells: tuple, los: int
) -> list[np.ndarray]:
    """Mean radius, count, and the multipoles 0, 2 and 4."""
    coordinates = [np.array(axis, np.float64).ravel() for axis in axes]
    local = shell_sums(np.ascontiguousarray(values, np.float64), *coordinates, weight, *shells, los)
    sums = reduce_array(mesh.comm, local)
    count, radius, *poles = sums[sums[:, 0] > 0].T
    if not len(count):
        raise InputError("no bin holds an element of the mesh. Widen the range or the bins.")
    scaled = [factor * pole / count for factor, pole in zip((1, 5, 9), poles, strict=True)]
    return [radius / count, count.astype(np.int64), *scaled]


def multiplicity(mesh: Mesh) -> np.ndarray:
    """Along the modes' last axis: 2 for the planes that stand for -k too."""
    plane = np.arange(mesh.shape[2] // 2 + 1)[mesh.fourier_block[2]]
    return np.where((plane == 0) | (2 * plane == mesh.shape[2]), 1.0, 2.0)


def cross_power(mesh: Mesh, a: np.ndarray, b: np.ndarray, shells: tuple, los: int) -> list[np.ndarray]:
    """Collective. Mean wavenumber, count, and the multipoles 0, 2 and 4 about an axis."""
    product = (a.real * b.real + a.imag * b.imag) * mesh.boxsize.prod()
    return _averages(mesh, product, mesh.wavenumbers(), multiplicity(mesh), shells, los)


def power_spectrum(
    field: Field,
    reference: Field | None = None,
    *,
    kmin: float | None = None,
    kmax: float | None = None,
    dk: float | None = None,
    los: str = "z",
    subtract_shotnoise: bool = True,
) -> PowerSpectrum:
    """Collective. A field's multipoles and, with a `reference`, how well it follows that one.

    By default, shells are one fundamental wide, centred on its multiples, up to the Nyquist frequency. The reference
    may be on another mesh of the same box.
    """
    mesh, axis = mesh_of(field), axis_of(los)
    if reference is not None and not np.allclose(reference.boxsize, mesh.boxsize, rtol=1e-6):
        raise InputError(f"the boxes differ: {mesh.boxsize} and {reference.boxsize}. Compare fields of the same box.")
    nyquist = np.pi / max(mesh_of(each).cell.max() for each in (field, reference or field))
    shells = wavenumber_shells(mesh.boxsize, nyquist, kmin, kmax, dk)
    modes = compensated_modes(field)
    k, count, total, quadrupole, hexadecapole = cross_power(mesh, modes, modes, shells, axis)
    noise = field.shotnoise if subtract_shotnoise else 0.0
    spectrum = PowerSpectrum(k, count, total - noise, quadrupole, hexadecapole, noise)
    if reference is not None:
        other = modes_on(mesh, reference)
        cross, auto = (cross_power(mesh, each, other, shells, axis)[2] for each in (modes, other))
        spectrum.cross, spectrum.reference = cross, auto
        with np.errstate(divide="ignore", invalid="ignore"):
            spectrum.correlation = cross / np.sqrt(total * auto)
            spectrum.propagator = cross / auto * reference.growth / field.growth
    return spectrum


def correlation_function(
    field: Field, *, rmax: float | None = None, dr: float | None = None, los: str = "z"
) -> CorrelationFunction:
    """Collective. A field's xi(r). By default, shells are one cell wide, up to half the shortest side."""
    mesh = mesh_of(field)
    width = mesh.cell.max() if dr is None else dr
    shells = _shells(width / 2, max(mesh.boxsize.min() / 2, 1.5 * width) if rmax is None else rmax, width)
    modes = compensated_modes(field)
    xi = mesh.backward(modes * modes.conj() - field.shotnoise / mesh.boxsize.prod() * (mesh.k_squared() > 0))
    lags = [np.fft.fftfreq(n, 1 / side)[run] for n, side, run in zip(mesh.shape, mesh.boxsize, mesh.block, strict=True)]
    r, _, *poles = _averages(mesh, xi, lags, np.ones(xi.shape[2]), shells, axis_of(los))
    return CorrelationFunction(r, *poles)
