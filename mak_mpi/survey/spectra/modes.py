"""A spectrum in shells so thin that it stands for the modes themselves.

Wider bins of P(k) follow by adding shells. So do the multipoles of the weighted counts of pairs, over the normalisation
and per volume of separation. With V for the box's volume and j_l for a spherical Bessel function, they are

    N_l(s) = i^l / V sum over the modes of P_l(k) j_l(k s) T(k).

A mesh has no modes beyond its Nyquist frequency, and a sharp end would ring through all s. So the *taper* T falls
smoothly to 0 at that frequency. It takes a little noise from the counts, and blurs them by about a voxel.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, spherical_jn

from mak_mpi.mesh.spectra import PowerSpectrum, Shells
from mak_mpi.survey.spectra.fkp import ORDERS, FkpField

SHELL_WIDTH = 2e-4  # h/Mpc
TAPER_WIDTH = 0.05  # h/Mpc, which leaves no ringing beyond 50 Mpc/h
WIDTHS_BELOW_NYQUIST = 2.2  # at which the taper is one half
LEAST_WIDTHS_TO_NYQUIST = 6
BIN_NODES = 4  # of Gauss's rule, for a mean over a bin


def taper(k: np.ndarray, nyquist: float) -> np.ndarray:
    width = min(TAPER_WIDTH, nyquist / LEAST_WIDTHS_TO_NYQUIST)
    at_nyquist = ndtr(-WIDTHS_BELOW_NYQUIST)
    return np.maximum(ndtr((nyquist - k) / width - WIDTHS_BELOW_NYQUIST) - at_nyquist, 0) / (1 - at_nyquist)


def bin_nodes(lows: np.ndarray, highs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Radii in each of these spherical shells, and the weights that give a mean over its volume: (shells, nodes)."""
    places, weights = np.polynomial.legendre.leggauss(BIN_NODES)
    radii = lows[:, None] + (highs - lows)[:, None] * (places + 1) / 2
    weights = weights * radii**2
    return radii, weights / weights.sum(axis=1, keepdims=True)


def mean_bessel(order: int, k: np.ndarray, lows: np.ndarray, highs: np.ndarray) -> np.ndarray:
    """i^l j_l(k s), as a mean over each shell of s: (shells, wavenumbers)."""
    radii, weights = bin_nodes(lows, highs)
    return (-1) ** (order // 2) * np.einsum("sn,snk->sk", weights, spherical_jn(order, radii[:, :, None] * k))


@dataclass(frozen=True)
class Modes:
    """The same on every rank.

    Attributes
    ----------
    shells
        Without the mode k = 0, whose power is `zero_power`.
    boxsize, cell
        The sides of the mesh's box and of its voxels.
    """

    shells: PowerSpectrum
    boxsize: np.ndarray
    cell: np.ndarray
    zero_power: float = 0.0

    @classmethod
    def of(
        cls, field: FkpField, normalisation: float, total_weight: float = 0.0, orders: Sequence[int] = ORDERS
    ) -> "Modes":
        """Collective. `total_weight` is the integral of the field. Multipoles that are not among `orders` are NaN."""
        mesh = field.grid.mesh
        count = int(np.pi / mesh.cell.max() / SHELL_WIDTH)
        shells = field.spectrum(normalisation, Shells(0.0, SHELL_WIDTH, count), orders)
        return cls(shells, mesh.boxsize, mesh.cell, total_weight**2 / normalisation - shells.shotnoise)

    @property
    def nyquist(self) -> float:
        return float(np.pi / self.cell.max())

    @property
    def multipoles(self) -> list[np.ndarray]:
        return [self.shells.power, self.shells.quadrupole, self.shells.hexadecapole]

    def binned(self, edges: np.ndarray) -> PowerSpectrum:
        """Bins without modes are left out."""
        counts, _ = np.histogram(self.shells.k, edges, weights=self.shells.modes)
        is_filled = counts > 0

        def mean(values: np.ndarray) -> np.ndarray:
            sums, _ = np.histogram(self.shells.k, edges, weights=self.shells.modes * values)
            return sums[is_filled] / counts[is_filled]

        monopole, quadrupole, hexadecapole = map(mean, self.multipoles)
        k = mean(self.shells.k)
        return PowerSpectrum(k, counts[is_filled], monopole, quadrupole, hexadecapole, self.shells.shotnoise)

    def mean_legendre(self, edges: np.ndarray, sight: np.ndarray) -> np.ndarray:
        """In each bin that has modes, the mean of L_2(mu), which is not 0 unless the box is a cube.

        `sight` has the mean squares of the three components of the line of sight.
        """
        indices = [np.arange(int(edges[-1] * side / (2 * np.pi)) + 1) for side in self.boxsize]
        x2, y2, z2 = ((2 * np.pi * index / side) ** 2 for index, side in zip(indices, self.boxsize, strict=True))
        x_copies, y_copies, z_copies = (1 + (index > 0) for index in indices)  # one octant stands for all
        copies = np.outer(y_copies, z_copies)
        counts = np.zeros(len(edges) - 1)
        sums = np.zeros(len(edges) - 1)
        for plane, plane_copies in zip(x2, x_copies, strict=True):
            k2 = plane + y2[:, None] + z2
            along2 = sight[0] * plane + sight[1] * y2[:, None] + sight[2] * z2
            weights = plane_copies * copies * (k2 > 0)
            mu2 = along2 / np.where(k2 > 0, k2, 1)
            counts += np.histogram(k2, edges**2, weights=weights)[0]
            sums += np.histogram(k2, edges**2, weights=weights * (1.5 * mu2 - 0.5))[0]
        is_filled = np.histogram(self.shells.k, edges)[0] > 0
        return (sums / np.maximum(counts, 1))[is_filled]

    def pair_counts(self, lows: np.ndarray, highs: np.ndarray, is_tapered: bool = True) -> np.ndarray:
        """N_l of the module's formula, in these shells of separation: (orders, shells)."""
        k = self.shells.k
        weights = self.shells.modes * (taper(k, self.nyquist) if is_tapered else 1)
        counts = np.array(
            [
                mean_bessel(order, k, lows, highs) @ (weights * power)
                for order, power in zip(ORDERS, self.multipoles, strict=True)
            ]
        )
        counts[0] += self.zero_power
        return counts / self.boxsize.prod()
