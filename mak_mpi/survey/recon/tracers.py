"""How galaxies trace the matter: their bias, the growth rate, and the line of sight."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from mak_mpi.checks import axis_of, require_number
from mak_mpi.errors import InputError
from mak_mpi.mesh.grid import Grid
from mak_mpi.points.sky import direction_of, distance_of

OfDistance = float | Callable[[np.ndarray], np.ndarray]
TABLE_LENGTH = 2048


def line_of_sight(los: Any) -> np.ndarray | None:
    """A unit vector, or None for a radial one."""
    if los is None or (isinstance(los, str) and los == "local"):
        return None
    if isinstance(los, str):
        return np.eye(3)[axis_of(los)]
    if isinstance(los, Integral) and 0 <= int(los) < 3:
        return np.eye(3)[int(los)]
    try:
        vector = np.asarray(los, np.float64)
    except (TypeError, ValueError):
        vector = np.zeros(3)
    if vector.shape != (3,) or not 0 < np.linalg.norm(vector) < np.inf:
        raise InputError(f"los is {los!s}. Give None for a radial line of sight, x, y or z, or a vector.")
    return vector / np.linalg.norm(vector)


def _require_growth_rate(value: Any) -> None:
    require_number("the growth rate f", value, least=0, most=10)


def _require_bias(value: Any) -> None:
    require_number("the bias", value, above=0)


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.ndarray) and value.ndim == 0 else value


def require_tracer_model(growth_rate: OfDistance | None, bias: OfDistance | None) -> None:
    """Either may still be unset."""
    for value, require in ((growth_rate, _require_growth_rate), (bias, _require_bias)):
        if value is not None and not callable(value):
            require(_plain(value))


@dataclass(frozen=True)
class Profile:
    """A function of distance, which keeps its last values beyond the survey, where the caller's may not exist."""

    distances: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, given: OfDistance, reach: tuple[float, float], require: Callable[[Any], None]) -> "Profile":
        if not callable(given):
            return cls(np.zeros(1), np.array([float(given)]))
        distances = np.linspace(*reach, TABLE_LENGTH)
        try:
            values = np.array(np.broadcast_to(np.asarray(given(distances), np.float64), distances.shape))
        except (TypeError, ValueError) as error:
            raise InputError(
                f"f or bias failed on an array of distances from {reach[0]:.6g} to {reach[1]:.6g} ({error}). "
                "Give a function that takes such an array."
            ) from error
        for extreme in (values.min(), values.max()):
            require(float(extreme))
        return cls(distances, values)

    @property
    def is_constant(self) -> bool:
        return len(self.values) == 1

    def __call__(self, distance: np.ndarray) -> np.ndarray:
        return np.interp(distance, self.distances, self.values)

    def on(self, grid: Grid) -> np.ndarray | float:
        if self.is_constant:
            return float(self.values[0])
        return self(np.sqrt(grid.squared_distance())).astype(grid.mesh.dtype)

    def at(self, positions: np.ndarray) -> np.ndarray:
        return np.full(len(positions), self.values[0]) if self.is_constant else self(distance_of(positions))


@dataclass(frozen=True)
class Tracers:
    growth_rate: Profile
    bias: Profile
    los: np.ndarray | None

    @classmethod
    def of(
        cls, growth_rate: OfDistance, bias: OfDistance, los: np.ndarray | None, reach: tuple[float, float]
    ) -> "Tracers":
        """`reach` is the least and the greatest distance of any point."""
        return cls(Profile.of(growth_rate, reach, _require_growth_rate), Profile.of(bias, reach, _require_bias), los)

    def distortion(self, positions: np.ndarray, displacements: np.ndarray) -> np.ndarray:
        """What redshift space adds to the positions of points that have moved by these displacements."""
        sight = direction_of(positions) if self.los is None else np.broadcast_to(self.los, positions.shape)
        along = np.einsum("ij,ij->i", displacements, sight)
        return (self.growth_rate.at(positions) * along)[:, None] * sight
