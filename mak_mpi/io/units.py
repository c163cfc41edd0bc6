"""Units, as files state them."""

import re
from dataclasses import dataclass

import numpy as np

CM_PER_MPC, GRAMS_PER_SUN = 3.085678e24, 1.989e33
CRITICAL_DENSITY = 2.77536627e11  # (Msun/h) / (Mpc/h)^3


@dataclass(frozen=True)
class Unit:
    """A length of `mpc` Mpc, or Mpc/h. With `mpc` = 0, the box's side."""

    mpc: float
    per_h: bool = True


UNITS = {"Mpc/h": Unit(1), "kpc/h": Unit(1e-3), "Mpc": Unit(1, False), "kpc": Unit(1e-3, False), "box": Unit(0)}


def unit_from_cm(centimetres: float, per_h: bool = True) -> Unit:
    mpc = centimetres / CM_PER_MPC
    if not 1e-30 < mpc < 1e30:
        raise ValueError(f"its unit of length is {centimetres} cm")
    decade = 10.0 ** round(np.log10(mpc))  # codes differ in the parsec's sixth digit
    return Unit(decade if abs(mpc / decade - 1) < 1e-3 else mpc, per_h)


def unit_from_text(text: str) -> Unit | None:
    """From labels such as "Mpc / h", "h^-1 kpc" and "Mpc littleh-1"."""
    found = re.fullmatch(r"(h-1)?c?([mk])pc(/h|h-1)?", re.sub(r"little|comoving|[\s^*{}()]", "", text.lower()))
    return Unit(1 if found[2] == "m" else 1e-3, bool(found[1] or found[3])) if found else None


def unit_name(unit: Unit) -> str:
    other = f"{unit.mpc:g} Mpc{'/h' if unit.per_h else ''}"
    return next((name for name, known in UNITS.items() if known == unit), other)
