"""The facts in the HDF5 headers of Gadget, AREPO, GIZMO and SWIFT, which their snapshots and catalogues share."""

from numbers import Real
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.facts import Fact, inferred, redshift_at, stated
from mak_mpi.io.hdf5 import attribute
from mak_mpi.io.simulations.conventions.gadget import stated_length, stated_mass, take_gadget_units, take_stated_speed
from mak_mpi.io.simulations.source import Source, as_sides
from mak_mpi.io.units import CM_PER_KM, H0_OVER_H

_GROUPS = ("Header", "Cosmology", "Units", "Parameters")
_SWIFT_LENGTH = "Unit length in cgs (U_L)"


class GadgetHeader:
    """The attributes of an open file's descriptive groups. `code` is SWIFT, GIZMO, or Gadget for all the others."""

    def __init__(self, file: h5py.File) -> None:
        self._path = Path(file.filename)
        self._groups = [file.get(name) for name in _GROUPS]
        if self.get(_SWIFT_LENGTH) is not None:
            self.code = "SWIFT"
        elif self.get("UnitLength_In_CGS") is not None:
            self.code = "GIZMO"
        else:
            self.code = "Gadget"

    @property
    def states_units(self) -> bool:
        return self.code != "Gadget" or self.get("UnitLength_in_cm") is not None

    def get(self, *names: str) -> Any:
        """The first attribute that has one of these names, or None."""
        return attribute(self._groups, *names)

    def _number(self, *names: str) -> Any:
        """As `get`, for what must be one number."""
        value = self.get(*names)
        if value is not None and not isinstance(value, Real):
            raise InputError(f"the header of {self._path} gives {names[0]} as {value}. Make that attribute one number.")
        return value

    def describe(self, source: Source, a_power: float) -> None:
        """Give the source the header's facts. Stored velocities times a^a_power are peculiar; SWIFT's always are."""
        source.box = stated(as_sides(self.get("BoxSize")))
        source.redshift = stated(self._number("Redshift")) or stated(redshift_at(self._number("Scale-factor")))
        source.omega_m = self._omega_m()
        is_cosmological = source.omega_m is not None
        if not source.redshift and is_cosmological and self.code != "SWIFT":
            source.redshift = inferred(redshift_at(self._number("Time")), "Time is the scale factor")
        source.hubble = stated(self._number("HubbleParam", "h"))
        source.length_must_be_found = True
        if self.code == "SWIFT":
            self._describe_swift_units(source)
        else:
            self._describe_gadget_units(source, a_power)

    def _omega_m(self) -> Fact[float] | None:
        matter = self._number("Omega0", "Omega_m", "Omega_Matter")
        if matter is not None:
            return stated(matter)
        dark_matter = self._number("Omega_cdm")
        if dark_matter is None:
            return None
        baryons = self._number("Omega_b") or 0
        return stated(dark_matter + baryons)

    def _describe_swift_units(self, source: Source) -> None:
        """SWIFT's units are free of h."""
        centimetres = self._number(_SWIFT_LENGTH)
        source.length = stated_length(centimetres, h_power=1)
        grams = self._number("Unit mass in cgs (U_M)")
        if grams:
            source.mass = stated_mass(grams, h_power=1)
        seconds = self._number("Unit time in cgs (U_t)")
        if seconds:
            take_stated_speed(source, centimetres / seconds, a_power=0)

    def _describe_gadget_units(self, source: Source, a_power: float) -> None:
        """The units of length and mass are the stated ones over HubbleParam, which is usually h."""
        centimetres = self._number("UnitLength_in_cm", "UnitLength_In_CGS")
        grams = self._number("UnitMass_in_g", "UnitMass_In_CGS")
        cm_per_s = self._number("UnitVelocity_in_cm_per_s", "UnitVelocity_In_CGS")
        hubble_param = self._number("HubbleParam") or 1.0
        scale = hubble_param if self.code == "GIZMO" else 1.0  # GIZMO divides its units by h before it writes them
        h_power = 0

        # In Gadget-4, HubbleParam need not be h: H0 = HubbleParam * Hubble, in the units of velocity per length.
        hubble_rate = self._number("Hubble")
        length = stated_length(centimetres, h_power=0) if centimetres else None
        if length and cm_per_s and hubble_rate:
            rate_in_100_km_per_s = hubble_rate * cm_per_s / (H0_OVER_H * CM_PER_KM)
            h = hubble_param * rate_in_100_km_per_s / length.value.size
            if not np.isclose(h, hubble_param, rtol=1e-3):
                source.hubble = stated(h)
                scale = 1 / hubble_param
                h_power = 1

        take_gadget_units(
            source,
            self.code,
            centimetres=centimetres * scale if centimetres else None,
            grams=grams * scale if grams else None,
            cm_per_s=cm_per_s,
            a_power=a_power,
            h_power=h_power,
        )
