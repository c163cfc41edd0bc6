"""Whether the weights that a file holds are whole, and as they were written."""

import json
import zlib
from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from mak_mpi.checks import require_choice, require_number
from mak_mpi.errors import InputError
from mak_mpi.estimators.calibrated.conditions import Conditions
from mak_mpi.estimators.calibrated.features import FEATURES, OPTIONAL_FEATURES, TRACERS
from mak_mpi.estimators.calibrated.verdict import REPORT_COLUMNS
from mak_mpi.estimators.calibrated.weights import ANGLE_NODES, FeatureWeights

LOWEST_REDSHIFT = -0.5
# The entries of a file that each checksum covers, besides that of the weights.
_COVERED_ENTRIES = {
    "conditions": ("origin", "conditions", "spacing", "clustering", "irregularity", "tracer_bias", "quadrupoles"),
    "report": ("report",),
}


def weights_checksum(weights: FeatureWeights) -> str:
    """Of the wavenumbers and the tables. It ends a calibration's name, so it must stay as released."""
    tables = [weights.tables[name].ravel() for name in FEATURES if name in weights.tables]
    numbers = np.concatenate([weights.k, *tables])
    return f"{zlib.crc32(numbers.astype('<f8').tobytes()):08x}"


def _content_checksum(content: Any) -> str:
    """The same however the JSON is laid out: other programs sort its keys, and write 10.0 as 10."""
    with_floats = json.loads(json.dumps(content), parse_int=float)
    return f"{zlib.crc32(json.dumps(with_floats, sort_keys=True).encode()):08x}"


def checksums_of(document: Mapping[str, Any], weights: FeatureWeights) -> dict[str, str]:
    """The entry "checksum" of the file that holds this document, and these weights in it."""
    checksums = {"weights": weights_checksum(weights)}
    for part, keys in _COVERED_ENTRIES.items():
        checksums[part] = _content_checksum({key: document[key] for key in keys if key in document})
    return checksums


def _require_unchanged(document: Mapping[str, Any], weights: FeatureWeights) -> None:
    if "checksum" not in document:  # as in the files of version 0.2.0
        return
    stored = document["checksum"]
    for part, checksum in checksums_of(document, weights).items():
        if not isinstance(stored, dict) or stored.get(part) != checksum:
            raise InputError(f"the checksum of its {part} does not match, so it has changed since it was written.")


def _require_all_features(weights: FeatureWeights) -> None:
    """The features' terms largely cancel, so a sum that lacks one is far from the linear field."""
    conditions = weights.conditions
    has_dust = conditions.is_survey or conditions.dust is not None
    for name in FEATURES:
        is_needed = name not in OPTIONAL_FEATURES and (has_dust or name != TRACERS)
        if is_needed and name not in weights.tables:
            raise InputError(f"it lacks the weights of the feature {name!r}.")
    depends_on_angle = conditions.growth_rate > 0 and not conditions.is_survey
    expected_rows = ANGLE_NODES if depends_on_angle else 1
    for table in weights.tables.values():
        if len(table) != expected_rows:
            raise InputError(f"its weights have {len(table)} row(s), where its conditions call for {expected_rows}.")


def _require_whole_report(report: Mapping[str, Any]) -> None:
    """The shipped weights have none."""
    shapes = {np.shape(report.get(name, 0)) for name in REPORT_COLUMNS}
    if report and (len(shapes) > 1 or len(shapes.pop()) != 1):
        raise InputError("its report lacks a column, or its columns differ in length.")


def _require_all_conditions(stated: Mapping[str, Any]) -> None:
    for each in fields(Conditions):
        if each.name not in stated:
            raise InputError(f"its conditions lack {each.name}.")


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


def require_sound(document: Mapping[str, Any], weights: FeatureWeights) -> None:
    """`weights` are those of the document. The message continues a sentence about its file."""
    _require_sound_tables(weights.k, weights.tables)
    _require_all_conditions(document["conditions"])
    _require_sound_conditions(weights.conditions, weights.spacing)
    require_number("its clustering", weights.clustering, least=0)
    require_number("its irregularity", weights.irregularity)
    if weights.tracer_bias is not None:
        require_number("its tracers' bias", weights.tracer_bias, above=0)
    _require_all_features(weights)
    _require_whole_report(document["report"])
    _require_unchanged(document, weights)
