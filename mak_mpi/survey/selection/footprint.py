"""The part of the sky that a survey covers, and the simplest such part: a range of longitude and latitude."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.points.sky import to_cartesian, to_sky


class Footprint(Protocol):
    @property
    def solid_angle(self) -> float:
        """In steradians, weighted by completeness."""

    def completeness(self, positions: np.ndarray) -> np.ndarray:
        """The share of galaxies that is observed in the direction of each position, from 0 to 1."""

    def directions(self, draws: np.ndarray) -> np.ndarray:
        """Unit vectors that follow the completeness, from (n, 3) numbers in (0, 1)."""


@dataclass(frozen=True)
class SkyRectangle:
    """In degrees. The longitudes run eastwards from the first to the second, through 0 if need be."""

    longitudes: tuple[float, float] = (0.0, 360.0)
    latitudes: tuple[float, float] = (-90.0, 90.0)

    def __post_init__(self) -> None:
        south, north = self.latitudes
        if not -90 <= south < north <= 90:
            raise InputError(f"the range of Dec is {self.latitudes}. Give two rising values within 90 degrees.")

    @property
    def _width(self) -> float:
        west, east = self.longitudes
        width = (east - west) % 360
        return 360.0 if width == 0 else width

    @property
    def solid_angle(self) -> float:
        south, north = np.sin(np.radians(self.latitudes))
        return float(np.radians(self._width) * (north - south))

    def completeness(self, positions: np.ndarray) -> np.ndarray:
        longitude, latitude, _ = to_sky(positions)
        south, north = self.latitudes
        in_latitude = (south <= latitude) & (latitude <= north)
        in_longitude = (longitude - self.longitudes[0]) % 360 <= self._width
        return (in_latitude & in_longitude).astype(np.float64)

    def directions(self, draws: np.ndarray) -> np.ndarray:
        south, north = np.sin(np.radians(self.latitudes))
        latitude = np.degrees(np.arcsin(south + draws[:, 1] * (north - south)))
        longitude = self.longitudes[0] + draws[:, 0] * self._width
        return to_cartesian(longitude, latitude, 1.0)
