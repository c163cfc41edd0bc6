"""A catalogue's weights: a product of columns, or a survey's own rule. No text of the user's is ever evaluated."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.labels import find_column, first_present, names_of
from mak_mpi.io.tables.table import ColumnValues, Table
from mak_mpi.survey.catalogs.sample import RowSample
from mak_mpi.survey.catalogs.unused_weights import unused_weights

_PLAIN_NAMES = ("weights", "w")
_FORMULA_SIGNS = set("*+/()")


class _Formula(NamedTuple):
    """The names of the columns of `Weights`."""

    factors: Sequence[str] = ()
    neighbours: Sequence[str] = ()


class _Rule(NamedTuple):
    galaxies: _Formula
    randoms: _Formula


class _Choice(NamedTuple):
    formula: _Formula
    reason: str
    warning: str = ""


# Opens the randoms' tables for a file of galaxies, and the galaxies' for one of randoms. It is called only if need be.
Partners = Callable[[], Iterable[Table]]

_DESI = _Formula(("weight", "weight_fkp"))
# BOSS gives a galaxy the weight of a neighbour that lost its fibre (cp) or its redshift (noz). Each counts from 1.
_BOSS_GALAXIES = _Formula(("weight_systot", "weight_fkp"), ("weight_cp", "weight_noz"))
_BOSS_RANDOMS = _Formula(("weight_fkp",))
# eBOSS shares that weight out among several galaxies, so it comes in fractions, and copies it to the randoms.
_EBOSS = _Formula(("weight_systot", "weight_cp", "weight_noz", "weight_fkp"))
# Its catalogue of LRG and CMASS together holds the result of each row's own rule.
_EBOSS_WITH_CMASS = _Formula(("weight_all_nofkp", "weight_fkp"))
# The rules that --weights takes by name. `_by_names` recognises some of them from a file's columns.
RULES = {
    "desi": _Rule(galaxies=_DESI, randoms=_DESI),
    "boss": _Rule(galaxies=_BOSS_GALAXIES, randoms=_BOSS_RANDOMS),
    "eboss": _Rule(galaxies=_EBOSS, randoms=_EBOSS),
    "none": _Rule(galaxies=_Formula(), randoms=_Formula()),
}


@dataclass(frozen=True)
class Weights:
    """The product of the `factors` columns, times the sum of the `neighbours` columns less 1 if there are any."""

    factors: list[int]
    neighbours: list[int]
    description: str
    warnings: list[str]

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


def _has_boss_names(table: Table) -> bool:
    return {"weight_systot", *_BOSS_GALAXIES.neighbours} <= set(names_of(table.labels))


def _has_fractional_neighbours(table: Table) -> bool:
    names = names_of(table.labels)
    values = RowSample(table).from_top([names.index(name) for name in _BOSS_GALAXIES.neighbours])
    finite = [column[np.isfinite(column)] for column in values.values()]
    return any(not np.allclose(column, np.rint(column)) for column in finite)


def _boss_or_eboss(table: Table, is_randoms: bool, partners: Partners) -> _Choice:
    """The two share their columns' names. eBOSS has fractions in them, and has them in its randoms too."""
    galaxies = [table]
    if is_randoms:
        galaxies = [other for other in partners() if _has_boss_names(other)] or galaxies
    has_fractions = any(map(_has_fractional_neighbours, galaxies))
    if not has_fractions and not is_randoms:
        return _Choice(_BOSS_GALAXIES, "by their names")

    as_eboss = _Choice(_EBOSS, "eBOSS's rule, by their names and values")
    as_boss = _Choice(_BOSS_GALAXIES, "BOSS's rule, assumed")
    remedy = "Give --weights boss or --weights eboss."
    if is_randoms:
        if has_fractions:
            return as_eboss
        return as_boss._replace(
            warning=f"the randoms {table.path} have WEIGHT_CP and WEIGHT_NOZ, as eBOSS's do, but the galaxies have "
            f"whole numbers there, as BOSS's do. BOSS's rule is assumed. {remedy}"
        )

    evidence = f"{table.path} has fractions in WEIGHT_CP or WEIGHT_NOZ, as eBOSS's galaxies do"
    has_randoms = False
    for randoms in partners():
        if _has_boss_names(randoms):
            return as_eboss
        has_randoms = True
    if has_randoms:
        return as_boss._replace(
            warning=f"{evidence}, but the randoms lack those columns, as BOSS's do. BOSS's rule is assumed. "
            "Give --weights boss, or --weights eboss with --randoms-weights."
        )
    return as_eboss._replace(warning=f"{evidence}. With no randoms to confirm it, eBOSS's rule is assumed. {remedy}")


def _by_names(table: Table, is_randoms: bool, partners: Partners) -> _Choice:
    """Of a rule's factors, those that the table has."""
    names = names_of(table.labels)
    if "weight_all_nofkp" in names:
        choice = _Choice(_EBOSS_WITH_CMASS, "by their names")
    elif _has_boss_names(table):
        choice = _boss_or_eboss(table, is_randoms, partners)
    elif first_present(_DESI.factors, names):
        choice = _Choice(_DESI, "by their names")
    else:
        plain = first_present(_PLAIN_NAMES, names)
        choice = _Choice(_Formula([plain] if plain else []), "by their names")
    present = [name for name in choice.formula.factors if name in names]
    return choice._replace(formula=_Formula(present, choice.formula.neighbours))


def _by_rule(table: Table, rule: str, is_randoms: bool) -> _Choice:
    formula = RULES[rule].randoms if is_randoms else RULES[rule].galaxies
    if rule == "eboss" and "weight_all_nofkp" in names_of(table.labels):
        formula = _EBOSS_WITH_CMASS
    return _Choice(formula, f"the rule {rule}")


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


def _unused_warnings(table: Table, used: list[int], is_randoms: bool) -> list[str]:
    unused = unused_weights(table, used, RowSample(table))
    if not unused:
        return []
    verb = "is" if len(unused) == 1 else "are"
    flag = "--randoms-weights" if is_randoms else "--weights"
    return [f"{table.path} has {', '.join(unused)}, which {verb} not used. List the columns to multiply with {flag}."]


def choose_weights(table: Table, wanted: Sequence[str] | None, is_randoms: bool, partners: Partners) -> Weights:
    """For one rank. `wanted` names columns, or is one of RULES. Without it, the columns themselves decide."""
    if wanted is None:
        choice = _by_names(table, is_randoms, partners)
        user_chose_columns = False
    elif len(wanted) == 1 and wanted[0].lower() in RULES:
        rule = wanted[0].lower()
        choice = _by_rule(table, rule, is_randoms)
        user_chose_columns = rule == "none"
    else:
        _refuse_formulas(table, wanted)
        choice = _Choice(_Formula(wanted), "given")
        user_chose_columns = True

    flag = "--weights or --randoms-weights" if is_randoms else "--weights"
    factors = [find_column(table.path, table.labels, name, flag) for name in choice.formula.factors]
    neighbours = [find_column(table.path, table.labels, name, flag) for name in choice.formula.neighbours]
    warnings = [choice.warning] if choice.warning else []
    if not user_chose_columns:
        warnings += _unused_warnings(table, factors + neighbours, is_randoms)
    return Weights(factors, neighbours, _description(table, factors, neighbours, choice.reason), warnings)
