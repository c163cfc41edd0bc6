"""Arrays that carry units (astropy's or unyt's) or masks, both of which NumPy drops in silence.

astropy is imported only when the caller has passed one of its objects.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mak_mpi.errors import InputError


@dataclass(frozen=True)
class LengthUnit:
    """`mpc` Mpc, or Mpc/h. It is None for a unit that we cannot convert, which matches only its own name."""

    name: str
    mpc: float | None
    per_h: bool


MPC_PER_H = LengthUnit("Mpc/h", 1.0, True)


def split_unit(values: Any) -> tuple[Any, Any]:
    """The bare numbers, and their unit or None."""
    if isinstance(values, list | tuple) and any(hasattr(item, "unit") for item in values[:3]):
        from astropy.units import Quantity

        try:
            values = Quantity(values)
        except (TypeError, ValueError) as error:
            raise InputError(f"a list mixes units that do not agree ({error}). Give all its items one unit.") from None
    if hasattr(values, "physical"):  # a logarithm
        values = values.physical
    unit = getattr(values, "unit", None) if isinstance(values, np.ndarray) else None
    if unit is None and hasattr(values, "to_astropy"):
        unit = values.units
    return (values, None) if unit is None or str(unit) in ("", "dimensionless") else (np.asarray(values), unit)


def _in_terms_of(unit: Any, base: str) -> tuple[float, bool] | None:
    """How many `base` the unit is, and whether that is over h; None if it is another kind of quantity."""
    from astropy import units
    from astropy.cosmology.units import littleh

    for per_h, target in ((False, units.Unit(base)), (True, units.Unit(base) / littleh)):
        if unit.is_equivalent(target):
            return float(unit.to(target)), per_h
    return None


def length_unit(unit: Any, what: str) -> LengthUnit | None:
    if unit is None:
        return None
    name = str(unit)
    if name.replace(" ", "") in ("Mpc/h", "Mpccm/h"):  # catalogues' spelling, in which astropy sees an hour
        return MPC_PER_H
    if not hasattr(unit, "is_equivalent") or type(unit).__name__ == "UnrecognizedUnit":
        return LengthUnit(name, None, name.endswith("/h"))
    if (size := _in_terms_of(unit, "Mpc")) is None:
        raise InputError(f"the unit of {what} is {name}, which is not a length. Pass comoving lengths in Mpc/h.")
    return LengthUnit(name, *size)


def conversion(source: LengthUnit, target: LengthUnit, what: str, other: str) -> float:
    """The factor that turns the lengths of `what` into the unit of `other`."""
    if source == target:
        return 1.0
    if source.mpc is None or target.mpc is None or source.per_h != target.per_h:
        raise InputError(
            f"the unit of {what} is {source.name}, but that of {other} is {target.name}. Give both in the same unit."
        )
    return source.mpc / target.mpc


def in_solar_masses(values: Any) -> Any:
    """Masses in Msun, or Msun/h. Weights in any other unit count only by their ratios, and stay as they are."""
    numbers, unit = split_unit(values)
    size = _in_terms_of(unit, "Msun") if hasattr(unit, "is_equivalent") else None
    return numbers if size is None else numbers * np.float64(size[0])


def masked_rows(values: Any) -> np.ndarray:
    """The numbers of the rows that have a masked element."""
    mask = getattr(values, "mask", None) if isinstance(values, np.ndarray) else None
    if mask is None or np.ndim(mask) == 0 or np.size(mask) == 0 or mask.dtype != bool:
        return np.empty(0, np.intp)
    return np.flatnonzero(np.reshape(mask, (len(mask), -1)).any(axis=1))
