"""Checks of scalar arguments, with one wording for the command line and the API."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

from mak_mpi.errors import InputError


def require_number(
    name: str, value: Any, *, above: float | None = None, least: float | None = None, most: float | None = None
) -> None:
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        too_low = (above is not None and number <= above) or (least is not None and number < least)
        if math.isfinite(number) and not too_low and (most is None or number <= most):
            return
    limits = {"above": above, "at least": least, "at most": most}
    wanted = " and ".join(f"{words} {limit:g}" for words, limit in limits.items() if limit is not None)
    raise InputError(f"{name} is {value!r}. Give a finite number {wanted}".rstrip() + ".")


def require_count(name: str, value: Any, least: int = 1) -> None:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{name} is {value!r}. Give a whole number, at least {least}.")


def require_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is {value!r}. Choose one of {', '.join(choices)}.")


def require_axis(los: Any) -> None:
    require_choice("the line of sight", los, ("x", "y", "z"))


def axis_of(los: str) -> int:
    require_axis(los)
    return "xyz".index(los)
