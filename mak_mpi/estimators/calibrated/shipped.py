"""The weights that come with mak_mpi: for matter in real space, on a grid of spacings and redshifts.

benchmarks/shipped_weights.py makes the file.
"""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.estimators.calibrated.calibration import from_document, weights_of
from mak_mpi.estimators.calibrated.conditions import Conditions
from mak_mpi.estimators.calibrated.weights import FeatureWeights, blended

FILE = Path(__file__).with_name("shipped.json")
SAMPLINGS = ("lattice", "random")
# The shares by which the grid is extrapolated.
SPACING_MARGIN = 0.11
GROWTH_MARGIN = 0.05
REMEDY = "Fit weights with the calibrate command and give --calibration, or choose another --estimator"


def _spline_shares(coordinates: np.ndarray, place: float) -> np.ndarray:
    """Interpolation along one axis of the grid, as a share for each node, whose `coordinates` on that axis are given.

    The weights curve upwards, so straight lines between the nodes would make the amplitude up to 1% too high.
    """
    from scipy.interpolate import CubicSpline  # not above, where it would slow the start of every job

    distinct = np.unique(coordinates)
    # A spline is linear in its data, so a node's share is the spline that is 1 at its coordinate and 0 at the others.
    indicators = distinct[:, None] == coordinates
    return CubicSpline(distinct, indicators)(place)


def _is_within(value: float, nodes: list[float], margin: float) -> bool:
    return min(nodes) * (1 - margin) <= value <= max(nodes) * (1 + margin)


def _mismatch(grid: list[Conditions], found: Conditions) -> str | None:
    """The first way in which the grid does not cover these conditions."""
    plain_matter = Conditions(found.spacing, redshift=found.redshift, omega_m=found.omega_m)
    mismatch = plain_matter.mismatch(found)
    if mismatch:
        return mismatch
    spacings = [node.spacing for node in grid]
    if not _is_within(found.spacing, spacings, SPACING_MARGIN):
        return f"for spacings of {min(spacings):g} to {max(spacings):g} Mpc/h, not {found.spacing:.3g}"
    growths = [node.growth for node in grid]
    if not _is_within(found.growth, growths, GROWTH_MARGIN):
        highest_redshift = max(node.redshift for node in grid)
        return f"for redshifts 0 to {highest_redshift:g}, not {found.redshift:.3g}"
    return None


def _interpolated(nodes: list[FeatureWeights], found: Conditions) -> FeatureWeights:
    """By cubic splines in the logarithm of the spacing and in the growth factor."""
    grid = [node.conditions for node in nodes]
    mismatch = _mismatch(grid, found)
    if mismatch:
        raise InputError(f"the shipped weights are {mismatch}. {REMEDY}. If these are galaxies, give their --bias.")
    shares = _spline_shares(np.log([node.spacing for node in grid]), np.log(found.spacing))
    shares *= _spline_shares(np.array([node.growth for node in grid]), found.growth)
    weights = blended(nodes, shares.tolist(), found.spacing)
    return replace(weights, conditions=found)


def shipped_weights(found: Conditions) -> list[FeatureWeights]:
    """For one rank. The weights at these conditions, for each of SAMPLINGS."""
    document = json.loads(FILE.read_text())
    by_sampling = []
    for sampling in SAMPLINGS:
        nodes = [weights_of(from_document(entry, FILE)) for entry in document[sampling]]
        by_sampling.append(_interpolated(nodes, found))
    return by_sampling
