"""The facts in the HDF5 headers of Gadget, AREPO, GIZMO and SWIFT, which their snapshots and catalogues share."""

from typing import Any

import h5py
import numpy as np

from mak_mpi.io.facts import inferred, redshift_at, stated
from mak_mpi.io.hdf5 import attribute
from mak_mpi.io.simulations.source import Source, as_sides
from mak_mpi.io.units import GADGET_MASS, Unit, unit_from_cm, unit_from_cm_per_s, unit_from_grams

_SWIFT_LENGTH = "Unit length in cgs (U_L)"


class Header:
    def __init__(self, file: h5py.File) -> None:
        self._holders = [file.get(name) for name in ("Header", "Cosmology", "Units", "Parameters")]
        self.code = "Gadget"
        if self.get(_SWIFT_LENGTH) is not None:
            self.code = "SWIFT"
        elif self.get("UnitLength_In_CGS") is not None:
            self.code = "GIZMO"

    @property
    def states_units(self) -> bool:
        return self.code != "Gadget" or self.get("UnitLength_in_cm") is not None

    def get(self, *names: str) -> Any:
        return attribute(self._holders, *names)

    def describe(self, source: Source, a_power: float) -> None:
        """Stored velocities times a^a_power are peculiar. SWIFT's always are."""
        source.box = stated(as_sides(self.get("BoxSize")))
        source.redshift = stated(self.get("Redshift")) or stated(redshift_at(self.get("Scale-factor")))
        source.omega_m = stated(self.get("Omega0", "Omega_m", "Omega_Matter"))
        if not source.omega_m and (dark := self.get("Omega_cdm")) is not None:
            source.omega_m = stated(dark + (self.get("Omega_b") or 0))
        if not source.redshift and source.omega_m and self.code != "SWIFT":
            source.redshift = inferred(redshift_at(self.get("Time")), "Time is the scale factor")
        source.hubble, source.length_must_be_found = stated(self.get("HubbleParam", "h")), True
        if self.code == "SWIFT":
            self._describe_swift_units(source)
        else:
            self._describe_gadget_units(source, a_power)

    def _describe_swift_units(self, source: Source) -> None:
        length = self.get(_SWIFT_LENGTH)
        source.length = stated(unit_from_cm(length, h_power=1))
        if grams := self.get("Unit mass in cgs (U_M)"):
            source.mass = stated(unit_from_grams(grams, h_power=1))
        if seconds := self.get("Unit time in cgs (U_t)"):
            source.speed = stated(unit_from_cm_per_s(length / seconds))

    def _describe_gadget_units(self, source: Source, a_power: float) -> None:
        length, grams = self.get("UnitLength_in_cm", "UnitLength_In_CGS"), self.get("UnitMass_in_g", "UnitMass_In_CGS")
        speed = self.get("UnitVelocity_in_cm_per_s", "UnitVelocity_In_CGS")
        parameter = self.get("HubbleParam") or 1.0
        # GIZMO divides its units by h before it writes them.
        scale, h_power = (parameter if self.code == "GIZMO" else 1.0), 0
        if length and speed and (rate := self.get("Hubble")):
            # Gadget-4's units are over HubbleParam, which need not be h: H0 is its product with Hubble.
            h = parameter * (rate * speed / 1e7) / unit_from_cm(length).size
            if not np.isclose(h, parameter, rtol=1e-3):
                source.hubble, scale, h_power = stated(h), 1 / parameter, 1
        convention = f"{self.code}'s convention"
        source.length = stated(unit_from_cm(length * scale, h_power)) if length else None
        source.mass = stated(unit_from_grams(grams * scale, h_power)) if grams else inferred(GADGET_MASS, convention)
        source.speed = (
            stated(unit_from_cm_per_s(speed, a_power)) if speed else inferred(Unit(1, a_power=a_power), convention)
        )
