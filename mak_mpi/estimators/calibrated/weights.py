"""The weights of the features, and blending several sets of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mak_mpi.estimators.calibrated.anisotropy import Quadrupole
from mak_mpi.estimators.calibrated.conditions import Conditions

DIGITS = 5
# Where a fit tabulates its weights, in k times the features' spacing.
K_NODES = np.concatenate([np.geomspace(0.03, 1, 24)[:-1], np.linspace(1, 4.75, 26)])
ANGLE_NODES = 5  # the rows of a table in redshift space
TAPER = 1.18  # beyond the true field's last mode, the weights fall to 0 over this factor


@dataclass(frozen=True, eq=False)
class FeatureWeights:
    """The weight w_f(k, mu) of each feature, and what it was fitted to.

    Attributes
    ----------
    origin
        Where the weights came from, in words.
    conditions
        The kind of points that they suit.
    spacing
        The features' unit of length, in Mpc/h.
    k
        The wavenumbers of the tables' columns, in h/Mpc.
    tables
        By the feature's name. The rows are at even steps in mu^2 from 0 to 1, and real space has only one.
    clustering
        The amplitude that `clustering_of` gave for the points of the fit, or 0 for a survey.
    irregularity
        That of the `Features` of the fit.
    tracer_bias
        The bias that the fit was told its points have, or None if that is not known.
    quadrupoles
        Those of the points of the fit in each band of k, if they were in a box in redshift space and these are known.
    """

    origin: str
    conditions: Conditions
    spacing: float
    k: np.ndarray
    tables: dict[str, np.ndarray]
    clustering: float
    irregularity: float
    tracer_bias: float | None = None
    quadrupoles: tuple[Quadrupole, ...] = ()


def rounded(values: Any) -> np.ndarray:
    """To the digits that a file keeps, so that a calibration acts the same before and after it is saved."""
    as_written = np.char.mod(f"%.{DIGITS}g", np.asarray(values, np.float64))
    return as_written.astype(np.float64) + 0.0  # no -0, whose sign other programs drop from JSON


def smoothstep(value: np.ndarray | float, low: float, high: float) -> np.ndarray:
    """A share with which to blend or fade weights: 0 up to `low`, 1 from `high` on, and a smooth cubic between."""
    place = np.clip((value - low) / (high - low), 0, 1)
    return place**2 * (3 - 2 * place)


def blended(parts: Sequence[FeatureWeights], shares: Sequence[float], spacing: float) -> FeatureWeights:
    """Their weighted mean at equal k x spacing. They have the same features, and their k are the same in that unit."""
    first = parts[0]

    def mean(values: Sequence[Any]) -> np.ndarray:
        return rounded(np.average(values, axis=0, weights=shares))

    return replace(
        first,
        spacing=spacing,
        k=rounded(first.k * first.spacing / spacing),
        tables={name: mean([part.tables[name] for part in parts]) for name in first.tables},
        clustering=float(mean([part.clustering for part in parts])),
        irregularity=float(mean([part.irregularity for part in parts])),
    )
