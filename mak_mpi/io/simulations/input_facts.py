"""Settles each fact of an input from the user's word, the file's, a rule or a default; and applies the units."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mak_mpi.cosmology.growth import PLANCK15_OMEGA_M
from mak_mpi.errors import InputError
from mak_mpi.io.facts import Fact, assumed, given
from mak_mpi.io.simulations.source import Chunk, Source
from mak_mpi.io.units import CRITICAL_DENSITY, KM_PER_S, SUN_PER_H, UNITS, Unit, unit_name

# kpc/h and Mpc/h give densities 1e9 apart, so at most one of them falls in a range.
OMEGA_OF_ALL, OMEGA_OF_SOME = (0.02, 1.2), (1e-7, 1.2)
LARGEST_BOX = 1e4  # Mpc/h. Larger ones exist, but far more files that say so are in kpc/h.


@dataclass(frozen=True)
class GivenFacts:
    """What the user has said. The box is in Mpc/h."""

    box: np.ndarray | None
    redshift: float | None
    omega_m: float | None
    hubble: float | None
    length_unit: str | None


def _found_length(path: Path, source: Source, stored: np.ndarray, box: np.ndarray | None) -> Fact[Unit]:
    least, most = OMEGA_OF_ALL if source.holds == "particles" else OMEGA_OF_SOME
    for unit in (UNITS["kpc/h"], UNITS["Mpc/h"]):
        with np.errstate(all="ignore"):
            omega = source.known_mass / np.prod(stored * unit.size) / CRITICAL_DENSITY
        if least < omega < most:
            return Fact(unit, f"inferred: in it, the masses make a plausible Omega, {omega:.2g}")
        if box is not None and np.allclose(stored * unit.size, box, rtol=0.05):
            return Fact(unit, "inferred: in it, the file matches --box")
    raise InputError(
        f"{path} does not state a known unit of length, and its box of {stored.max():g} could be kpc/h or Mpc/h. "
        "Give --length-unit."
    )


def _length(path: Path, source: Source, user: GivenFacts, span: np.ndarray) -> Fact[Unit]:
    if known := given(UNITS.get(user.length_unit or "")) or source.length:
        return known
    if source.box and source.box_unit:
        if 0.5 < (span / source.box.value).max() < 2:
            return Fact(source.box_unit, "inferred: the positions span the box in the box's unit")
    elif source.box and user.box is None and source.box.value.max() >= LARGEST_BOX:
        return _found_length(path, source, source.box.value, None)
    if source.length_must_be_found:
        return _found_length(path, source, source.box.value if source.box else span, user.box)
    return assumed(UNITS["Mpc/h"])


class InputFacts:
    """`span` is the extent of the stored positions."""

    def __init__(self, path: Path, source: Source, user: GivenFacts, span: np.ndarray) -> None:
        self._path, self._source = path, source
        self.hubble = given(user.hubble) or source.hubble
        self.redshift = given(user.redshift) or source.redshift or assumed(0.0)
        self.omega_m = given(user.omega_m) or source.omega_m or assumed(PLANCK15_OMEGA_M)
        self.length = _length(path, source, user, span)
        self.box = given(user.box) or self._stored_box()
        self.speed = source.speed or assumed(KM_PER_S)
        self.mass = source.mass or assumed(SUN_PER_H)
        if self.mass.value.h_power and not self.hubble:  # no reason to stop: only dust needs more than their ratios
            self.mass = assumed(Unit(self.mass.value.size))

    @property
    def sides(self) -> np.ndarray:
        return self.box.value if self.box else np.full(3, np.nan)

    @property
    def lengths_are_known(self) -> bool:
        return bool(self.box) or not self.length.value.box_power

    def _stored_box(self) -> Fact[np.ndarray] | None:
        if (box := self._source.box) is None:
            return None
        return Fact(box.value * self._factor(self._source.box_unit or self.length.value), box.origin)

    def _factor(self, unit: Unit) -> float:
        """All but the power of the box."""
        if unit.h_power and not self.hubble:
            raise InputError(
                f"the lengths of {self._path} are in {unit_name(unit)}, but it does not give h. Give --hubble."
            )
        written_at = self._source.redshift or self.redshift  # --redshift cannot change what the writer divided by
        return (
            unit.size
            * (self.hubble.value if self.hubble else 1) ** unit.h_power
            / (1 + written_at.value) ** unit.a_power
        )

    def convert(self, rows: Chunk) -> None:
        """In place, to Mpc/h, Msun/h and km/s. Fractions of a box that is not known stay as they are."""
        length = self.length.value
        if length.a_power and self.redshift.is_assumed:
            raise InputError(f"the lengths of {self._path} are physical, but it gives no redshift. Give --redshift.")
        sides = np.nan_to_num(self.sides, nan=1.0)
        rows["position"] *= self._factor(length) * sides**length.box_power
        for key, unit in (("mass", self.mass.value), ("velocity", self.speed.value)):
            if key in rows:
                rows[key] *= self._factor(unit) * sides.prod() ** (unit.box_power / 3)
