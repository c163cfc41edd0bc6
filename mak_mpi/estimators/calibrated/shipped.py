"""The weights that come with mak_mpi: for matter in real space, on a grid of spacings and redshifts.

benchmarks/shipped_weights.py makes the file.
"""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.estimators.calibrated.conditions import Conditions
from mak_mpi.estimators.calibrated.weights import Calibration, blended, from_document

FILE = Path(__file__).with_name("shipped.json")
SAMPLINGS = ("lattice", "random")
SPACING_MARGIN, GROWTH_MARGIN = 0.11, 0.05  # how far the grid is extrapolated
REMEDY = "Fit weights with the calibrate command and give --calibration, or choose another --estimator"


def _shares(nodes: np.ndarray, place: float) -> np.ndarray:
    """Interpolation along one axis of the grid, as a share for each calibration.

    The weights curve upwards, so straight lines between the nodes would make the amplitude up to 1% too high.
    """
    from scipy.interpolate import CubicSpline  # not above, where it would slow the start of every job

    values = np.unique(nodes)
    return CubicSpline(values, values[:, None] == nodes)(place)


def _require_covered(grid: list[Conditions], found: Conditions) -> None:
    spacings, growths = np.array([(each.spacing, each.growth) for each in grid]).T
    as_matter = Conditions(found.spacing, redshift=found.redshift, omega_m=found.omega_m)
    mismatch = as_matter.mismatch(found)
    if not spacings.min() * (1 - SPACING_MARGIN) <= found.spacing <= spacings.max() * (1 + SPACING_MARGIN):
        mismatch = (
            mismatch or f"for spacings of {spacings.min():g} to {spacings.max():g} Mpc/h, not {found.spacing:.3g}"
        )
    if not growths.min() * (1 - GROWTH_MARGIN) <= found.growth <= growths.max() * (1 + GROWTH_MARGIN):
        mismatch = mismatch or f"for redshifts 0 to {max(each.redshift for each in grid):g}, not {found.redshift:.3g}"
    if mismatch:
        raise InputError(f"the shipped weights are {mismatch}. {REMEDY}.")


def shipped_calibrations(found: Conditions) -> list[Calibration]:
    """For one rank. Those for a whole lattice and for a random sample, at these conditions."""
    document, pair = json.loads(FILE.read_text()), []
    for sampling in SAMPLINGS:
        parts = [from_document(each, FILE) for each in document[sampling]]
        grid = [part._conditions for part in parts]
        _require_covered(grid, found)
        shares = _shares(np.log([each.spacing for each in grid]), np.log(found.spacing))
        shares *= _shares(np.array([each.growth for each in grid]), found.growth)
        pair.append(replace(blended(parts, shares.tolist(), found.spacing), _conditions=found))
    return pair
