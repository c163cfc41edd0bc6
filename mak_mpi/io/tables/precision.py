"""Columns whose type may not hold a shifted coordinate: integers, and floats of half precision.

New values are rounded to the column's type, and never clipped to its range.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mak_mpi.errors import InputError

# Shifts are a few thousandths of a survey's distance, so a typical coordinate must count this many steps of its type.
FEWEST_STEPS = 3000
# Many points move by more than this share of the survey's extent.
LEAST_HEADROOM = 0.02
REMEDY = "Save the coordinates as floating-point numbers of 32 or 64 bits"


def is_imprecise(dtype: np.dtype) -> bool:
    return dtype.kind in "iu" or dtype.itemsize < 4


def _limits_of(dtype: np.dtype) -> tuple[float, float]:
    limits = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
    return float(limits.min), float(limits.max)


def rounded_to(dtype: np.dtype, values: np.ndarray) -> np.ndarray:
    """The values, which can then be stored in that type."""
    if not is_imprecise(dtype):
        return values
    if dtype.kind != "f":
        values = np.rint(values)
    low, high = _limits_of(dtype)
    misfits = values[~((low <= values) & (values <= high))]
    if len(misfits):
        raise InputError(f"a shifted coordinate, {misfits[0]:g}, does not fit its column of {dtype.name}. {REMEDY}.")
    return values


@dataclass
class ImpreciseColumn:
    """A column of such a type, with the range and the typical size of its values."""

    label: str
    dtype: np.dtype
    least: float = np.inf
    greatest: float = -np.inf
    typical: float = 0.0

    def add(self, values: np.ndarray) -> None:
        values = values[np.isfinite(values)]
        if len(values):
            self.least = min(self.least, float(values.min()))
            self.greatest = max(self.greatest, float(values.max()))
            self.typical = max(self.typical, float(np.median(np.abs(values))))

    def add_column(self, other: "ImpreciseColumn") -> None:
        """Take in the same column's other rows."""
        self.least = min(self.least, other.least)
        self.greatest = max(self.greatest, other.greatest)
        self.typical = max(self.typical, other.typical)

    @property
    def is_coarse(self) -> bool:
        return self.dtype.kind == "f" or self.typical < FEWEST_STEPS

    def lacks_headroom(self, may_turn_negative: bool) -> bool:
        low, high = _limits_of(self.dtype)
        headroom = LEAST_HEADROOM * (self.greatest - self.least)
        if self.greatest + headroom > high:
            return True
        return self.least - headroom < low and (low < 0 or may_turn_negative)


def require_headroom(path: Path, columns: Iterable[ImpreciseColumn], may_turn_negative: bool) -> None:
    for column in columns:
        if column.lacks_headroom(may_turn_negative):
            raise InputError(
                f"{column.label} of {path} runs from {column.least:g} to {column.greatest:g}, so its shifted values "
                f"would not fit its type, {column.dtype.name}. {REMEDY}."
            )


def rounding_note(path: Path, columns: Iterable[ImpreciseColumn]) -> str:
    """What to tell the user, if rounding would lose much of the shifts."""
    coarse = [f"{column.label} to {column.dtype.name}" for column in columns if column.is_coarse]
    if not coarse:
        return ""
    return (
        f"the shifted copy of {path} must round {', '.join(coarse)}, which loses much of the shifts. "
        f"{REMEDY}, or take the shifts from displacements.h5."
    )
