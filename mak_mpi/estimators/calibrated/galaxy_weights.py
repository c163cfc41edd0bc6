"""The weights that come with mak_mpi for galaxies in halos. benchmarks/galaxy_weights.py makes the file.

There are four *sets*: for boxes and for surveys, in real and in redshift space. In a set, each entry of each feature's
table is a quadratic function of the sample's *coordinates*, which are its density, its bias and so on.
"""

from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np

from mak_mpi.cosmology.growth import Background
from mak_mpi.errors import InputError
from mak_mpi.estimators.calibrated.features import PROXY_FEATURES
from mak_mpi.estimators.calibrated.shipped import REMEDY
from mak_mpi.estimators.calibrated.weights import K_NODES
from mak_mpi.estimators.mass_proxy import bias_factor

FILE = Path(__file__).with_name("galaxies.npz")
PLANCK = Background()
DENSITIES = (1e-4, 5e-3)  # per (Mpc/h)^3
REDSHIFTS = (0.0, 1.2)
DUST_RATIOS = (0.4, 1.5)  # of a survey's dust's spacing to its galaxies' own
SMOOTHINGS = (5.0, 20.0)  # Mpc/h, with which a survey's distortion is taken out
BOX_DUST_RATIO = 0.85
TABLE_SPACING = (1 + BOX_DUST_RATIO**-3) ** (-1 / 3)  # of the galaxies' spacing; it is that of all cells in a box
LARGEST_SHARE = 0.85  # of the matter, that galaxies may hold: 1 / b of it would leave no dust at b <= 1

# The shares by which a sample may lie beyond those ranges. It then gets the weights of the nearest that lies within.
DENSITY_MARGIN = 0.15
REDSHIFT_MARGIN = 0.05
BIAS_MARGIN = 0.3
GROWTH_RATE_MARGIN = 0.25  # from that of Planck 2015 at the same growth
LENGTH_MARGIN = 0.15

STRENGTH_COORDINATE = 3
SURVEY_REMEDY = "Fit weights with calibrate --zrange and give --calibration, or leave out --estimator"


@dataclass(frozen=True)
class GalaxySample:
    """What the weights depend on.

    Attributes
    ----------
    growth
        The growth factor, which is 1 today.
    growth_rate
        The f of redshift space, or 0 in real space.
    strength
        That of the mass proxy, or 0 without one.
    dust_ratio, smoothing
        Of a survey, as in DUST_RATIOS and SMOOTHINGS. They are None for a box.
    """

    density: float
    bias: float
    growth: float
    growth_rate: float
    strength: float = 0.0
    dust_ratio: float | None = None
    smoothing: float | None = None

    @property
    def set_name(self) -> str:
        return f"{'box' if self.dust_ratio is None else 'survey'} in {'redshift' if self.growth_rate else 'real'} space"

    @property
    def mass_fraction(self) -> float:
        """In a box. With it, galaxies and uniform dust cluster as the matter does, on average over the directions."""
        kaiser = self.growth_rate / 3
        return min(LARGEST_SHARE, (1 + kaiser) / (self.bias * bias_factor(self.strength) + kaiser))

    @property
    def table_k(self) -> np.ndarray:
        """The wavenumbers of the tables' columns in h/Mpc. They follow the galaxies' spacing, as the weights do."""
        return K_NODES * self.density ** (1 / 3) / TABLE_SPACING

    def coordinates(self) -> list[float]:
        """Each runs from about -1 to 1."""
        coordinates = [
            np.log(self.density / 7e-4) / 2,
            np.log(self.bias * self.growth / 1.3) / 0.5,
            (self.growth - 0.77) / 0.23,
            self.strength / 0.15,
        ]
        if self.dust_ratio is not None:
            coordinates.append(np.log(self.dust_ratio / 0.8) / 0.65)
        if self.smoothing is not None and self.growth_rate:
            coordinates.append(np.log(self.smoothing / 10) / 0.7)
        return coordinates


def quadratic_terms(coordinates: list[float], factor: int | None = None) -> np.ndarray:
    """1, the coordinates and their products. Terms that lack the coordinate `factor`, if one is given, are 0."""
    values = [*coordinates, 1.0]
    pairs = combinations_with_replacement(range(len(values)), 2)
    return np.array([values[i] * values[j] * (factor in (None, i, j)) for i, j in pairs])


def terms_for(quantity: str, sample: GalaxySample) -> np.ndarray:
    """The weights of the proxy's features vanish with its strength."""
    return quadratic_terms(sample.coordinates(), STRENGTH_COORDINATE if quantity in PROXY_FEATURES else None)


def bias_terms(density: float, growth: float) -> np.ndarray:
    """Those of the logarithms of the least and the greatest bias that halos reach."""
    return quadratic_terms([np.log(density / 7e-4) / 2, (growth - 0.77) / 0.23])


@cache
def _stored() -> dict[str, np.ndarray]:
    with np.load(FILE) as file:
        return dict(file)


def _bias_range(density: float, growth: float) -> np.ndarray:
    return np.exp(bias_terms(density, growth) @ _stored()["bias range"])


def _usual_growth_rate(growth: float) -> float:
    redshifts = np.linspace(REDSHIFTS[1], REDSHIFTS[0], 13)
    redshift = np.interp(growth, [PLANCK.growth_at_redshift(each) for each in redshifts], redshifts)
    return PLANCK.growth_rate_at_redshift(float(redshift))


def within_range(sample: GalaxySample) -> GalaxySample:
    """The nearest sample that weights were fitted for."""
    density = float(np.clip(sample.density, *DENSITIES))
    most_growth, least_growth = map(PLANCK.growth_at_redshift, REDSHIFTS)
    growth = float(np.clip(sample.growth, least_growth, most_growth))
    bias = float(np.clip(sample.bias, *_bias_range(density, growth)))
    nearest = replace(sample, density=density, growth=growth, bias=bias)
    if sample.dust_ratio is None or sample.smoothing is None:
        return nearest
    dust_ratio = float(np.clip(sample.dust_ratio, *DUST_RATIOS))
    return replace(nearest, dust_ratio=dust_ratio, smoothing=float(np.clip(sample.smoothing, *SMOOTHINGS)))


def _refusal(mismatch: str, remedy: str) -> InputError:
    return InputError(f"the shipped weights for galaxies are for {mismatch}. {remedy}.")


def _is_far(value: float, nearest: float, margin: float) -> bool:
    return abs(value - nearest) > margin * nearest


def require_shipped_range(sample: GalaxySample, redshift: float) -> None:
    """Refuse a sample for which no weights come with mak_mpi."""
    nearest = within_range(sample)
    remedy = REMEDY if sample.dust_ratio is None else SURVEY_REMEDY
    if _is_far(sample.density, nearest.density, DENSITY_MARGIN):
        densities = f"densities of {DENSITIES[0]:g} to {DENSITIES[1]:g} per (Mpc/h)^3, not {sample.density:.3g}"
        raise _refusal(densities, remedy)
    if _is_far(sample.growth, nearest.growth, REDSHIFT_MARGIN):
        raise _refusal(f"redshifts {REDSHIFTS[0]:g} to {REDSHIFTS[1]:g}, not {redshift:.3g}", remedy)
    if _is_far(sample.bias, nearest.bias, BIAS_MARGIN):
        least, greatest = _bias_range(nearest.density, nearest.growth)
        reach = f"the biases that halos reach at this density and redshift, {least:.2g} to {greatest:.2g}"
        raise _refusal(f"{reach}, not {sample.bias:.3g}", remedy)
    usual_rate = _usual_growth_rate(nearest.growth)
    if sample.growth_rate and _is_far(sample.growth_rate, usual_rate, GROWTH_RATE_MARGIN):
        rates = f"a growth rate near {usual_rate:.2f} at redshift {redshift:.3g}, not {sample.growth_rate:.3g}"
        raise _refusal(rates, remedy)
    if sample.dust_ratio and nearest.dust_ratio and _is_far(sample.dust_ratio, nearest.dust_ratio, LENGTH_MARGIN):
        raise _refusal(
            f"dust at {DUST_RATIOS[0]:g} to {DUST_RATIOS[1]:g} of the galaxies' spacing, not {sample.dust_ratio:.2g}",
            "Leave out --dust-spacing, and use voxels that are no larger than the galaxies' spacing",
        )
    smoothing = sample.smoothing if sample.growth_rate else None
    if smoothing and nearest.smoothing and _is_far(smoothing, nearest.smoothing, LENGTH_MARGIN):
        smoothings = f"a smoothing of {SMOOTHINGS[0]:g} to {SMOOTHINGS[1]:g} Mpc/h, not {smoothing:.3g}"
        raise _refusal(smoothings, "Choose one in that range")


def shipped_values(sample: GalaxySample) -> dict[str, np.ndarray]:
    """All that the sample's set holds, at the nearest sample that is within range: the features' tables, and more."""
    nearest = within_range(sample)
    values = {}
    for key, coefficients in _stored().items():
        set_name, _, quantity = key.partition(": ")
        if set_name == sample.set_name and (sample.strength or quantity not in PROXY_FEATURES):
            values[quantity] = np.tensordot(terms_for(quantity, nearest), coefficients, axes=1)
    return values
