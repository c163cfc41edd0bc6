"""The part of the sky that a survey covers: a HEALPix map of completeness, or a range of longitude and latitude."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.points.sky import to_cartesian, to_sky


class Footprint(Protocol):
    @property
    def solid_angle(self) -> float:
        """In steradians, weighted by completeness."""

    def completeness(self, positions: np.ndarray) -> np.ndarray: ...

    def directions(self, draws: np.ndarray) -> np.ndarray:
        """Unit vectors that follow the completeness, from (n, 3) numbers in (0, 1)."""


@dataclass(frozen=True)
class SkyRectangle:
    """In degrees. The longitudes run eastwards from the first to the second, through 0 if need be."""

    longitudes: tuple[float, float] = (0.0, 360.0)
    latitudes: tuple[float, float] = (-90.0, 90.0)

    def __post_init__(self) -> None:
        if not -90 <= self.latitudes[0] < self.latitudes[1] <= 90:
            raise InputError(f"the range of Dec is {self.latitudes}. Give two rising values within 90 degrees.")

    @property
    def _width(self) -> float:
        return (self.longitudes[1] - self.longitudes[0]) % 360 or 360.0

    @property
    def solid_angle(self) -> float:
        return float(np.radians(self._width) * np.ptp(np.sin(np.radians(self.latitudes))))

    def completeness(self, positions: np.ndarray) -> np.ndarray:
        longitude, latitude, _ = to_sky(positions)
        between = (self.latitudes[0] <= latitude) & (latitude <= self.latitudes[1])
        return (between & ((longitude - self.longitudes[0]) % 360 <= self._width)).astype(np.float64)

    def directions(self, draws: np.ndarray) -> np.ndarray:
        low, high = np.sin(np.radians(self.latitudes))
        latitude = np.degrees(np.arcsin(low + draws[:, 1] * (high - low)))
        return to_cartesian(self.longitudes[0] + draws[:, 0] * self._width, latitude, 1.0)
