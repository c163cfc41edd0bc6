"""Power spectra, cross-spectra and correlation functions of fields.

A mode delta(k) is the mean over the box of delta(x) exp(-i k x), divided by the transform of the field's window. With
the box's volume V, the Legendre polynomials L_l, and the cosine mu between k or r and the line of sight,

    P_l(k)  = (2 l + 1) <V Re(a(k) b*(k)) L_l(mu)>,    over the modes of two fields a and b in a shell of |k|,
    xi_l(r) = (2 l + 1) <xi(r) L_l(mu)>,               over the mesh's separations in a shell of |r|.

Here xi is the inverse transform of |delta(k)|^2, less the shot noise over V.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mak_mpi._kernels.shells import shell_sums
from mak_mpi.checks import axis_of, require_number
from mak_mpi.errors import InputError
from mak_mpi.mesh.field import Field, compensated_modes, mesh_of, modes_on
from mak_mpi.mesh.mesh import Mesh
from mak_mpi.mesh.transform import stored_planes
from mak_mpi.parallel.collective import reduce_array

MOST_SHELLS = 100_000
# Allowances for rounding.
LIMIT_SLACK = 1e-9  # as a share of a shell's width, or of the Nyquist frequency
LAST_SHELL_SLACK = 1e-6  # a last shell that lacks this share of its width still counts
BOX_SLACK = 1e-6  # the share by which two fields' boxes may differ


@dataclass
class PowerSpectrum:
    """A power spectrum in N shells of wavenumber, the same on every rank.

    Shells without modes are left out. `power_spectrum`, `survey_power_spectrum` and `read_power_spectrum` give one. To
    pass another code's measurement to `fit_bao`, build one from the attributes below, in their order.

    Attributes
    ----------
    k : numpy.ndarray of shape (N,)
        The mean wavenumber of each shell's modes, in h/Mpc.
    modes : numpy.ndarray of shape (N,)
        The number of modes in each shell, counting both k and -k.
    power : numpy.ndarray of shape (N,)
        The monopole, in (Mpc/h)^3, with the mesh's window undone and `shotnoise` subtracted.
    quadrupole : numpy.ndarray of shape (N,)
        The multipole of order 2 about the line of sight, in (Mpc/h)^3.
    hexadecapole : numpy.ndarray of shape (N,)
        The multipole of order 4, in (Mpc/h)^3.
    shotnoise : float, default 0
        What has been subtracted from the monopole, in (Mpc/h)^3.
    cross : numpy.ndarray of shape (N,), or None
        The monopole of the cross-spectrum with a reference field, in (Mpc/h)^3. Like the next three attributes, it is
        None, the default, if there was no reference.
    reference : numpy.ndarray of shape (N,), or None
        The monopole of the reference field, in (Mpc/h)^3, with any shot noise left in.
    correlation : numpy.ndarray of shape (N,), or None
        The correlation coefficient r(k), which is `cross / sqrt((power + shotnoise) * reference)`.
    propagator : numpy.ndarray of shape (N,), or None
        `cross / reference` after each field has been divided by its `growth`. It is 1 where the field has the
        reference's amplitude.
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
    """A two-point correlation function in N shells of separation, the same on every rank.

    Shells that hold no separation of the mesh are left out. The multipoles have no unit.

    Attributes
    ----------
    r : numpy.ndarray of shape (N,)
        The mean separation in each shell, in Mpc/h.
    xi : numpy.ndarray of shape (N,)
        The monopole.
    quadrupole : numpy.ndarray of shape (N,)
        The multipole of order 2 about the line of sight.
    hexadecapole : numpy.ndarray of shape (N,)
        The multipole of order 4.
    """

    r: np.ndarray
    xi: np.ndarray
    quadrupole: np.ndarray
    hexadecapole: np.ndarray


class Shells(NamedTuple):
    """Adjoining spherical shells of equal width, in wavenumber or in separation."""

    first_edge: float
    width: float
    number: int


class ShellAverages(NamedTuple):
    """One value for each shell that is not empty."""

    radius: np.ndarray
    elements: np.ndarray  # how many modes or separations it holds
    monopole: np.ndarray
    quadrupole: np.ndarray
    hexadecapole: np.ndarray


def _shells_between(low: float, high: float, width: float) -> Shells:
    """As many whole shells as fit."""
    require_number("the bin width", width, above=0)
    require_number("the lower end of the bins", low, least=0)
    require_number("the upper end of the bins", high, least=low + width * (1 - LIMIT_SLACK))
    number = int((high - low) / width + LAST_SHELL_SLACK)
    if number > MOST_SHELLS:
        raise InputError(f"that makes {number} bins. Use wider ones.")
    return Shells(low, width, number)


def wavenumber_shells(
    box: np.ndarray, nyquist: float, kmin: float | None, kmax: float | None, dk: float | None
) -> Shells:
    """By default they are one fundamental wide, centred on its multiples, and end at the Nyquist frequency."""
    width = 2 * np.pi / box.min() if dk is None else dk
    low = width / 2 if kmin is None else kmin
    high = max(nyquist, low + width) if kmax is None else kmax
    shells = _shells_between(low, high, width)
    if high <= nyquist * (1 + LIMIT_SLACK):
        return shells
    beyond = f"beyond the Nyquist frequency {nyquist:.4g}"
    if kmax is not None:
        raise InputError(f"kmax is {kmax:g}, {beyond}. Lower it or use a finer mesh.")
    raise InputError(f"the first bin ends at k = {high:.4g}, {beyond}. Lower kmin or dk, or use a finer mesh.")


def _shell_averages(
    mesh: Mesh,
    values: np.ndarray,
    axes: list[np.ndarray],
    plane_weights: np.ndarray,
    shells: tuple[float, float, int],
    los_axis: int,
) -> ShellAverages:
    """Collective. `axes` are the coordinates of this rank's block, and `plane_weights` go along the last of them."""
    x, y, z = [np.array(axis, np.float64).ravel() for axis in axes]
    first_edge, width, number = shells
    values = np.ascontiguousarray(values, np.float64)
    sums_here = shell_sums(values, x, y, z, plane_weights, first_edge, width, number, los_axis)
    count, radius_sum, monopole_sum, quadrupole_sum, hexadecapole_sum = reduce_array(mesh.comm, sums_here).T
    is_filled = count > 0
    if not is_filled.any():
        raise InputError("no bin holds an element of the mesh. Widen the range or the bins.")
    count = count[is_filled]

    def multipole(order: int, total: np.ndarray) -> np.ndarray:
        return (2 * order + 1) * total[is_filled] / count

    return ShellAverages(
        radius=radius_sum[is_filled] / count,
        elements=count.astype(np.int64),
        monopole=multipole(0, monopole_sum),
        quadrupole=multipole(2, quadrupole_sum),
        hexadecapole=multipole(4, hexadecapole_sum),
    )


def multiplicity(mesh: Mesh) -> np.ndarray:
    """Along the modes' last axis: 2 for the planes that stand for -k too, and 1 for those that hold it themselves."""
    length = mesh.shape[2]
    plane = np.arange(stored_planes(length))[mesh.fourier_block[2]]
    is_own_mirror = (plane == 0) | (2 * plane == length)
    return np.where(is_own_mirror, 1.0, 2.0)


def cross_power(
    mesh: Mesh, a: np.ndarray, b: np.ndarray, shells: tuple[float, float, int], los_axis: int
) -> ShellAverages:
    """Collective. The multipoles of the cross-spectrum of two sets of modes, about an axis."""
    product = (a.real * b.real + a.imag * b.imag) * mesh.boxsize.prod()
    return _shell_averages(mesh, product, mesh.wavenumbers(), multiplicity(mesh), shells, los_axis)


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
    """Measure the multipoles of a periodic field's power spectrum. Every rank that holds the field must call it.

    With a `reference`, it also measures how well the field follows that one. The window of each is divided out.

    Parameters
    ----------
    field : Field
        The density contrast to measure.
    reference : Field, optional
        Another field of the same box and on the same ranks, such as the true linear field. Its mesh may differ.
    kmin : float, optional
        The lower edge of the first bin, in h/Mpc. By default it is half a bin.
    kmax : float, optional
        Where the bins end, in h/Mpc; a last one that does not fit is left out. By default, and at most, it is the
        Nyquist frequency, pi over the longest side of a voxel of either mesh.
    dk : float, optional
        The bins' width, in h/Mpc. By default it is 2 pi over the box's shortest side.
    los : {"x", "y", "z"}, default "z"
        The line of sight, about which the quadrupole and the hexadecapole are taken.
    subtract_shotnoise : bool, default True
        Whether to subtract the field's `shotnoise` from the monopole.

    Returns
    -------
    PowerSpectrum
        The spectrum, the same on every rank.
    """
    mesh = mesh_of(field)
    axis = axis_of(los)
    widest_cell = mesh.cell.max()
    if reference is not None:
        if not np.allclose(reference.boxsize, mesh.boxsize, rtol=BOX_SLACK):
            boxes = f"{mesh.boxsize} and {reference.boxsize}"
            raise InputError(f"the boxes differ: {boxes}. Compare fields of the same box.")
        widest_cell = max(widest_cell, mesh_of(reference).cell.max())
    nyquist = np.pi / widest_cell
    shells = wavenumber_shells(mesh.boxsize, nyquist, kmin, kmax, dk)

    modes = compensated_modes(field)
    own = cross_power(mesh, modes, modes, shells, axis)
    noise = field.shotnoise if subtract_shotnoise else 0.0
    spectrum = PowerSpectrum(own.radius, own.elements, own.monopole - noise, own.quadrupole, own.hexadecapole, noise)
    if reference is None:
        return spectrum

    reference_modes = modes_on(mesh, reference)
    cross = cross_power(mesh, modes, reference_modes, shells, axis).monopole
    reference_power = cross_power(mesh, reference_modes, reference_modes, shells, axis).monopole
    spectrum.cross = cross
    spectrum.reference = reference_power
    with np.errstate(divide="ignore", invalid="ignore"):
        spectrum.correlation = cross / np.sqrt(own.monopole * reference_power)
        spectrum.propagator = cross / reference_power * reference.growth / field.growth
    return spectrum


def _separations(mesh: Mesh) -> list[np.ndarray]:
    """Along each axis, those that this rank's elements stand for. The far half of the box is negative."""
    axes = zip(mesh.shape, mesh.boxsize, mesh.block, strict=True)
    return [np.fft.fftfreq(length, 1 / side)[run] for length, side, run in axes]


def correlation_function(
    field: Field, *, rmax: float | None = None, dr: float | None = None, los: str = "z"
) -> CorrelationFunction:
    """Measure the multipoles of a periodic field's correlation function. Every rank that holds the field must call it.

    It is the Fourier transform of the power spectrum, with the window divided out and the shot noise subtracted.

    Parameters
    ----------
    field : Field
        The density contrast to measure.
    rmax : float, optional
        Where the bins end, in Mpc/h; a last one that does not fit is left out. By default it is half the box's
        shortest side.
    dr : float, optional
        The bins' width, in Mpc/h. By default it is the longest side of a voxel. The bins are centred on its multiples.
    los : {"x", "y", "z"}, default "z"
        The line of sight, about which the quadrupole and the hexadecapole are taken.

    Returns
    -------
    CorrelationFunction
        The multipoles, the same on every rank.
    """
    mesh = mesh_of(field)
    width = mesh.cell.max() if dr is None else dr
    if rmax is None:
        end_of_first_shell = 1.5 * width
        rmax = max(mesh.boxsize.min() / 2, end_of_first_shell)
    shells = _shells_between(width / 2, rmax, width)
    modes = compensated_modes(field)
    noise_per_mode = field.shotnoise / mesh.boxsize.prod()
    xi = mesh.backward(modes * modes.conj() - np.where(mesh.k_squared() > 0, noise_per_mode, 0.0))
    averages = _shell_averages(mesh, xi, _separations(mesh), np.ones(xi.shape[2]), shells, axis_of(los))
    return CorrelationFunction(averages.radius, averages.monopole, averages.quadrupole, averages.hexadecapole)
