"""The transfer functions T(k) of Eisenstein & Hu (1998, ApJ 496, 605), for Planck 2015. P(k) is as k^n T(k)^2.

Numbers in brackets are the paper's equations. The short names are its symbols, and the bare numbers are its fits.
The two public functions take k in h/Mpc. The paper, and so the rest of this file, has lengths in Mpc.
"""

import numpy as np

from mak_mpi.cosmology.growth import PLANCK15_H, PLANCK15_OMEGA_M

SPECTRAL_INDEX = 0.9667
SIGMA8 = 0.8159

_MATTER = PLANCK15_OMEGA_M * PLANCK15_H**2  # Omega_m h^2
_BARYONS = 0.0223  # Omega_b h^2
_THETA = 2.7255 / 2.7  # the microwave background's temperature, over 2.7 K
_BARYON_SHARE = _BARYONS / _MATTER
_DARK_SHARE = 1 - _BARYON_SHARE

# When matter and radiation were equally dense (2), and the wavenumber of the horizon then (3).
_Z_EQUALITY = 2.5e4 * _MATTER / _THETA**4
_K_EQUALITY = 7.46e-2 * _MATTER / _THETA**2


def smooth_transfer(k: np.ndarray) -> np.ndarray:
    """T(k) without oscillations, in which the baryons only suppress the scales below the sound horizon."""
    horizon = 44.5 * np.log(9.83 / _MATTER) / np.sqrt(1 + 10 * _BARYONS**0.75)  # (26)
    alpha = 1 - 0.328 * np.log(431 * _MATTER) * _BARYON_SHARE + 0.38 * np.log(22.3 * _MATTER) * _BARYON_SHARE**2  # (31)
    suppression = alpha + (1 - alpha) / (1 + (0.43 * k * PLANCK15_H * horizon) ** 4)
    gamma = PLANCK15_OMEGA_M * PLANCK15_H * suppression  # (30)
    q = k * _THETA**2 / gamma  # (28)
    logarithm = np.log(2 * np.e + 1.8 * q)
    return logarithm / (logarithm + (14.2 + 731 / (1 + 62.5 * q)) * q**2)  # (29)


def _drag_redshift() -> float:
    """When the baryons were released from the photons' drag (4)."""
    b1 = 0.313 * _MATTER**-0.419 * (1 + 0.607 * _MATTER**0.674)
    b2 = 0.238 * _MATTER**0.223
    return 1291 * _MATTER**0.251 / (1 + 0.659 * _MATTER**0.828) * (1 + b1 * _BARYONS**b2)


def _momentum_ratio(redshift: float) -> float:
    """R, the baryons' momentum density over the photons' (5)."""
    return 31.5e3 * _BARYONS / _THETA**4 / redshift


def _sound_horizon() -> float:
    """s, the distance that sound had travelled by the drag epoch (6)."""
    r_drag = _momentum_ratio(_drag_redshift())
    r_equality = _momentum_ratio(_Z_EQUALITY)
    ratio = (np.sqrt(1 + r_drag) + np.sqrt(r_drag + r_equality)) / (1 + np.sqrt(r_equality))
    return 2 / (3 * _K_EQUALITY) * np.sqrt(6 / r_equality) * np.log(ratio)


def _pressureless(k: np.ndarray, alpha: float, beta: float) -> np.ndarray:
    """The transfer function of matter without pressure, suppressed by alpha and shifted by beta (19, 20)."""
    q = k / (13.41 * _K_EQUALITY)  # (10)
    logarithm = np.log(np.e + 1.8 * beta * q)
    c = 14.2 / alpha + 386 / (1 + 69.9 * q**1.08)
    return logarithm / (logarithm + c * q**2)


def _dark_matter(k: np.ndarray) -> np.ndarray:
    """T_c, which passes at the sound horizon from one pressureless form to another (17)."""
    a1 = (46.9 * _MATTER) ** 0.670 * (1 + (32.1 * _MATTER) ** -0.532)
    a2 = (12.0 * _MATTER) ** 0.424 * (1 + (45.0 * _MATTER) ** -0.582)
    alpha = a1**-_BARYON_SHARE * a2 ** -(_BARYON_SHARE**3)  # (11)
    b1 = 0.944 / (1 + (458 * _MATTER) ** -0.708)
    b2 = (0.395 * _MATTER) ** -0.0266
    beta = 1 / (1 + b1 * (_DARK_SHARE**b2 - 1))  # (12)
    blend = 1 / (1 + (k * _sound_horizon() / 5.4) ** 4)  # (18)
    return blend * _pressureless(k, 1, beta) + (1 - blend) * _pressureless(k, alpha, beta)


def _baryon_envelope(k: np.ndarray) -> np.ndarray:
    """The amplitude of T_b's oscillation, which is the bracket of (21)."""
    horizon = _sound_horizon()
    z_drag = _drag_redshift()
    y = (1 + _Z_EQUALITY) / (1 + z_drag)
    root = np.sqrt(1 + y)
    suppression = y * (-6 * root + (2 + 3 * y) * np.log((root + 1) / (root - 1)))  # (15)
    alpha = 2.07 * _K_EQUALITY * horizon * (1 + _momentum_ratio(z_drag)) ** -0.75 * suppression  # (14)
    beta = 0.5 + _BARYON_SHARE + (3 - 2 * _BARYON_SHARE) * np.sqrt((17.2 * _MATTER) ** 2 + 1)  # (24)
    k_silk = 1.6 * _BARYONS**0.52 * _MATTER**0.73 * (1 + (10.4 * _MATTER) ** -0.95)  # (7)
    phase = k * horizon
    large_scales = _pressureless(k, 1, 1) / (1 + (phase / 5.2) ** 2)
    small_scales = alpha / (1 + (beta / phase) ** 3) * np.exp(-((k / k_silk) ** 1.4))
    return large_scales + small_scales


def _baryon_oscillation(k: np.ndarray) -> np.ndarray:
    """sin(k s) / (k s), with the sound horizon s shortened so as to shift the first nodes (22)."""
    phase = k * _sound_horizon()
    beta_node = 8.41 * _MATTER**0.435  # (23)
    shifted_phase = phase / (1 + (beta_node / phase) ** 3) ** (1 / 3)
    return np.sinc(shifted_phase / np.pi)


def transfer(k: np.ndarray) -> np.ndarray:
    """T(k) with oscillations: the baryons' and the dark matter's, weighted by their shares (16)."""
    k_per_mpc = k * PLANCK15_H
    baryons = _BARYON_SHARE * _baryon_envelope(k_per_mpc) * _baryon_oscillation(k_per_mpc)
    return baryons + _DARK_SHARE * _dark_matter(k_per_mpc)
