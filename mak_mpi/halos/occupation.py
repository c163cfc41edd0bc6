"""How many galaxies a halo holds, and the occupation that gives a sample its density and its bias."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import erfc

from mak_mpi.checks import require_number
from mak_mpi.errors import InputError
from mak_mpi.parallel.collective import Comm, column_ranges, reduce_array

MASS_STEP = 0.002  # dex, of the histogram that occupations are solved on


@dataclass(frozen=True)
class Occupation:
    """The mean numbers of galaxies in a halo of mass M, after Zheng, Coil & Zehavi (2007). Masses are in Msun/h.

    With ``step = erfc((log_cut - log10 M) / (sqrt(2) width)) / 2``, a halo has a *central* galaxy with the probability
    ``completeness * step * min(1, (M / 10^log_cut)^-decline)``. Its *satellites* are a Poisson draw, whose mean is
    ``completeness * step * ((M - kappa 10^log_cut) / 10^log_one_satellite)^slope``.

    Attributes
    ----------
    log_cut : float
        log10 of the mass at which the step is a half.
    log_one_satellite : float
        log10 of the mass at which a complete sample has about one satellite.
    width : float, default 0.25
        The width of the step, in dex.
    slope : float, default 1
        The power of the mass by which the satellites' number grows.
    kappa : float, default 0.6
        The least mass that has satellites, over that of the cut.
    completeness : float, default 1
        The share of such galaxies that the sample has, above 0 and at most 1.
    decline : float, default 0
        The power by which centrals get rarer above the cut, as those that form stars do.
    """

    log_cut: float
    log_one_satellite: float
    width: float = 0.25
    slope: float = 1.0
    kappa: float = 0.6
    completeness: float = 1.0
    decline: float = 0.0

    def __post_init__(self) -> None:
        require_number("log_cut", self.log_cut, least=6, most=17)
        require_number("log_one_satellite", self.log_one_satellite, least=6, most=99)
        require_number("the occupation's width", self.width, above=0, most=3)
        require_number("the occupation's slope", self.slope, least=0, most=3)
        require_number("kappa", self.kappa, least=0)
        require_number("the completeness", self.completeness, above=0, most=1)
        require_number("the occupation's decline", self.decline, least=0)


def _step(occupation: Occupation, masses: np.ndarray) -> np.ndarray:
    below_cut = occupation.log_cut - np.log10(masses)
    return occupation.completeness * erfc(below_cut / (np.sqrt(2) * occupation.width)) / 2


def mean_centrals(occupation: Occupation, masses: np.ndarray) -> np.ndarray:
    return _step(occupation, masses) * np.minimum(1, (masses / 10**occupation.log_cut) ** -occupation.decline)


def mean_satellites(occupation: Occupation, masses: np.ndarray) -> np.ndarray:
    excess = np.maximum(masses - occupation.kappa * 10**occupation.log_cut, 0)
    power = (excess / 10**occupation.log_one_satellite) ** occupation.slope
    return _step(occupation, masses) * power * (excess > 0)


class SampleKind(NamedTuple):
    """The `shape` is an occupation whose two masses are still to be solved for. The density is per (Mpc/h)^3."""

    shape: Occupation
    satellite_fraction: float
    density: float


NO_SATELLITES = 99.0  # as log_one_satellite
_UNSOLVED = {"log_cut": 12.0, "log_one_satellite": NO_SATELLITES}
# Round numbers that resemble DESI's luminous red, bright and emission-line galaxies. They are no fits.
KINDS = {
    "lrg": SampleKind(Occupation(**_UNSOLVED, width=0.25, slope=1.1, completeness=0.9), 0.12, 5e-4),
    "bgs": SampleKind(Occupation(**_UNSOLVED, width=0.25, slope=1.0, completeness=1.0), 0.22, 1e-3),
    "elg": SampleKind(Occupation(**_UNSOLVED, width=0.2, slope=0.7, completeness=0.3, decline=0.6), 0.12, 5e-4),
}


class MassFunction(NamedTuple):
    """For each mass that some halo has: the halos of that mass per (Mpc/h)^3, and their bias."""

    masses: np.ndarray
    densities: np.ndarray
    biases: np.ndarray

    def _galaxies(self, occupation: Occupation) -> np.ndarray:
        return self.densities * (mean_centrals(occupation, self.masses) + mean_satellites(occupation, self.masses))

    def density(self, occupation: Occupation) -> float:
        return float(self._galaxies(occupation).sum())

    def bias(self, occupation: Occupation) -> float:
        return float(np.average(self.biases, weights=self._galaxies(occupation)))


def mass_histogram(masses: np.ndarray, volume: float, comm: Comm) -> tuple[np.ndarray, np.ndarray]:
    """Collective. The masses and densities of a MassFunction. Counts are exact, so the ranks do not change them."""
    steps = np.rint(np.log10(masses) / MASS_STEP)
    least, greatest = (int(end.item()) for end in column_ranges(steps, comm))
    counts = reduce_array(comm, np.bincount((steps - least).astype(np.int64), minlength=greatest - least + 1))
    filled = np.flatnonzero(counts)
    return 10 ** ((least + filled) * MASS_STEP), counts[filled] / volume


class OccupationSolver:
    """Occupations of one kind and density among these halos. Only the cut is then free, and it decides the bias.

    The cut can fall to the lightest halo's mass. It can rise until the sample has to be complete.
    """

    def __init__(self, kind: SampleKind, halos: MassFunction) -> None:
        self._kind = kind
        self._halos = halos
        self._lowest_cut = float(np.log10(halos.masses[0]))

    def _complete(self, log_cut: float) -> Occupation:
        """The complete sample that has this cut, and the kind's satellite fraction."""
        masses, densities, _ = self._halos
        occupation = replace(self._kind.shape, log_cut=log_cut, completeness=1.0, log_one_satellite=log_cut)
        fraction = self._kind.satellite_fraction
        wanted = fraction / (1 - fraction) * (densities @ mean_centrals(occupation, masses))
        found = densities @ mean_satellites(occupation, masses)
        if not (wanted and found):
            return replace(occupation, log_one_satellite=NO_SATELLITES)
        return replace(occupation, log_one_satellite=float(log_cut + np.log10(found / wanted) / occupation.slope))

    def _with_density(self, log_cut: float) -> Occupation:
        complete = self._complete(log_cut)
        return replace(complete, completeness=min(1.0, self._kind.density / self._halos.density(complete)))

    def _cut_of_completeness(self, completeness: float) -> float:
        """It is the lowest cut, if that needs a higher completeness."""

        def surplus(log_cut: float) -> float:
            return completeness * self._halos.density(self._complete(log_cut)) - self._kind.density

        most = self._halos.density(self._complete(self._lowest_cut))
        if most < self._kind.density:
            raise InputError(
                f"these halos can hold {most:.3g} such galaxies per (Mpc/h)^3, and the density is "
                f"{self._kind.density:.3g}. Lower it, or use a simulation that resolves lighter halos."
            )
        if surplus(self._lowest_cut) <= 0:
            return self._lowest_cut
        highest_cut = float(np.log10(self._halos.masses[-1]))
        if surplus(highest_cut) >= 0:
            return highest_cut
        return brentq(surplus, self._lowest_cut, highest_cut)

    def _bias_at(self, log_cut: float) -> float:
        return self._halos.bias(self._complete(log_cut))

    def bias_range(self) -> tuple[float, float]:
        return self._bias_at(self._lowest_cut), self._bias_at(self._cut_of_completeness(1.0))

    def usual(self) -> Occupation:
        """The one with the kind's own completeness, as far as the halos are resolved."""
        return self._with_density(self._cut_of_completeness(self._kind.shape.completeness))

    def with_bias(self, bias: float) -> Occupation:
        least, greatest = self.bias_range()
        if not least <= bias <= greatest:
            remedy = "a simulation that resolves lighter halos" if bias < least else "a lower density"
            raise InputError(
                f"in these halos, {self._kind.density:.3g} such galaxies per (Mpc/h)^3 can have a bias of "
                f"{least:.3g} to {greatest:.3g}, and not {bias:.3g}. Choose one in that range, or use {remedy}."
            )
        highest_cut = self._cut_of_completeness(1.0)
        return self._with_density(brentq(lambda cut: self._bias_at(cut) - bias, self._lowest_cut, highest_cut))
