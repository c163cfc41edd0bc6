"""Telling from the points of a box whether they are in redshift space, and along which axis.

Arrays and most files do not say so. But redshift space gives the power spectrum a quadrupole about the line of sight
(Kaiser 1987). With the mean power P(k) of each thin shell, and L = L_2(mu) less its mean over that shell,

    q = sum L |delta|^2 / P(k) / sum L^2

estimates P_2 / P_0. In real space it scatters about 0 by (sum L^2)^(-1/2), if the field is Gaussian. A few large
clusters would widen that scatter severalfold, so delta is the logarithm of the smoothed density.
"""

from typing import NamedTuple

import numpy as np

from mak_mpi.checks import axis_of
from mak_mpi.mesh.field import Field, modes_on
from mak_mpi.mesh.mesh import Mesh
from mak_mpi.mesh.painting import density_contrast
from mak_mpi.mesh.spectra import multiplicity
from mak_mpi.parallel.collective import Comm, reduce_array

AXES = "xyz"
FARTHEST_K = 0.45  # h/Mpc
NYQUIST_SHARE = 0.9  # of the points' own Nyquist frequency, beyond which a lattice shows its pattern
OVERSAMPLING = 1.5  # the mesh's Nyquist frequency over the reach
FEWEST_NODES = 4  # along a side
DENSITY_FLOOR = 0.05  # of the mean, where the smoothed density rings below it
DENSITY_SOFTENING = 0.1  # added to it, so that voids do not dominate the logarithm
LEAST_LEVERAGE = 1e-12  # for sum L^2 in a band without modes
# The bands end at these shares of the reach. Fingers of God can cancel the quadrupole in the wider ones.
BANDS = (0.3, 0.6, 1.0)

# A quadrupole counts if it is this large, and this many errors from 0.
LEAST_QUADRUPOLE = 0.1
CERTAIN_ERRORS = 5.5
# A lattice whose cells are not cubes has a quadrupole too, but only in the widest band.
CONFIRMING_ERRORS = 2.5
# Redshift space gives matter this much in the middle band, at the least growth rate, which is about 0.5.
MATTER_QUADRUPOLE = 0.5
# The quadrupole may differ from that of a calibration's own points by this share of that, and by this much at least.
QUADRUPOLE_SHARE = 0.5
QUADRUPOLE_SLACK = 0.15


class Quadrupole(NamedTuple):
    """P_2 / P_0 about a line of sight, in one band."""

    value: float
    error: float

    def differs_from(self, expected: "Quadrupole") -> bool:
        chance = CERTAIN_ERRORS * np.hypot(self.error, expected.error)
        allowed = max(chance, QUADRUPOLE_SHARE * abs(expected.value), QUADRUPOLE_SLACK)
        return bool(abs(self.value - expected.value) > allowed)


class Stretch(NamedTuple):
    """An axis along which the points seem to be in redshift space."""

    axis: str
    quadrupole: float
    is_certain: bool

    def __str__(self) -> str:
        return f"redshift space along {self.axis} (their power has a quadrupole of {self.quadrupole:.2f} about it)"


class Anisotropy(NamedTuple):
    """The quadrupoles q and their errors, each with a row for each of BANDS and a column for each axis."""

    values: np.ndarray
    errors: np.ndarray

    def about(self, los: str) -> tuple[Quadrupole, ...]:
        """One for each band."""
        axis = axis_of(los)
        return tuple(map(Quadrupole, self.values[:, axis].tolist(), self.errors[:, axis].tolist()))

    def _across(self, los: str) -> "Anisotropy":
        """Without the part that is symmetric about the line of sight. The three quadrupoles add up to 0."""
        axis = axis_of(los)
        values = self.values + self.values[:, [axis]] / 2
        values[:, axis] = 0
        return Anisotropy(np.maximum(values, 0), self.errors)

    def unexpected_stretch(self, los: str | None, is_matter: bool = False) -> Stretch | None:
        """What contradicts that the points are in redshift space along `los`, or in real space if that is None.

        Only matter can be a lattice, and its quadrupole in redshift space is known, which tells the two apart.
        """
        values, errors = self if los is None else self._across(los)
        significance = values / errors
        counts = (np.abs(values) > LEAST_QUADRUPOLE) & (np.abs(significance) > CERTAIN_ERRORS)
        if not counts.any():
            return None
        band, axis = np.unravel_index(np.argmax(np.abs(significance) * counts), counts.shape)
        is_confirmed = significance[-2, axis] * np.sign(values[band, axis]) > CONFIRMING_ERRORS
        is_certain = counts[:-1, axis].any() or is_confirmed
        is_too_weak = values[-2, axis] + CONFIRMING_ERRORS * errors[-2, axis] < MATTER_QUADRUPOLE
        rises_too_steeply = values[-1, axis] - values[-2, axis] > CERTAIN_ERRORS * errors[-2, axis]
        if is_matter and (is_too_weak or rises_too_steeply) and not is_certain:
            return None
        return Stretch(AXES[axis], float(self.values[band, axis]), bool(is_certain))


def _mesh_for(reach: float, box: np.ndarray, comm: Comm) -> Mesh:
    nmesh = np.maximum(2 * np.ceil(OVERSAMPLING * reach * box / (2 * np.pi)), FEWEST_NODES).astype(int)
    return Mesh(nmesh, box, comm, dtype=np.float32)


def _log_density_modes(contrast: Field, mesh: Mesh, reach: float) -> np.ndarray:
    """Collective. Each band has its own, since the logarithm mixes small scales into large ones."""
    modes = modes_on(mesh, contrast) * mesh.gaussian(1 / reach)
    modes *= mesh.k_squared() < (OVERSAMPLING * reach) ** 2  # a sphere, which favours no axis
    density = np.maximum(1 + mesh.backward(modes), DENSITY_FLOOR)
    return mesh.forward(np.log(density + DENSITY_SOFTENING))


def _quadrupoles(contrast: Field, reach: float, comm: Comm) -> list[Quadrupole]:
    """Collective. About each axis, from the modes up to this k."""
    mesh = _mesh_for(reach, contrast.boxsize, comm)
    modes = _log_density_modes(contrast, mesh, reach)
    k_squared = mesh.k_squared()
    is_used = (k_squared > 0) & (k_squared < reach**2)
    k = np.sqrt(k_squared[is_used], dtype=np.float64)
    independent = np.broadcast_to(multiplicity(mesh), is_used.shape)[is_used] / 2  # k and -k are one mode
    shell_width = np.pi / mesh.boxsize.prod() ** (1 / 3)
    shells = (k / shell_width).astype(int)
    shell_count = int(reach / shell_width) + 2

    def shell_sums(values: np.ndarray | float) -> np.ndarray:
        local = np.bincount(shells, independent * values, shell_count).astype(np.float64)
        return reduce_array(comm, local)

    modes_per_shell = np.maximum(shell_sums(1.0), 1)
    power = np.abs(modes[is_used]).astype(np.float64) ** 2
    mean_power = (shell_sums(power) / modes_per_shell)[shells]
    relative_power = np.divide(power, mean_power, out=np.zeros_like(power), where=mean_power > 0)

    quadrupoles = []
    for along in mesh.wavenumbers():
        legendre = 1.5 * (np.broadcast_to(along, is_used.shape)[is_used] / k) ** 2
        legendre -= (shell_sums(legendre) / modes_per_shell)[shells]
        leverage = max(shell_sums(legendre**2).sum(), LEAST_LEVERAGE)
        quadrupoles.append(Quadrupole(shell_sums(legendre * relative_power).sum() / leverage, leverage**-0.5))
    return quadrupoles


def anisotropy_of(
    positions: np.ndarray, masses: np.ndarray | None, box: np.ndarray, spacing: float, comm: Comm
) -> Anisotropy:
    """Collective. Measure the quadrupoles of points with this mean spacing, on scales that only the spacing sets."""
    reach = min(FARTHEST_K, NYQUIST_SHARE * np.pi / spacing)
    contrast = density_contrast(_mesh_for(reach, box, comm), positions, masses)
    by_band = np.array([_quadrupoles(contrast, share * reach, comm) for share in BANDS])
    return Anisotropy(values=by_band[..., 0], errors=by_band[..., 1])
