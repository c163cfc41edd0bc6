"""Gadget's particle types and units, which many other codes have adopted."""

from mak_mpi.io.facts import inferred, stated
from mak_mpi.io.simulations.source import Source
from mak_mpi.io.units import GADGET_MASS, Unit, unit_from_cm, unit_from_cm_per_s, unit_from_grams

# The numbers that --types takes, for every format.
GAS = 0
DARK_MATTER = 1
STARS = 4
TYPE_COUNT = 6

SNAPSHOT_A_POWER = 0.5  # a snapshot stores the peculiar velocity over sqrt(a)
COUNT_MODULUS = 2**32  # many headers count in 32 bits, and their high words can be junk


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
    source.length = stated(unit_from_cm(centimetres, h_power)) if centimetres else None
    if grams:
        source.mass = stated(unit_from_grams(grams, h_power))
    else:
        source.mass = inferred(GADGET_MASS, convention)
    if cm_per_s:
        source.speed = stated(unit_from_cm_per_s(cm_per_s, a_power))
    else:
        source.speed = inferred(Unit(1, a_power=a_power), convention)
