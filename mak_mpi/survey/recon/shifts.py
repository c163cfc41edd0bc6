"""What each method gives: shifts that can be read at any point of the box, and subtracted from its position.

A shift is one of three fields, under pyrecon's names. `disp` is the displacement of the matter since the early
universe, `rsd` is what redshift space adds to a position, and `disp+rsd` is their sum.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from mak_mpi.mesh.flow import Flow
from mak_mpi.survey.recon.tracers import TracerModel

FIELDS = ("disp", "rsd", "disp+rsd")
GALAXIES_FIELD = "disp+rsd"
RANDOMS_FIELD = {"recsym": "disp+rsd", "reciso": "disp"}  # by convention
VELOCITY_SMOOTHING = 0.75**0.5  # of the smoothing radius, which with the flow's own makes about that radius


class Shifts(Protocol):
    """Both methods are collective. They take (N, 3) positions in redshift space, and give (N, 3) vectors in Mpc/h."""

    def at(self, positions: np.ndarray, field: str) -> np.ndarray:
        """One of FIELDS."""

    def smooth_displacement(self, positions: np.ndarray) -> np.ndarray:
        """The displacement on the scales where linear theory relates it to the velocity."""


@dataclass(frozen=True)
class LinearShifts:
    """The standard method's shifts, which follow the linear flow of the smoothed contrast."""

    flow: Flow
    tracers: TracerModel

    def at(self, positions: np.ndarray, field: str) -> np.ndarray:
        displacement = self.flow.at(positions)
        if field == "disp":
            return displacement
        distortion = self.tracers.distortion(positions, displacement)
        if field == "rsd":
            return distortion
        return displacement + distortion

    def smooth_displacement(self, positions: np.ndarray) -> np.ndarray:
        return self.flow.at(positions)


@dataclass(frozen=True)
class TransportShifts:
    """MAK's shifts. The `linear` ones take a point to real space, where it reads the transport's `flow`."""

    linear: LinearShifts
    flow: Flow
    smoothing: float  # of the linear flow, in Mpc/h

    def at(self, positions: np.ndarray, field: str) -> np.ndarray:
        distortion = self.linear.at(positions, "rsd")
        if field == "rsd":
            return distortion
        displacement = self.flow.at(positions - distortion)
        if field == "disp":
            return displacement
        return displacement + distortion

    @cached_property
    def _smooth_flow(self) -> Flow:
        return self.flow.smoothed(self.smoothing * VELOCITY_SMOOTHING)

    def smooth_displacement(self, positions: np.ndarray) -> np.ndarray:
        real_positions = positions - self.linear.at(positions, "rsd")
        return self._smooth_flow.at(real_positions)
