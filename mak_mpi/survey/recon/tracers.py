"""How galaxies trace the matter: their bias, the growth rate, and the line of sight."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from mak_mpi._kernels import passes
from mak_mpi.checks import axis_of, require_number
from mak_mpi.cosmology.redshift_space import LARGEST_GROWTH_RATE
from mak_mpi.errors import InputError
from mak_mpi.mesh.grid import Grid
from mak_mpi.points.sky import distance_of

OfDistance = float | Callable[[np.ndarray], np.ndarray]  # a constant, or a function of distances in Mpc/h
TABLE_LENGTH = 2048


def sight_vector(los: Any) -> np.ndarray | None:
    """The unit vector of a line of sight that is given as pyrecon takes it, or None for a radial one."""
    if los is None:
        return None
    if isinstance(los, str):
        return None if los == "local" else np.eye(3)[axis_of(los)]
    if isinstance(los, Integral) and 0 <= int(los) < 3:
        return np.eye(3)[int(los)]
    refusal = InputError(f"los is {los!s}. Give None for a radial line of sight, x, y or z, or a vector.")
    try:
        vector = np.asarray(los, np.float64)
    except (TypeError, ValueError):
        raise refusal from None
    if vector.shape != (3,) or not 0 < np.linalg.norm(vector) < np.inf:
        raise refusal
    return vector / np.linalg.norm(vector)


def _require_growth_rate(value: Any) -> None:
    require_number("the growth rate f", value, least=0, most=LARGEST_GROWTH_RATE)


def _require_bias(value: Any) -> None:
    require_number("the bias", value, above=0)


def _as_scalar(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        return value.item()
    return value


def require_tracer_model(growth_rate: OfDistance | None, bias: OfDistance | None) -> None:
    """Check those of the two that are numbers. Functions are checked when they are tabulated."""
    if growth_rate is not None and not callable(growth_rate):
        _require_growth_rate(_as_scalar(growth_rate))
    if bias is not None and not callable(bias):
        _require_bias(_as_scalar(bias))


@dataclass(frozen=True)
class RadialProfile:
    """A tabulated function of distance. It keeps its last values beyond the survey, where the caller's may fail."""

    distances: np.ndarray
    values: np.ndarray

    @property
    def is_constant(self) -> bool:
        return len(self.values) == 1

    def on(self, grid: Grid, is_chosen: np.ndarray | None = None) -> np.ndarray | float:
        """Its value at each of this rank's nodes, or at the chosen ones."""
        if self.is_constant:
            return float(self.values[0])
        squared_distance = grid.squared_distance()
        if is_chosen is not None:
            squared_distance = squared_distance[is_chosen]
        distance = np.sqrt(squared_distance, out=squared_distance)
        return np.interp(distance, self.distances, self.values).astype(grid.mesh.dtype)

    def at(self, positions: np.ndarray) -> np.ndarray:
        """Its value at each of these (N, 3) positions."""
        if self.is_constant:
            return np.full(len(positions), self.values[0])
        return self.at_distances(distance_of(positions))

    def at_distances(self, distances: np.ndarray) -> np.ndarray:
        return np.interp(distances, self.distances, self.values)


@dataclass(frozen=True)
class MeshProfile:
    """As RadialProfile, for a function of place on one grid. It lies within the range of `values`."""

    grid: Grid
    block: np.ndarray
    values: np.ndarray

    def on(self, grid: Grid, is_chosen: np.ndarray | None = None) -> np.ndarray:
        assert grid.mesh.shape == self.grid.mesh.shape
        return self.block if is_chosen is None else self.block[is_chosen]

    def at(self, positions: np.ndarray) -> np.ndarray:
        """Collective."""
        return self.grid.read([self.block], positions)[:, 0]


Profile = RadialProfile | MeshProfile


def _tabulated(given: OfDistance, reach: tuple[float, float], require: Callable[[Any], None]) -> RadialProfile:
    if not callable(given):
        return RadialProfile(np.zeros(1), np.array([float(given)]))
    nearest, farthest = reach
    distances = np.linspace(nearest, farthest, TABLE_LENGTH)
    try:
        returned = np.asarray(given(distances), np.float64)
        values = np.broadcast_to(returned, distances.shape).copy()
    except (TypeError, ValueError) as error:
        raise InputError(
            f"f or bias failed on an array of distances from {nearest:.6g} to {farthest:.6g} ({error}). "
            "Give a function that takes such an array."
        ) from error
    require(float(values.min()))
    require(float(values.max()))
    return RadialProfile(distances, values)


@dataclass(frozen=True)
class TracerModel:
    """The linear model of the galaxies. `los` is a unit vector, or None for a radial line of sight."""

    growth_rate: RadialProfile
    bias: Profile
    los: np.ndarray | None

    @classmethod
    def constant(cls, growth_rate: float, bias: float) -> "TracerModel":
        """Galaxies that are the same at every distance, seen along a radial line of sight."""
        return cls.tabulated(growth_rate, bias, None, (0, np.inf))

    @classmethod
    def tabulated(
        cls, growth_rate: OfDistance, bias: OfDistance, los: np.ndarray | None, reach: tuple[float, float]
    ) -> "TracerModel":
        """Functions are called only within `reach`, the least and the greatest distance of any point."""
        require_tracer_model(growth_rate, bias)
        return cls(
            growth_rate=_tabulated(growth_rate, reach, _require_growth_rate),
            bias=_tabulated(bias, reach, _require_bias),
            los=los,
        )

    def distortion(self, positions: np.ndarray, displacements: np.ndarray) -> np.ndarray:
        """What redshift space adds to the position of a point that has moved by Psi: f (Psi . n) n."""
        sights = positions if self.los is None else np.broadcast_to(self.los, positions.shape)
        return passes.along_sight(displacements, np.asarray(sights, np.float64), self.growth_rate.at(positions))
