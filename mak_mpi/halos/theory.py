"""What is published about halos of a given mass: their abundance, their bias, their size and their concentration."""

import numpy as np

from mak_mpi.cosmology.growth import Background
from mak_mpi.cosmology.linear import LinearSpectrum, rms_in_spheres
from mak_mpi.io.units import CRITICAL_DENSITY

OVERDENSITY = 200  # of a halo, over the mean density of matter
COLLAPSE_CONTRAST = 1.686
GRAVITY = 4.301e-9  # Newton's constant, in Mpc (km/s)^2 / Msun


def radius_holding(masses: np.ndarray, overdensity: float, omega_m: float) -> np.ndarray:
    """In comoving Mpc/h, for masses in Msun/h."""
    return np.cbrt(masses / (4 / 3 * np.pi * overdensity * omega_m * CRITICAL_DENSITY))


def _rms_contrast(masses: np.ndarray, redshift: float, omega_m: float, spectrum: LinearSpectrum) -> np.ndarray:
    """Of the linear field, in spheres that hold these masses."""
    growth = Background(omega_m).growth_at_redshift(redshift)
    return growth * rms_in_spheres(spectrum, radius_holding(masses, 1, omega_m))


def halos_per_log_mass(masses: np.ndarray, redshift: float, omega_m: float, spectrum: LinearSpectrum) -> np.ndarray:
    """dn / d ln M per (Mpc/h)^3, for closely spaced masses: the friends-of-friends fit of Watson et al. (2013)."""
    sigma = _rms_contrast(masses, redshift, omega_m, spectrum)
    multiplicity = 0.282 * ((1.406 / sigma) ** 2.163 + 1) * np.exp(-1.210 / sigma**2)
    return -multiplicity * omega_m * CRITICAL_DENSITY / masses * np.gradient(np.log(sigma), np.log(masses))


def halo_bias(masses: np.ndarray, redshift: float, omega_m: float, spectrum: LinearSpectrum) -> np.ndarray:
    """The linear bias of Tinker et al. (2010), equation 6 and table 2, which fits their simulations to 6%."""
    peak = COLLAPSE_CONTRAST / _rms_contrast(masses, redshift, omega_m, spectrum)
    y = np.log10(OVERDENSITY)
    transition = np.exp(-((4 / y) ** 4))
    exponent = 0.44 * y - 0.88
    dip = (1 + 0.24 * y * transition) * peak**exponent / (peak**exponent + COLLAPSE_CONTRAST**exponent)
    return 1 - dip + 0.183 * peak**1.5 + (0.019 + 0.107 * y + 0.19 * transition) * peak**2.4


def concentration(masses: np.ndarray, redshift: float) -> np.ndarray:
    """The radius over the scale radius of the profile, by Duffy et al. (2008) for their full sample."""
    return 10.14 * (masses / 2e12) ** -0.081 * (1 + redshift) ** -1.01


def velocity_dispersion(masses: np.ndarray, redshift: float, omega_m: float) -> np.ndarray:
    """Along one axis in km/s: that of an isothermal sphere, sqrt(G M / 2 R), with the physical radius R."""
    physical_radius = radius_holding(masses, OVERDENSITY, omega_m) / (1 + redshift)
    return np.sqrt(GRAVITY * masses / (2 * physical_radius))
