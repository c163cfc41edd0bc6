"""Units, as files state them."""

import re
from dataclasses import dataclass

import numpy as np

CM_PER_MPC, GRAMS_PER_SUN = 3.085678e24, 1.989e33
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
SUN_PER_H, GADGET_MASS, KM_PER_S = Unit(1), Unit(1e10), Unit(1)

_MEGAPARSECS = {"k": 1e-3, "m": 1.0, "g": 1e3}
_SUN = r"(?:m_?(?:sun|solar|sol|odot)|solmass|m[☉⊙])"


def _rounded(size: float, what: str) -> float:
    """Codes differ in the fourth digit of the Sun's mass, and in the parsec's sixth."""
    if not 1e-30 < size < 1e30:
        raise ValueError(f"its unit of {what} is {size}")
    decade = 10.0 ** round(np.log10(size))
    return decade if abs(size / decade - 1) < 1e-3 else float(size)


def unit_from_cm(centimetres: float, h_power: int = 0) -> Unit:
    return Unit(_rounded(centimetres / CM_PER_MPC, "length"), h_power)


def unit_from_grams(grams: float, h_power: int = 0) -> Unit:
    return Unit(_rounded(grams / GRAMS_PER_SUN, "mass"), h_power)


def unit_from_cm_per_s(speed: float, a_power: float = 0.0) -> Unit:
    return Unit(_rounded(speed / 1e5, "velocity"), a_power=a_power)


def _bare(text: str) -> str:
    return re.sub(r"little|[\s^*{}()$\\]", "", text.lower())


def unit_from_text(text: str) -> Unit | None:
    """A length, from labels such as "Mpc / h", "h^-1 kpc", "pkpc" and "Mpc littleh-1"."""
    bare, spelled_physical = re.subn(r"physical,?|,?physical|proper", "", re.sub(r",?comoving", "", _bare(text)))
    found = re.fullmatch(r"(h-1)?([cp]?)([kmg])pc(/h|h-1)?", bare)
    if not found:
        return None
    is_physical = spelled_physical or found[2] == "p"
    return Unit(_MEGAPARSECS[found[3]], h_power=0 if found[1] or found[4] else 1, a_power=-1.0 if is_physical else 0.0)


def mass_unit_from_text(text: str) -> Unit | None:
    """From text that holds "Msun/h", "1e10 Msun", "10^10 h^-1 M_sun" or the like."""
    text = re.sub(r"\b10\s*(?:\^|\*\*|\+)[{(+]*(\d+)", r"1e\1", text)
    found = re.search(rf"(?:1(?:\.0*)?e\+?(\d\d?))?[._]?(h-1)?{_SUN}(/h|\.?h-1|_h)?(?![a-z/])", _bare(text))
    if not found:
        return None
    return Unit(10.0 ** int(found[1] or 0), h_power=0 if found[2] or found[3] else 1)


def speed_unit_from_text(text: str) -> Unit | None:
    found = re.fullmatch(r"(km|m|cm)(/s|\.?s-1)", _bare(text))
    return Unit({"km": 1.0, "m": 1e-3, "cm": 1e-5}[found[1]]) if found else None


def unit_name(unit: Unit, base: str = "Mpc") -> str:
    """`base` is Mpc, Msun or km/s."""
    if base == "Mpc" and (known := [name for name, each in UNITS.items() if each == unit]):
        return known[0]
    if base == "Mpc" and unit.a_power == -1:
        return f"physical {unit_name(Unit(unit.size, unit.h_power))}"
    words = [f"{unit.size:g}"] * (unit.size != 1)
    words.append(base if unit.h_power or base == "km/s" else f"{base}/h")
    words += [f"x a^{unit.a_power:g}"] * bool(unit.a_power)
    words += [f"x (box in Mpc/h)^{unit.box_power}"] * bool(unit.box_power)
    return " ".join(words)
