"""A catalogue's weights: a product of columns, or a survey's own rule. No text of the user's is ever evaluated."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.labels import find_column, first_present, names_of
from mak_mpi.io.tables.table import ColumnValues, Table

_PLAIN_NAMES = ("weights", "w")
_LOOKALIKE_STARTS = ("weight", "w_")
_FORMULA_SIGNS = set("*+/()")


class _Formula(NamedTuple):
    """The names of the columns of `Weights`."""

    factors: Sequence[str] = ()
    neighbours: Sequence[str] = ()


class _Rule(NamedTuple):
    galaxies: _Formula
    randoms: _Formula


_DESI = _Formula(("weight", "weight_fkp"))
# BOSS gives a galaxy the weight of a neighbour that lost its fibre (cp) or its redshift (noz). Each counts from 1.
_BOSS_GALAXIES = _Formula(("weight_systot", "weight_fkp"), ("weight_cp", "weight_noz"))
_BOSS_RANDOMS = _Formula(("weight_fkp",))
# The rules that --weights takes by name. `_by_names` recognises some of them from a file's columns.
RULES = {
    "desi": _Rule(galaxies=_DESI, randoms=_DESI),
    "boss": _Rule(galaxies=_BOSS_GALAXIES, randoms=_BOSS_RANDOMS),
    "none": _Rule(galaxies=_Formula(), randoms=_Formula()),
}


@dataclass(frozen=True)
class Weights:
    """The product of the `factors` columns, times the sum of the `neighbours` columns less 1 if there are any."""

    factors: list[int]
    neighbours: list[int]
    description: str
    unused: list[str]  # columns that look like weights, where the user has not chosen

    @property
    def numbers(self) -> list[int]:
        return self.factors + self.neighbours

    def of(self, values: ColumnValues, count: int) -> np.ndarray:
        weights = np.ones(count)
        for number in self.factors:
            weights *= values[number]
        if self.neighbours:
            weights *= sum(values[number] for number in self.neighbours) - 1
        return weights


def _by_names(names: list[str]) -> _Formula:
    if {"weight_systot", *_BOSS_GALAXIES.neighbours} <= set(names):
        return _Formula([name for name in _BOSS_GALAXIES.factors if name in names], _BOSS_GALAXIES.neighbours)
    desi_factors = [name for name in _DESI.factors if name in names]
    if desi_factors:
        return _Formula(desi_factors)
    plain = first_present(_PLAIN_NAMES, names)
    return _Formula([plain]) if plain else _Formula()


def _refuse_formulas(table: Table, wanted: Sequence[str]) -> None:
    for text in wanted:
        is_column = text.lower() in names_of(table.labels) or text in table.labels
        if _FORMULA_SIGNS & set(text) and not is_column:
            raise InputError(f"{text} is no column of {table.path}, and formulas are not read. List the columns.")


def _description(table: Table, factors: list[int], neighbours: list[int], reason: str) -> str:
    terms = [table.labels[number] or f"column {number}" for number in factors]
    if neighbours:
        summed = " + ".join(table.labels[number] for number in neighbours)
        terms.append(f"({summed} - 1)")
    if not terms:
        return "1 for every row"
    return f"{' x '.join(terms)} ({reason})"


def choose_weights(table: Table, wanted: Sequence[str] | None, is_randoms: bool) -> Weights:
    """`wanted` names columns, or is one of RULES. Without it, the columns' own names decide."""
    names = names_of(table.labels)
    if wanted is None:
        formula = _by_names(names)
        reason = "by their names"
    elif len(wanted) == 1 and wanted[0].lower() in RULES:
        rule = wanted[0].lower()
        formula = RULES[rule].randoms if is_randoms else RULES[rule].galaxies
        reason = f"the rule {rule}"
    else:
        _refuse_formulas(table, wanted)
        formula = _Formula(wanted)
        reason = "given"

    flag = "--weights or --randoms-weights" if is_randoms else "--weights"
    factors = [find_column(table.path, table.labels, name, flag) for name in formula.factors]
    neighbours = [find_column(table.path, table.labels, name, flag) for name in formula.neighbours]
    unused = []
    if wanted is None and not factors and not neighbours:
        unused = [label for label, name in zip(table.labels, names, strict=True) if name.startswith(_LOOKALIKE_STARTS)]
    return Weights(factors, neighbours, _description(table, factors, neighbours, reason), unused)
