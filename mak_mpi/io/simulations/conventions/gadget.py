"""Gadget's particle types and units, which many other codes have adopted."""

from collections.abc import Callable

from mak_mpi.io.facts import Fact, inferred, stated
from mak_mpi.io.simulations.source import Source
from mak_mpi.io.units import GADGET_MASS, GRAMS_PER_SUN, Unit, unit_from_cm, unit_from_cm_per_s, unit_from_grams

# The numbers that --types takes, for every format.
GAS = 0
DARK_MATTER = 1
STARS = 4
TYPE_COUNT = 6

SNAPSHOT_A_POWER = 0.5  # a snapshot stores the peculiar velocity over sqrt(a)
COUNT_MODULUS = 2**32  # many headers count in 32 bits, and their high words can be junk
GRAMS_PER_TONNE = 1e6


def _stated_unit(convert: Callable[[], Unit]) -> Fact[Unit] | None:
    """None if the header's number is one that no unit could be."""
    try:
        return stated(convert())
    except ValueError:
        return None


def stated_length(centimetres: float, h_power: int) -> Fact[Unit] | None:
    return _stated_unit(lambda: unit_from_cm(centimetres, h_power))


def stated_mass(grams: float, h_power: int) -> Fact[Unit] | None:
    is_cgs_or_si = 1 <= grams < GRAMS_PER_TONNE
    if is_cgs_or_si:
        return stated(Unit(grams / GRAMS_PER_SUN, h_power))
    return _stated_unit(lambda: unit_from_grams(grams, h_power))


def take_stated_speed(source: Source, cm_per_s: float, a_power: float) -> None:
    source.speed = _stated_unit(lambda: unit_from_cm_per_s(cm_per_s, a_power))
    if source.speed is None:
        source.lacks_speed = f"the header gives their unit as {cm_per_s:g} cm/s. Correct that attribute"


def take_gadget_units(
    source: Source,
    code: str,
    *,
    centimetres: float | None,
    grams: float | None,
    cm_per_s: float | None,
    a_power: float,
    h_power: int = 0,
) -> None:
    """Take the units that a header states. Where it is silent, masses are in 1e10 Msun/h and velocities in km/s.

    Lengths have no such default, since both kpc/h and Mpc/h are common. `a_power` is that of the velocities' Unit,
    and `h_power` that of the lengths' and the masses'.
    """
    convention = f"{code}'s convention"
    source.length = stated_length(centimetres, h_power) if centimetres else None
    if grams:
        source.mass = stated_mass(grams, h_power)
    else:
        source.mass = inferred(GADGET_MASS, convention)
    if cm_per_s:
        take_stated_speed(source, cm_per_s, a_power)
    else:
        source.speed = inferred(Unit(1, a_power=a_power), convention)
