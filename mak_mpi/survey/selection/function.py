"""A survey's selection function, as a footprint times a density in distance, and randoms drawn from it."""

from dataclasses import dataclass

import numpy as np

from mak_mpi.points import seeded
from mak_mpi.points.sky import distance_of
from mak_mpi.survey.selection.footprint import Footprint


@dataclass(frozen=True)
class SelectionFunction:
    """Between two `edges` in distance, a complete part of the sky has that shell's `density`, and its `weights`."""

    footprint: Footprint
    edges: np.ndarray
    density: np.ndarray
    weights: np.ndarray

    @classmethod
    def of_counts(
        cls, footprint: Footprint, edges: np.ndarray, counts: np.ndarray, weight: np.ndarray
    ) -> "SelectionFunction":
        """From the number of galaxies in each shell, and their summed weight."""
        volumes = footprint.solid_angle * np.diff(edges**3) / 3
        return cls(footprint, edges, counts / volumes, weight / np.maximum(counts, 1))

    def _counts(self) -> np.ndarray:
        return self.density * self.footprint.solid_angle * np.diff(self.edges**3) / 3

    @property
    def expected_count(self) -> float:
        return float(self._counts().sum())

    def _shell_of(self, positions: np.ndarray) -> np.ndarray:
        return np.clip(np.searchsorted(self.edges, distance_of(positions)) - 1, 0, len(self.density) - 1)

    def density_at(self, positions: np.ndarray) -> np.ndarray:
        distance, density = distance_of(positions), np.zeros(len(positions))
        within = (self.edges[0] < distance) & (distance < self.edges[-1])
        near = positions[within]
        density[within] = self.density[self._shell_of(near)] * self.footprint.completeness(near)
        return density

    def weight_at(self, positions: np.ndarray) -> np.ndarray:
        return self.weights[self._shell_of(positions)]

    def draw(self, seed: int, start: int, stop: int) -> np.ndarray:
        """The positions of the randoms with these numbers, which nothing but the seed and the number decides."""
        numbers = np.arange(start, stop)
        *angular, radial = (seeded.uniform(seed, f"randoms {part}", numbers) for part in "abcr")
        cumulative = np.concatenate([[0], np.cumsum(self._counts())])
        distance = np.cbrt(np.interp(radial * cumulative[-1], cumulative, self.edges**3))
        return self.footprint.directions(np.column_stack(angular)) * distance[:, None]
