"""Checks of scalar arguments, with one wording for the command line and the API."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

from mak_mpi.errors import InputError


def _is_within(number: float, above: float | None, least: float | None, most: float | None) -> bool:
    if not math.isfinite(number):
        return False
    if above is not None and number <= above:
        return False
    if least is not None and number < least:
        return False
    return most is None or number <= most


def require_number(
    name: str, value: Any, *, above: float | None = None, least: float | None = None, most: float | None = None
) -> None:
    """Refuse all but a finite real number within the limits that are given. `name` begins the message."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if is_number and _is_within(float(value), above, least, most):
        return
    limits = {"above": above, "at least": least, "at most": most}
    conditions = [f"{words} {limit:g}" for words, limit in limits.items() if limit is not None]
    wanted = "a finite number"
    if conditions:
        wanted += " " + " and ".join(conditions)
    raise InputError(f"{name} is {value!r}. Give {wanted}.")


def require_count(name: str, value: Any, least: int = 1) -> None:
    is_whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not is_whole or int(value) < least:
        raise InputError(f"{name} is {value!r}. Give a whole number, at least {least}.")


def require_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is {value!r}. Choose one of {', '.join(choices)}.")


def require_axis(los: Any) -> None:
    require_choice("the line of sight", los, ("x", "y", "z"))


def axis_of(los: str) -> int:
    """0, 1 or 2 for the line of sight x, y or z."""
    require_axis(los)
    return "xyz".index(los)
