"""Tabulated linear power spectra at z = 0, with and without baryon wiggles."""

import numpy as np
from numpy.typing import ArrayLike

from mak_mpi.cosmology import eisenstein_hu
from mak_mpi.errors import InputError

WIGGLE_FILTER_DEX = 0.25  # the standard deviation of the Gaussian in log10 k
SIGMA8_RADIUS = 8  # Mpc/h
FEWEST_ROWS = 4  # for a cubic spline
RANGE_SLACK = 1e-9  # a table's own ends are within its range, however they were rounded
# Our own tables.
LOWEST_K = 1e-5
HIGHEST_K = 1e3
TABULATED_ROWS = 4096


def _smooth_shape(k: np.ndarray) -> np.ndarray:
    """Planck 2015's spectrum without wiggles, up to a factor."""
    return k**eisenstein_hu.SPECTRAL_INDEX * eisenstein_hu.smooth_transfer(k) ** 2


class LinearSpectrum:
    """A table of the linear power spectrum of matter at z = 0.

    Call it with an array of wavenumbers to interpolate, which it does by a cubic spline in log k and log P. No method
    communicates, so any rank may use it alone.

    Parameters
    ----------
    k : array_like of shape (N,)
        At least 4 positive wavenumbers in rising order, in h/Mpc.
    power : array_like of shape (N,)
        The positive power at each of them, in (Mpc/h)^3.
    name : str, default "the spectrum"
        What error messages call it, such as the name of its file.

    Attributes
    ----------
    k : numpy.ndarray of shape (N,)
        A copy of the wavenumbers, in h/Mpc.
    power : numpy.ndarray of shape (N,)
        A copy of the power, in (Mpc/h)^3.
    name : str
        What error messages call it.
    """

    def __init__(self, k: ArrayLike, power: ArrayLike, name: str = "the spectrum") -> None:
        from scipy.interpolate import CubicSpline  # not above, where it would slow the start of every job

        self.k = np.array(k, np.float64)
        self.power = np.array(power, np.float64)
        self.name = name
        if self.k.ndim != 1 or self.k.shape != self.power.shape or len(self.k) < FEWEST_ROWS:
            raise InputError(f"{name} needs at least {FEWEST_ROWS} rows of k and P(k).")
        has_good_k = np.isfinite(self.k) & (np.diff(self.k, prepend=0) > 0)
        has_good_power = np.isfinite(self.power) & (self.power > 0)
        bad_rows = np.flatnonzero(~(has_good_k & has_good_power))
        if len(bad_rows):
            row = bad_rows[0]
            raise InputError(
                f"row {row} of {name} has k = {self.k[row]:g}, P = {self.power[row]:g}. "
                "Both must be positive, and k must increase."
            )
        self._spline = CubicSpline(np.log(self.k), np.log(self.power))

    def __call__(self, k: ArrayLike) -> np.ndarray:
        """Interpolate the table.

        Parameters
        ----------
        k : array_like of any shape
            Wavenumbers in h/Mpc. One beyond the table's range raises an `InputError`.

        Returns
        -------
        numpy.ndarray of the same shape
            The power, in (Mpc/h)^3.
        """
        k = np.asarray(k, np.float64)
        if k.size:
            self.require_range(k.min(), k.max())
        return np.exp(self._spline(np.log(k)))

    def require_range(self, low: float, high: float) -> None:
        """Raise an `InputError` unless the table covers a range of wavenumbers.

        Parameters
        ----------
        low, high : float
            The ends of the range, in h/Mpc.
        """
        if low < self.k[0] * (1 - RANGE_SLACK) or high > self.k[-1] * (1 + RANGE_SLACK):
            raise InputError(
                f"{self.name} covers k = {self.k[0]:.3g} to {self.k[-1]:.3g} h/Mpc, but {low:.3g} to {high:.3g} is "
                "needed. Give a longer table (--pk), or change the box or the mesh."
            )

    def sigma8(self) -> float:
        """Compute the root mean square of the linear density contrast in spheres of radius R = 8 Mpc/h.

        Its square is the integral over ln k of k^3 P(k) W(k R)^2 / (2 pi^2), with W(x) = 3 (sin x - x cos x) / x^3.
        Beyond its ends, the table is continued with Eisenstein and Hu's shape without wiggles.

        Returns
        -------
        float
            sigma_8, which has no unit.
        """
        return float(rms_in_spheres(self, np.array([SIGMA8_RADIUS])).item())

    def without_wiggles(self) -> "LinearSpectrum":
        """Remove the baryon acoustic oscillations, and keep the broad shape.

        The spectrum is divided by Eisenstein and Hu's shape without wiggles. That ratio is smoothed by a Gaussian of
        0.25 dex in k, and multiplied by the shape again. The method is from Vlah et al. (2016).

        Returns
        -------
        LinearSpectrum
            A new table of 4096 rows, with the same range and name.
        """
        from scipy.ndimage import gaussian_filter1d

        k = np.geomspace(self.k[0], self.k[-1], TABULATED_ROWS)
        shape = _smooth_shape(k)
        dex_per_row = np.log10(k[1] / k[0])
        ratio = gaussian_filter1d(self(k) / shape, WIGGLE_FILTER_DEX / dex_per_row, mode="nearest")
        return LinearSpectrum(k, shape * ratio, self.name)

    @classmethod
    def planck15(cls) -> "LinearSpectrum":
        """Make the built-in spectrum, from the formulae of Eisenstein and Hu (1998) for Planck 2015.

        Returns
        -------
        LinearSpectrum
            A table from k = 1e-5 to 1e3 h/Mpc, with the spectral index 0.9667 and sigma_8 = 0.8159.
        """
        k = np.geomspace(LOWEST_K, HIGHEST_K, TABULATED_ROWS)
        shape = k**eisenstein_hu.SPECTRAL_INDEX * eisenstein_hu.transfer(k) ** 2
        amplitude = (eisenstein_hu.SIGMA8 / cls(k, shape).sigma8()) ** 2
        return cls(k, shape * amplitude, "the built-in spectrum")


def continued(spectrum: LinearSpectrum) -> LinearSpectrum:
    """From LOWEST_K to HIGHEST_K, with Eisenstein and Hu's smooth shape beyond the table's ends."""
    k = np.geomspace(LOWEST_K, HIGHEST_K, TABULATED_ROWS)
    nearest_in_table = np.clip(k, spectrum.k[0], spectrum.k[-1])
    power = spectrum(nearest_in_table) * _smooth_shape(k) / _smooth_shape(nearest_in_table)
    return LinearSpectrum(k, power, spectrum.name)


def rms_in_spheres(spectrum: LinearSpectrum, radii: np.ndarray) -> np.ndarray:
    """As `LinearSpectrum.sigma8`, for each of these radii in Mpc/h."""
    whole = continued(spectrum)
    k = whole.k
    x = radii[:, None] * k
    top_hat = 3 * (np.sin(x) - x * np.cos(x)) / x**3
    log_step = np.log(k[1] / k[0])
    return np.sqrt(np.sum(k**3 * whole.power * top_hat**2, axis=1) * log_step / (2 * np.pi**2))
