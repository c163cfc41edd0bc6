"""Tabulated linear power spectra at z = 0, with and without baryon wiggles."""

import numpy as np
from numpy.typing import ArrayLike

from mak_mpi.cosmology import eisenstein_hu
from mak_mpi.errors import InputError

WIGGLE_FILTER_DEX = 0.25


def _smooth_shape(k: np.ndarray) -> np.ndarray:
    return k**eisenstein_hu.SPECTRAL_INDEX * eisenstein_hu.smooth_transfer(k) ** 2


class LinearSpectrum:
    """P(k) in (Mpc/h)^3 at k in h/Mpc, from a table. Call it to interpolate; `name` appears in error messages."""

    def __init__(self, k: ArrayLike, power: ArrayLike, name: str = "the spectrum") -> None:
        from scipy.interpolate import CubicSpline  # not above, where it would slow the start of every job

        self.k, self.power, self.name = np.array(k, np.float64), np.array(power, np.float64), name
        if self.k.ndim != 1 or self.k.shape != self.power.shape or len(self.k) < 4:
            raise InputError(f"{name} needs at least 4 rows of k and P(k).")
        good = np.isfinite(self.k) & np.isfinite(self.power) & (self.power > 0) & (np.diff(self.k, prepend=0) > 0)
        if not good.all():
            row = int(np.argmin(good))
            raise InputError(
                f"row {row} of {name} has k = {self.k[row]:g}, P = {self.power[row]:g}. "
                "Both must be positive, and k must increase."
            )
        self._spline = CubicSpline(np.log(self.k), np.log(self.power))

    def __call__(self, k: ArrayLike) -> np.ndarray:
        k = np.asarray(k, np.float64)
        if k.size:
            self.require_range(k.min(), k.max())
        return np.exp(self._spline(np.log(k)))

    def require_range(self, low: float, high: float) -> None:
        if low < self.k[0] * (1 - 1e-9) or high > self.k[-1] * (1 + 1e-9):
            raise InputError(
                f"{self.name} covers k = {self.k[0]:.3g} to {self.k[-1]:.3g} h/Mpc, but {low:.3g} to {high:.3g} is "
                "needed. Give a longer table (--pk), or change the box or the mesh."
            )

    def sigma8(self) -> float:
        """Beyond its ends, the table is continued with a smooth shape."""
        k = np.geomspace(1e-5, 1e3, 4096)
        inside = np.clip(k, self.k[0], self.k[-1])
        power, x = self(inside) * _smooth_shape(k) / _smooth_shape(inside), 8 * k
        top_hat = 3 * (np.sin(x) - x * np.cos(x)) / x**3
        return float(np.sqrt(np.sum(k**3 * power * top_hat**2) * np.log(k[1] / k[0]) / (2 * np.pi**2)))

    def without_wiggles(self) -> "LinearSpectrum":
        """A smooth shape times the ratio to it, filtered in log k."""
        from scipy.ndimage import gaussian_filter1d

        k = np.geomspace(self.k[0], self.k[-1], 4096)
        shape = _smooth_shape(k)
        ratio = gaussian_filter1d(self(k) / shape, WIGGLE_FILTER_DEX / np.log10(k[1] / k[0]), mode="nearest")
        return LinearSpectrum(k, shape * ratio, self.name)

    @classmethod
    def planck15(cls) -> "LinearSpectrum":
        """The built-in spectrum, from Eisenstein & Hu's formulae."""
        k = np.geomspace(1e-5, 1e3, 4096)
        power = k**eisenstein_hu.SPECTRAL_INDEX * eisenstein_hu.transfer(k) ** 2
        return cls(k, power * (eisenstein_hu.SIGMA8 / cls(k, power).sigma8()) ** 2, "the built-in spectrum")
