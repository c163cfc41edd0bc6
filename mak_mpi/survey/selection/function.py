"""A survey's selection function, as a footprint times a density in distance, and randoms drawn from it."""

from dataclasses import dataclass

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.points import seeded
from mak_mpi.points.checks import as_pair
from mak_mpi.points.sky import distance_of
from mak_mpi.survey.selection.footprint import Footprint


def redshift_range(zrange: object) -> tuple[float, float]:
    """The user's two redshifts, checked."""
    low, high = as_pair(zrange, "the range of redshift")
    if not 0 <= low < high:
        raise InputError(f"the range of redshift is {low:g} to {high:g}. Give two rising values, from 0 up.")
    return low, high


@dataclass(frozen=True)
class SelectionFunction:
    """The expected density of galaxies at any position.

    Attributes
    ----------
    edges
        The distances in Mpc/h that bound some shells.
    density
        For each shell, the galaxies per (Mpc/h)^3 where the footprint is complete.
    weights
        For each shell, the weight of a point in it where the footprint is complete.
    completeness_power
        Elsewhere that weight is multiplied by the completeness to this power.
    """

    footprint: Footprint
    edges: np.ndarray
    density: np.ndarray
    weights: np.ndarray
    completeness_power: float = 0.0

    @classmethod
    def of_counts(
        cls, footprint: Footprint, edges: np.ndarray, counts: np.ndarray, summed_weights: np.ndarray
    ) -> "SelectionFunction":
        """From the number of galaxies in each shell, and the sum of their weights."""
        volumes = footprint.solid_angle * np.diff(edges**3) / 3
        mean_weights = summed_weights / np.maximum(counts, 1)
        return cls(footprint, edges, counts / volumes, mean_weights)

    def _shell_counts(self) -> np.ndarray:
        return self.density * self.footprint.solid_angle * np.diff(self.edges**3) / 3

    @property
    def expected_count(self) -> float:
        return float(self._shell_counts().sum())

    def _shell_of(self, positions: np.ndarray) -> np.ndarray:
        shell = np.searchsorted(self.edges, distance_of(positions)) - 1
        return np.clip(shell, 0, len(self.density) - 1)

    def density_at(self, positions: np.ndarray) -> np.ndarray:
        distance = distance_of(positions)
        is_within = (self.edges[0] < distance) & (distance < self.edges[-1])
        within = positions[is_within]
        density = np.zeros(len(positions))
        density[is_within] = self.density[self._shell_of(within)] * self.footprint.completeness(within)
        return density

    def weight_at(self, positions: np.ndarray) -> np.ndarray:
        weights = self.weights[self._shell_of(positions)]
        if not self.completeness_power:
            return weights
        completeness = self.footprint.completeness(positions)
        return weights * np.power(completeness, self.completeness_power, out=completeness, where=completeness > 0)

    def draw(self, seed: int, start: int, stop: int) -> np.ndarray:
        """The positions of the randoms with these numbers, which nothing but the seed and the number decides."""
        numbers = np.arange(start, stop)
        angular_draws = np.column_stack([seeded.uniform(seed, f"randoms {stream}", numbers) for stream in "abc"])
        radial_draws = seeded.uniform(seed, "randoms r", numbers)
        # Within a shell the count grows as the cube of the distance, so the cube is what is interpolated.
        count_within = np.concatenate([[0], np.cumsum(self._shell_counts())])
        cubed_distance = np.interp(radial_draws * count_within[-1], count_within, self.edges**3)
        return self.footprint.directions(angular_draws) * np.cbrt(cubed_distance)[:, None]
