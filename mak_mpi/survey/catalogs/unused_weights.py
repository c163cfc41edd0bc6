"""Columns that look like weights, and are no part of the weight that was chosen."""

import re
from collections.abc import Sequence

import numpy as np

from mak_mpi.io.labels import names_of
from mak_mpi.io.tables.table import ColumnValues, Table
from mak_mpi.survey.catalogs.sample import RowSample

_WEIGHT_LIKE = re.compile(
    r".*weight(?!ed).*|(.*_)?(wt|wgt|wght)s?(_.*)?|w|w_.*|(.*_)?fkp"
    r"|w(fkp|sys|systot|comp|cp|fc|noz|rf|zfail|star|see|tot)"
)
# What BOSS and eBOSS have worked into each of these columns.
_PARTS_OF = {
    "weight_systot": ("weight_star", "weight_seeing"),
    "weight_all_nofkp": ("weight_systot", "weight_cp", "weight_noz"),
    "weight_fkp": ("weight_fkp_eboss", "weight_fkp_cmass"),
}
# DESI's WEIGHT is the product of these, times a factor that depends on the tiles which cover the point.
_DESI_PARTS = ("weight_comp", "weight_sys", "weight_zfail")
_ALTERNATIVES_TO_DESI_SYS = ("weight_rf", "weight_sn", "weight_imlin")
ROUNDING = 2e-3  # of a weight's logarithm, if text holds three decimals
LEAST_POWER = 0.5  # halfway between a column that is left out of a product and one that is a factor
SIGNIFICANCE = 3  # standard errors


def _logarithms(columns: Sequence[np.ndarray]) -> np.ndarray:
    """(columns, rows), less each column's mean, of the rows in which all are positive."""
    stacked = np.array(columns)
    is_usable = np.all(np.isfinite(stacked) & (stacked > 0), axis=0)
    logarithms = np.log(stacked[:, is_usable])
    return logarithms - logarithms.sum(axis=1, keepdims=True) / max(1, is_usable.sum())


def _is_product(whole: np.ndarray, parts: Sequence[np.ndarray]) -> bool:
    """Up to a constant factor. Columns that do not vary show nothing."""
    logarithms = _logarithms([whole, *parts])
    if not logarithms.size or logarithms[0].std() <= ROUNDING:
        return False
    return bool((logarithms[0] - logarithms[1:].sum(axis=0)).std() <= ROUNDING)


def _may_be_factors(whole: np.ndarray, parts: Sequence[np.ndarray]) -> np.ndarray:
    """For each part, whether a least-squares fit of whole = constant x product(part^power) allows it a power of 1."""
    logarithms = _logarithms([whole, *parts])
    target = logarithms[0]
    design = logarithms[1:].T
    inverse = np.linalg.pinv(design.T @ design)
    powers = inverse @ design.T @ target
    residual_variance = np.square(target - design @ powers).sum() / max(1, len(target))
    errors = np.sqrt(residual_variance * np.abs(np.diag(inverse)))
    is_constant = np.all(np.abs(design) <= ROUNDING, axis=0)
    return is_constant | (powers + SIGNIFICANCE * errors >= LEAST_POWER)


def _within_desi_weight(names: list[str], unused: list[int], whole: np.ndarray, values: ColumnValues) -> list[int]:
    parts = [number for number in unused if names[number] in _DESI_PARTS]
    if not parts:
        return []
    are_factors = _may_be_factors(whole, [values[number] for number in parts])
    within = [number for number, is_factor in zip(parts, are_factors, strict=True) if is_factor]
    if any(names[number] == "weight_sys" for number in within):
        within += [number for number in unused if names[number] in _ALTERNATIVES_TO_DESI_SYS]
    return within


def _accounted_for(names: list[str], used: Sequence[int], unused: list[int], values: ColumnValues) -> list[int]:
    """Those that the values show to be factors of a used column, copies of one, or the product of the used ones."""
    columns = [values[number] for number in used]
    without_fkp = [values[number] for number in used if names[number] != "weight_fkp"]
    products = [columns, without_fkp, *([column] for column in columns)]
    found = [number for number in unused if any(_is_product(values[number], factors) for factors in products)]
    for number in used:
        if names[number] == "weight":
            found += _within_desi_weight(names, unused, values[number], values)
    rest = [number for number in unused if number not in found]
    if any(_is_product(column, [values[number] for number in rest]) for column in columns):
        return unused
    return found


def unused_weights(table: Table, used: Sequence[int], sample: RowSample) -> list[str]:
    """For one rank. The labels of the weight-like columns that the `used` ones do not account for."""
    names = names_of(table.labels)
    known_parts = {part for number in used for part in _PARTS_OF.get(names[number], ())}
    unused = []
    for number, name in enumerate(names):
        is_in_vector = name.endswith("]")  # such as DESI's BITWEIGHTS, which weigh pairs
        if _WEIGHT_LIKE.fullmatch(name) and not is_in_vector and number not in used and name not in known_parts:
            unused.append(number)
    if used and unused:
        values = sample.from_all_over([*used, *unused])
        if all(number in values for number in used):
            accounted = _accounted_for(names, used, [number for number in unused if number in values], values)
            unused = [number for number in unused if number not in accounted]
    return [table.labels[number] for number in unused]
