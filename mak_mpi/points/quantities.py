"""Arrays that carry units (astropy's or unyt's) or masks, both of which NumPy drops in silence.

astropy is imported only when the caller has passed one of its objects.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mak_mpi.errors import InputError


@dataclass(frozen=True)
class LengthUnit:
    """A length of `mpc` Mpc, or Mpc/h if `per_h`. Without `mpc` we cannot convert it, and it matches only itself."""

    name: str
    mpc: float | None
    per_h: bool


MPC = LengthUnit("Mpc", mpc=1.0, per_h=False)
KPC_PER_MPC = 1e3
MPC_PER_H = LengthUnit("Mpc/h", mpc=1.0, per_h=True)


class _Size(NamedTuple):
    """A unit as a multiple of another, or of that one over h."""

    factor: float
    per_h: bool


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
    unit = None
    if isinstance(values, np.ndarray):
        unit = getattr(values, "unit", None)
    if unit is None and hasattr(values, "to_astropy"):  # unyt's
        unit = values.units
    if unit is None or str(unit) in ("", "dimensionless"):
        return values, None
    return np.asarray(values), unit


def _in_terms_of(unit: Any, base: str) -> _Size | None:
    """The size of an astropy unit in the unit `base`; None if it is another kind of quantity."""
    from astropy import units
    from astropy.cosmology.units import littleh

    plain = units.Unit(base)
    if unit.is_equivalent(plain):
        return _Size(float(unit.to(plain)), per_h=False)
    if unit.is_equivalent(plain / littleh):
        return _Size(float(unit.to(plain / littleh)), per_h=True)
    return None


def length_unit(unit: Any, what: str) -> LengthUnit | None:
    """Interpret a unit that `split_unit` gave. `what` names its array in a message."""
    if unit is None:
        return None
    name = str(unit)
    if name.replace(" ", "") in ("Mpc/h", "Mpccm/h"):  # catalogues' spelling, in which astropy sees an hour
        return MPC_PER_H
    if not hasattr(unit, "is_equivalent") or type(unit).__name__ == "UnrecognizedUnit":
        return LengthUnit(name, mpc=None, per_h=name.endswith("/h"))
    size = _in_terms_of(unit, "Mpc")
    if size is None:
        raise InputError(f"the unit of {what} is {name}, which is not a length. Pass comoving lengths in Mpc/h.")
    return LengthUnit(name, size.factor, size.per_h)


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
    if not hasattr(unit, "is_equivalent"):
        return numbers
    size = _in_terms_of(unit, "Msun")
    if size is None:
        return numbers
    return numbers * np.float64(size.factor)


def masked_rows(values: Any) -> np.ndarray:
    """The numbers of the rows that have a masked element."""
    mask = getattr(values, "mask", None) if isinstance(values, np.ndarray) else None
    if mask is None or np.ndim(mask) == 0 or np.size(mask) == 0 or mask.dtype != bool:
        return np.empty(0, np.intp)
    mask_by_row = np.reshape(mask, (len(mask), -1))
    return np.flatnonzero(mask_by_row.any(axis=1))
