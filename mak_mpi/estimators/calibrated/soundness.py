"""Whether the weights that a file holds are whole."""

from dataclasses import asdict

import numpy as np

from mak_mpi.checks import require_choice, require_number
from mak_mpi.errors import InputError
from mak_mpi.estimators.calibrated.conditions import Conditions
from mak_mpi.estimators.calibrated.features import FEATURES
from mak_mpi.estimators.calibrated.weights import FeatureWeights

LOWEST_REDSHIFT = -0.5


def _require_sound_tables(k: np.ndarray, tables: dict[str, np.ndarray]) -> None:
    shapes = {table.shape for table in tables.values()}
    have_one_shape = len(shapes) == 1
    have_a_column_per_k = all(shape[1:] == k.shape for shape in shapes)
    if k.ndim != 1 or len(k) < 2 or not have_one_shape or not have_a_column_per_k:
        raise InputError("its tables differ in length.")
    are_finite = all(np.isfinite(values).all() for values in (k, *tables.values()))
    if not are_finite or not np.all(np.diff(k, prepend=0) > 0):
        raise InputError("its k do not rise, or its numbers are not finite.")
    for name in tables:
        require_choice("a feature", name, FEATURES)


def _require_sound_conditions(conditions: Conditions, spacing: float) -> None:
    for name, value in asdict(conditions).items():
        if name == "dust" or isinstance(value, bool):
            continue
        least = LOWEST_REDSHIFT if name == "redshift" else 0
        require_number(name, value, least=least)
    for value in (spacing, conditions.spacing, conditions.growth):
        require_number("a spacing", value, above=0)
    require_number("the features' spacing", spacing / conditions.spacing, least=0.01, most=100)


def require_sound(weights: FeatureWeights) -> None:
    """The message continues a sentence about the file."""
    _require_sound_tables(weights.k, weights.tables)
    _require_sound_conditions(weights.conditions, weights.spacing)
