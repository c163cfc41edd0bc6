"""A catalogue's weights: a product of columns, or a survey's own rule. No text of the user's is ever evaluated."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.labels import find_column, names_of
from mak_mpi.io.tables.base import Table, Values

RULES = ("desi", "boss", "none")
_DESI = ("weight", "weight_fkp")
_BOSS_PRODUCT, _BOSS_NEIGHBOURS = ("weight_systot", "weight_fkp"), ("weight_cp", "weight_noz")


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

    def of(self, values: Values, count: int) -> np.ndarray:
        weights = np.ones(count)
        for number in self.factors:
            weights *= values[number]
        if self.neighbours:
            weights *= sum(values[number] for number in self.neighbours) - 1
        return weights


def _by_rule(rule: str, is_randoms: bool) -> tuple[Sequence[str], Sequence[str]]:
    if rule == "boss":
        return (("weight_fkp",), ()) if is_randoms else (_BOSS_PRODUCT, _BOSS_NEIGHBOURS)
    return _DESI if rule == "desi" else (), ()


def _by_names(names: list[str]) -> tuple[Sequence[str], Sequence[str]]:
    if {"weight_systot", *_BOSS_NEIGHBOURS} <= set(names):
        return [name for name in _BOSS_PRODUCT if name in names], _BOSS_NEIGHBOURS
    return [name for name in _DESI if name in names] or [name for name in ("weights", "w") if name in names][:1], ()


def choose_weights(table: Table, wanted: Sequence[str] | None, is_randoms: bool) -> Weights:
    """`wanted` names columns, or is one of RULES. Without it, the columns' own names decide."""
    flag, names = "--weights or --randoms-weights" if is_randoms else "--weights", names_of(table.labels)
    if wanted is None:
        chosen, reason = _by_names(names), "by their names"
    elif len(wanted) == 1 and wanted[0].lower() in RULES:
        chosen, reason = _by_rule(wanted[0].lower(), is_randoms), f"the rule {wanted[0].lower()}"
    else:
        chosen, reason = (wanted, ()), "given"
        for name in wanted:
            if set(name) & set("*+/()") and name.lower() not in names and name not in table.labels:
                raise InputError(f"{name} is no column of {table.path}, and formulas are not read. List the columns.")
    factors, neighbours = ([find_column(table.path, table.labels, name, flag) for name in group] for group in chosen)
    terms = [table.labels[number] or f"column {number}" for number in factors]
    if neighbours:
        terms.append(f"({' + '.join(table.labels[number] for number in neighbours)} - 1)")
    description = f"{' x '.join(terms)} ({reason})" if terms else "1 for every row"
    lookalikes = [label for label, name in zip(table.labels, names, strict=True) if name.startswith(("weight", "w_"))]
    return Weights(factors, neighbours, description, lookalikes if wanted is None and not terms else [])
