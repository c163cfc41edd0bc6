"""Eisenstein & Hu's (1998, ApJ 496, 605) transfer functions for Planck 2015. k is in h/Mpc; numbers are equations."""

import numpy as np

from mak_mpi.cosmology.growth import PLANCK15_H, PLANCK15_OMEGA_M

SPECTRAL_INDEX, SIGMA8 = 0.9667, 0.8159
_MATTER, _BARYONS, _THETA = PLANCK15_OMEGA_M * PLANCK15_H**2, 0.0223, 2.7255 / 2.7
_FB = _BARYONS / _MATTER
_FC = 1 - _FB


def smooth_transfer(k: np.ndarray) -> np.ndarray:
    """Without oscillations (26 to 31)."""
    horizon = 44.5 * np.log(9.83 / _MATTER) / np.sqrt(1 + 10 * _BARYONS**0.75)
    alpha = 1 - 0.328 * np.log(431 * _MATTER) * _FB + 0.38 * np.log(22.3 * _MATTER) * _FB**2
    shape = PLANCK15_OMEGA_M * PLANCK15_H * (alpha + (1 - alpha) / (1 + (0.43 * k * PLANCK15_H * horizon) ** 4))
    q = k * _THETA**2 / shape
    logarithm = np.log(2 * np.e + 1.8 * q)
    return logarithm / (logarithm + (14.2 + 731 / (1 + 62.5 * q)) * q**2)


def transfer(k: np.ndarray) -> np.ndarray:
    """With oscillations (2 to 24)."""
    k = k * PLANCK15_H
    z_equality, k_equality = 2.5e4 * _MATTER / _THETA**4, 7.46e-2 * _MATTER / _THETA**2
    b1, b2 = 0.313 * _MATTER**-0.419 * (1 + 0.607 * _MATTER**0.674), 0.238 * _MATTER**0.223
    z_drag = 1291 * _MATTER**0.251 / (1 + 0.659 * _MATTER**0.828) * (1 + b1 * _BARYONS**b2)
    r_drag, r_equality = (31.5e3 * _BARYONS / _THETA**4 / z for z in (z_drag, z_equality))
    ratio = (np.sqrt(1 + r_drag) + np.sqrt(r_drag + r_equality)) / (1 + np.sqrt(r_equality))
    horizon = 2 / (3 * k_equality) * np.sqrt(6 / r_equality) * np.log(ratio)
    q, phase = k / (13.41 * k_equality), k * horizon

    def pressureless(alpha: float, beta: float) -> np.ndarray:
        logarithm = np.log(np.e + 1.8 * beta * q)
        return logarithm / (logarithm + (14.2 / alpha + 386 / (1 + 69.9 * q**1.08)) * q**2)

    a1 = (46.9 * _MATTER) ** 0.670 * (1 + (32.1 * _MATTER) ** -0.532)
    a2 = (12.0 * _MATTER) ** 0.424 * (1 + (45.0 * _MATTER) ** -0.582)
    alpha_c = a1**-_FB * a2 ** -(_FB**3)
    beta_c = 1 / (1 + 0.944 / (1 + (458 * _MATTER) ** -0.708) * (_FC ** ((0.395 * _MATTER) ** -0.0266) - 1))
    blend = 1 / (1 + (phase / 5.4) ** 4)
    dark = blend * pressureless(1, beta_c) + (1 - blend) * pressureless(alpha_c, beta_c)

    y = (1 + z_equality) / (1 + z_drag)
    root = np.sqrt(1 + y)
    suppression = y * (-6 * root + (2 + 3 * y) * np.log((root + 1) / (root - 1)))
    alpha_b = 2.07 * k_equality * horizon * (1 + r_drag) ** -0.75 * suppression
    beta_b = 0.5 + _FB + (3 - 2 * _FB) * np.sqrt((17.2 * _MATTER) ** 2 + 1)
    k_silk = 1.6 * _BARYONS**0.52 * _MATTER**0.73 * (1 + (10.4 * _MATTER) ** -0.95)
    shifted_phase = phase / (1 + (8.41 * _MATTER**0.435 / phase) ** 3) ** (1 / 3)
    envelope = pressureless(1, 1) / (1 + (phase / 5.2) ** 2)
    envelope += alpha_b / (1 + (beta_b / phase) ** 3) * np.exp(-((k / k_silk) ** 1.4))
    return _FB * envelope * np.sinc(shifted_phase / np.pi) + _FC * dark
