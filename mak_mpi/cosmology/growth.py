"""Growth of linear perturbations in flat LambdaCDM, without radiation.

With E = H / H0, the growing mode is the integral of Heath (1977), which in a flat universe has a closed form:

    g(a) = 5/2 Omega_m E(a) (the integral from 0 to a of da / (a E)^3)
         = a 2F1(1/3, 1; 11/6; a^3 (1 - 1 / Omega_m)).

It tends to a at early times. Differentiating the integral gives the growth rate f = Omega_m(a) (5 a / (2 g) - 3/2).
"""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from mak_mpi.checks import require_number

PLANCK15_OMEGA_M = 0.307494
PLANCK15_H = 0.6774
HUBBLE_CONSTANT = 100  # km/s per Mpc/h
Scale = TypeVar("Scale", float, np.ndarray)


@dataclass(frozen=True)
class Background:
    """A flat universe whose matter density today is `omega_m`. Every method takes the scale factor a."""

    omega_m: float = PLANCK15_OMEGA_M

    def __post_init__(self) -> None:
        require_number("Omega_m", self.omega_m, above=0, most=1)

    def hubble(self, a: Scale) -> Scale:
        """E = H / H0."""
        return (self.omega_m / a**3 + 1 - self.omega_m) ** 0.5

    def matter_fraction(self, a: float) -> float:
        """Omega_m(a), the matter's share of the critical density at that time."""
        return self.omega_m / a**3 / self.hubble(a) ** 2

    def _growing_mode(self, a: float) -> float:
        from scipy.special import hyp2f1

        return float(a * hyp2f1(1 / 3, 1, 11 / 6, a**3 * (1 - 1 / self.omega_m)))

    def growth(self, a: float) -> float:
        """The growth factor D = g(a) / g(1), which is 1 today."""
        return self._growing_mode(a) / self._growing_mode(1)

    def growth_rate(self, a: float) -> float:
        """f = d ln D / d ln a."""
        return self.matter_fraction(a) * (2.5 * a / self._growing_mode(a) - 1.5)

    def redshift_shift_per_velocity(self, a: float) -> float:
        """1 / (a H): comoving Mpc/h along the line of sight for a peculiar velocity of 1 km/s."""
        return 1 / (HUBBLE_CONSTANT * a * self.hubble(a))
