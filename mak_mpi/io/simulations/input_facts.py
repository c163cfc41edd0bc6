"""Settles each fact of an input from the user's word, the file's, a rule or a default; and applies the units."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mak_mpi.cosmology.growth import PLANCK15_OMEGA_M
from mak_mpi.errors import InputError
from mak_mpi.io.facts import Fact, assumed, given
from mak_mpi.io.simulations.source import Chunk, Source
from mak_mpi.io.units import CRITICAL_DENSITY, KM_PER_S, SUN_PER_H, UNITS, Unit, unit_name

# The plausible densities, over the critical one. kpc/h and Mpc/h give densities 1e9 apart, so at most one is plausible.
LEAST_OMEGA_OF_PARTICLES = 0.02
LEAST_OMEGA_OF_HALOS = 1e-7
GREATEST_OMEGA = 1.2

BOX_TOLERANCE = 0.05  # between the file's extent and --box
LARGEST_BOX = 1e4  # Mpc/h. Larger ones exist, but far more files that say so are in kpc/h.


@dataclass(frozen=True)
class GivenFacts:
    """What the user has said. The box is in Mpc/h."""

    box: np.ndarray | None
    redshift: float | None
    omega_m: float | None
    hubble: float | None
    length_unit: str | None


def _kpc_or_mpc(path: Path, source: Source, stored_box: np.ndarray, given_box: np.ndarray | None) -> Fact[Unit]:
    """The one of kpc/h and Mpc/h in which the masses have a plausible density, or the box is the user's."""
    least_omega = LEAST_OMEGA_OF_PARTICLES if source.holds == "particles" else LEAST_OMEGA_OF_HALOS
    for unit in (UNITS["kpc/h"], UNITS["Mpc/h"]):
        with np.errstate(all="ignore"):
            box = stored_box * unit.size
            omega = source.known_mass / np.prod(box) / CRITICAL_DENSITY
        if least_omega < omega < GREATEST_OMEGA:
            return Fact(unit, f"inferred: in it, the masses make a plausible Omega, {omega:.2g}")
        if given_box is not None and np.allclose(box, given_box, rtol=BOX_TOLERANCE):
            return Fact(unit, "inferred: in it, the file matches --box")
    raise InputError(
        f"{path} does not state a known unit of length, and its box of {stored_box.max():g} could be kpc/h or Mpc/h. "
        "Give --length-unit."
    )


def _length_unit(path: Path, source: Source, user: GivenFacts, stored_span: np.ndarray) -> Fact[Unit]:
    given_unit = UNITS[user.length_unit] if user.length_unit else None
    known = given(given_unit) or source.length
    if known:
        return known
    is_in_doubt = source.length_must_be_found
    if source.box and source.box_unit:
        boxes_spanned = (stored_span / source.box.value).max()
        if 0.5 < boxes_spanned < 2:
            return Fact(source.box_unit, "inferred: the positions span the box in the box's unit")
    elif source.box and user.box is None and source.box.value.max() >= LARGEST_BOX:
        is_in_doubt = True
    if is_in_doubt:
        stored_box = source.box.value if source.box else stored_span
        return _kpc_or_mpc(path, source, stored_box, user.box)
    return assumed(UNITS["Mpc/h"])


class InputFacts:
    """The settled facts of an input, whose stored positions extend over `stored_span` along the three axes.

    Attributes
    ----------
    redshift, omega_m, hubble
        The cosmology. Only h can be unknown.
    length, mass, speed
        The units of the stored numbers.
    box
        Its sides in Mpc/h, if they are known.
    """

    def __init__(self, path: Path, source: Source, user: GivenFacts, stored_span: np.ndarray) -> None:
        self._path = path
        self._source = source
        self.hubble = given(user.hubble) or source.hubble
        self.redshift = given(user.redshift) or source.redshift or assumed(0.0)
        self.omega_m = given(user.omega_m) or source.omega_m or assumed(PLANCK15_OMEGA_M)
        self.length = _length_unit(path, source, user, stored_span)
        self.box = given(user.box) or self._box_of_file()
        self.speed = source.speed or assumed(KM_PER_S)
        self.mass = source.mass or assumed(SUN_PER_H)
        if self.mass.value.h_power and not self.hubble:  # no reason to stop: only dust needs more than their ratios
            self.mass = assumed(Unit(self.mass.value.size))

    @property
    def sides(self) -> np.ndarray:
        """The box's, in Mpc/h, or three NaNs."""
        return self.box.value if self.box else np.full(3, np.nan)

    @property
    def lengths_are_known(self) -> bool:
        """They are not if they are fractions of a box that nothing gives."""
        return self.box is not None or self.length.value.box_power == 0

    def _box_of_file(self) -> Fact[np.ndarray] | None:
        stored = self._source.box
        if stored is None:
            return None
        unit = self._source.box_unit or self.length.value
        return Fact(stored.value * self._factor(unit), stored.origin)

    def _factor(self, unit: Unit) -> float:
        """size h^h_power a^a_power, which is all of a unit but its power of the box."""
        if unit.h_power and not self.hubble:
            raise InputError(
                f"the lengths of {self._path} are in {unit_name(unit)}, but it does not give h. Give --hubble."
            )
        h = self.hubble.value if self.hubble else 1
        written_at = self._source.redshift or self.redshift  # --redshift cannot change what the writer divided by
        return unit.size * h**unit.h_power / (1 + written_at.value) ** unit.a_power

    def convert(self, rows: Chunk) -> None:
        """In place, to Mpc/h, Msun/h and km/s. Fractions of a box that is not known stay as they are."""
        length = self.length.value
        if length.a_power and self.redshift.is_assumed:
            raise InputError(f"the lengths of {self._path} are physical, but it gives no redshift. Give --redshift.")
        sides = np.nan_to_num(self.sides, nan=1.0)
        rows["position"] *= self._factor(length) * sides**length.box_power
        volume = sides.prod()
        for key, unit in (("mass", self.mass.value), ("velocity", self.speed.value)):
            if key in rows:
                rows[key] *= self._factor(unit) * volume ** (unit.box_power / 3)
