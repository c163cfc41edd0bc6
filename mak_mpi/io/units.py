"""Units, as files state them."""

import re
from dataclasses import dataclass

import numpy as np

CM_PER_MPC = 3.085678e24
CM_PER_KM = 1e5
GRAMS_PER_SUN = 1.989e33
H0_OVER_H = 100  # km/s/Mpc
CRITICAL_DENSITY = 2.77536627e11  # (Msun/h) / (Mpc/h)^3


@dataclass(frozen=True)
class Unit:
    """Stored numbers times `size` h^h_power a^a_power L^box_power are comoving Mpc/h, Msun/h or peculiar km/s.

    L is the box's side in Mpc/h. So Mpc has an `h_power` of 1, and a physical length an `a_power` of -1.
    """

    size: float
    h_power: int = 0
    a_power: float = 0.0
    box_power: int = 0


UNITS = {
    "Mpc/h": Unit(1),
    "kpc/h": Unit(1e-3),
    "Mpc": Unit(1, h_power=1),
    "kpc": Unit(1e-3, h_power=1),
    "box": Unit(1, box_power=1),
}
SUN_PER_H = Unit(1)
GADGET_MASS = Unit(1e10)
KM_PER_S = Unit(1)

DECADE_TOLERANCE = 1e-3  # codes differ in the fourth digit of the Sun's mass, and in the parsec's sixth

# These patterns are for text that `_bare` has stripped. The h may stand before the unit or after it.
_LENGTH = re.compile(r"(?P<h_before>h-1)?(?P<frame>[cp]?)(?P<prefix>[kmg])pc(?P<h_after>/h|h-1)?")
_SUN = r"(?:m_?(?:sun|solar|sol|odot)|solmass|m[☉⊙])"
_MASS = re.compile(
    rf"(?:1(?:\.0*)?e\+?(?P<exponent>\d\d?))?[._]?(?P<h_before>h-1)?{_SUN}(?P<h_after>/h|\.?h-1|_h)?(?![a-z/])"
)
_SPEED = re.compile(r"(?P<length>km|m|cm)(/s|\.?s-1)")
_POWER_OF_TEN = re.compile(r"\b10\s*(?:\^|\*\*|\+)[{(+]*(\d+)")  # 10^10, 10**10, 10^{10} or 10+10
_MPC_OF_PREFIX = {"k": 1e-3, "m": 1.0, "g": 1e3}
_KM_OF_LENGTH = {"km": 1.0, "m": 1e-3, "cm": 1e-5}


def _rounded(size: float, quantity: str) -> float:
    """A unit's size, or the power of ten that it is meant to be."""
    if not 1e-30 < size < 1e30:
        raise ValueError(f"its unit of {quantity} is {size}")
    decade = 10.0 ** round(np.log10(size))
    if abs(size / decade - 1) < DECADE_TOLERANCE:
        return decade
    return float(size)


def unit_from_cm(centimetres: float, h_power: int = 0) -> Unit:
    return Unit(_rounded(centimetres / CM_PER_MPC, "length"), h_power)


def unit_from_grams(grams: float, h_power: int = 0) -> Unit:
    return Unit(_rounded(grams / GRAMS_PER_SUN, "mass"), h_power)


def unit_from_cm_per_s(speed: float, a_power: float = 0.0) -> Unit:
    return Unit(_rounded(speed / CM_PER_KM, "velocity"), a_power=a_power)


def _bare(text: str) -> str:
    """In lower case, without spaces, brackets or TeX: "$h^{-1}$ Mpc" gives "h-1mpc"."""
    return re.sub(r"little|[\s^*{}()$\\]", "", text.lower())


def _h_power(found: re.Match[str]) -> int:
    is_over_h = found["h_before"] or found["h_after"]
    return 0 if is_over_h else 1


def unit_from_text(text: str) -> Unit | None:
    """A length, from labels such as "Mpc / h", "h^-1 kpc", "pkpc" and "Mpc littleh-1"."""
    bare = re.sub(r",?comoving", "", _bare(text))
    bare, words_for_physical = re.subn(r"physical,?|,?physical|proper", "", bare)
    found = _LENGTH.fullmatch(bare)
    if not found:
        return None
    is_physical = words_for_physical > 0 or found["frame"] == "p"
    return Unit(_MPC_OF_PREFIX[found["prefix"]], _h_power(found), a_power=-1.0 if is_physical else 0.0)


def mass_unit_from_text(text: str) -> Unit | None:
    """A mass, from text that holds "Msun/h", "1e10 Msun", "10^10 h^-1 M_sun" or the like."""
    text = _POWER_OF_TEN.sub(r"1e\1", text)
    found = _MASS.search(_bare(text))
    if not found:
        return None
    exponent = int(found["exponent"] or 0)
    return Unit(10.0**exponent, _h_power(found))


def speed_unit_from_text(text: str) -> Unit | None:
    """A speed, from labels such as "km/s" and "m s^-1"."""
    found = _SPEED.fullmatch(_bare(text))
    if not found:
        return None
    return Unit(_KM_OF_LENGTH[found["length"]])


def unit_name(unit: Unit, base: str = "Mpc") -> str:
    """Such as "kpc/h" or "1e+10 Msun/h". `base` is Mpc, Msun or km/s."""
    if base == "Mpc":
        for name, known in UNITS.items():
            if known == unit:
                return name
        if unit.a_power == -1:
            comoving = Unit(unit.size, unit.h_power)
            return f"physical {unit_name(comoving)}"
    words = []
    if unit.size != 1:
        words.append(f"{unit.size:g}")
    is_over_h = unit.h_power == 0 and base != "km/s"
    words.append(f"{base}/h" if is_over_h else base)
    if unit.a_power:
        words.append(f"x a^{unit.a_power:g}")
    if unit.box_power:
        words.append(f"x (box in Mpc/h)^{unit.box_power}")
    return " ".join(words)
