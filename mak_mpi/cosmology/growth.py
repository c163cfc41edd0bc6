"""Growth of linear perturbations in flat LambdaCDM, without radiation.

With E = H / H0, the growing mode is the integral of Heath (1977), which in a flat universe has a closed form:

    g(a) = 5/2 Omega_m E(a) (the integral from 0 to a of da / (a E)^3)
         = a 2F1(1/3, 1; 11/6; a^3 (1 - 1 / Omega_m)).

It tends to a at early times. Differentiating the integral gives the growth rate f = Omega_m(a) (5 a / (2 g) - 3/2).

Write m for Omega_m(a). Pfaff's transformation and the formula for a large argument (Abramowitz & Stegun, 15.3.5 and
15.3.7) give two series, of which one always converges quickly:

    g / a = m 2F1(1, 3/2; 11/6; 1 - m)
          = Gamma(11/6) Gamma(2/3) / Gamma(3/2) m^(1/3) (1 - m)^(-5/6) - 5/4 m 2F1(1, 3/2; 5/3; m).
"""

import math
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from mak_mpi.checks import require_number

PLANCK15_OMEGA_M = 0.307494
PLANCK15_H = 0.6774
HUBBLE_CONSTANT = 100  # km/s per Mpc/h
Scale = TypeVar("Scale", float, np.ndarray)
SERIES_TERMS = 56  # each is less than half of the last, so these reach double precision


def _series(c: float, x: float) -> float:
    """2F1(1, 3/2; c; x), for x up to 1/2. SciPy has it, but loading that would cost every rank 8 MB."""
    total = 1.0
    for power in reversed(range(SERIES_TERMS)):
        total = 1 + total * x * (1.5 + power) / (c + power)
    return total


@dataclass(frozen=True)
class Background:
    """A flat universe whose matter density today is `omega_m`. An argument `a` is the scale factor."""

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
        matter = self.omega_m / (self.omega_m + (1 - self.omega_m) * a**3)
        if matter >= 0.5:
            return float(a * matter * _series(11 / 6, 1 - matter))
        gammas = math.gamma(11 / 6) * math.gamma(2 / 3) / math.gamma(3 / 2)
        leading_term = gammas * matter ** (1 / 3) * (1 - matter) ** (-5 / 6)
        return float(a * (leading_term - 1.25 * matter * _series(5 / 3, matter)))

    def growth(self, a: float) -> float:
        """The growth factor D = g(a) / g(1), which is 1 today."""
        return self._growing_mode(a) / self._growing_mode(1)

    def growth_rate(self, a: float) -> float:
        """f = d ln D / d ln a."""
        return self.matter_fraction(a) * (2.5 * a / self._growing_mode(a) - 1.5)

    def growth_at_redshift(self, redshift: float) -> float:
        return self.growth(1 / (1 + redshift))

    def growth_rate_at_redshift(self, redshift: float) -> float:
        return self.growth_rate(1 / (1 + redshift))

    def redshift_shift_per_velocity(self, a: float) -> float:
        """1 / (a H): comoving Mpc/h along the line of sight for a peculiar velocity of 1 km/s."""
        return 1 / (HUBBLE_CONSTANT * a * self.hubble(a))
