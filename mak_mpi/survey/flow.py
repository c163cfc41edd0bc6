"""The linear flow of a survey's smoothed density, by the iterative FFT of Burden, Percival & Howlett (2015)."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from mak_mpi.mesh.grid import Mesh
from mak_mpi.mesh.painting import Stencil
from mak_mpi.parallel.collective import Comm
from mak_mpi.survey.tracers import Profile, Tracers

BATCH_ROWS = 1 << 19
# Each plain iteration multiplies the error by up to beta. Above this, shorter steps converge faster, and always.
LARGEST_PLAIN_BETA = 0.75


def batches(rows: int, comm: Comm) -> Iterator[slice]:
    """Collective. As many on every rank, so that what is routed between ranks stays small."""
    for start in range(0, max(comm.allgather(rows)), BATCH_ROWS):
        yield slice(start, start + BATCH_ROWS)


@dataclass(frozen=True)
class Grid:
    """A mesh whose element [0, 0, 0] lies at `offset` from the observer. Painting and reading are collective."""

    mesh: Mesh
    offset: np.ndarray
    window: str = "cic"

    def coordinates(self) -> list[np.ndarray]:
        """x, y and z of this rank's nodes, shaped to broadcast."""
        axes = zip(np.ogrid[self.mesh.block], self.mesh.cell, self.offset, strict=True)
        return [(index * cell + start).astype(self.mesh.dtype) for index, cell, start in axes]

    def squared_distance(self) -> np.ndarray:
        x, y, z = self.coordinates()
        return x**2 + y**2 + z**2

    def evaluated(self, profile: Profile) -> np.ndarray | float:
        if profile.is_constant:
            return float(profile.values[0])
        return profile(np.sqrt(self.squared_distance())).astype(self.mesh.dtype)

    def paint(self, positions: np.ndarray, weights: np.ndarray | None, onto: np.ndarray, shift: float = 0.0) -> None:
        for rows in batches(len(positions), self.mesh.comm):
            stencil = Stencil(self.mesh, positions[rows] - self.offset, self.window, shift)
            stencil.paint(None if weights is None else weights[rows], onto)

    def read(self, fields: list[np.ndarray], positions: np.ndarray) -> np.ndarray:
        """A column for each field."""
        values = np.empty((len(positions), len(fields)))
        for rows in batches(len(positions), self.mesh.comm):
            stencil = Stencil(self.mesh, positions[rows] - self.offset, self.window)
            for column, field in enumerate(fields):
                values[rows, column] = stencil.read(field)
        return values

    def smoothed(self, values: np.ndarray, radius: float) -> np.ndarray:
        modes = self.mesh.forward(values)
        modes *= self.mesh.gaussian(radius)
        return self.mesh.backward(modes)


@dataclass(frozen=True)
class Flow:
    """A displacement at every node of a grid."""

    grid: Grid
    components: list[np.ndarray]

    def at(self, positions: np.ndarray) -> np.ndarray:
        """Collective."""
        return self.grid.read(self.components, positions)

    def smoothed(self, radius: float) -> "Flow":
        """Collective."""
        return Flow(self.grid, [self.grid.smoothed(component, radius) for component in self.components])


def _potential(mesh: Mesh, contrast: np.ndarray) -> np.ndarray:
    modes = mesh.forward(contrast)
    modes *= mesh.inverse_k_squared()
    return modes


def linear_flow(grid: Grid, contrast: np.ndarray) -> Flow:
    """Collective. The Zel'dovich displacement, whose divergence is minus the contrast."""
    potential = _potential(grid.mesh, contrast)
    return Flow(grid, [grid.mesh.backward(potential * grid.mesh.derivative(axis)) for axis in range(3)])


def _compression(grid: Grid, contrast: np.ndarray, los: np.ndarray | None) -> np.ndarray:
    """How much the linear flow of a contrast converges along the line of sight."""
    mesh = grid.mesh
    potential, k, position = _potential(mesh, contrast), mesh.wavenumbers(), grid.coordinates()

    def curvature(first: int, second: int) -> np.ndarray:
        return k[first] ** 2 if first == second else -(mesh.derivative(first) * mesh.derivative(second)).real

    pairs = [(first, second, 2 - (first == second)) for first, second in combinations_with_replacement(range(3), 2)]
    if los is not None:
        potential *= sum(count * float(los[i] * los[j]) * curvature(i, j) for i, j, count in pairs)
        return mesh.backward(potential)
    total = mesh.zeros()
    for i, j, count in pairs:
        term = mesh.backward(potential * curvature(i, j))
        term *= count * position[i] * position[j]
        total += term
    squared = grid.squared_distance()
    return np.divide(total, squared, out=total, where=squared > 0)


def real_space_contrast(grid: Grid, observed: np.ndarray, tracers: Tracers, iterations: int) -> np.ndarray:
    """Collective. Solves delta + beta compression(delta) = observed, which is the galaxies' contrast over b."""
    largest_beta = float((tracers.growth_rate.values / tracers.bias.values).max())
    if largest_beta == 0:
        return observed
    beta = grid.evaluated(tracers.growth_rate) / grid.evaluated(tracers.bias)
    step = 1.0 if largest_beta <= LARGEST_PLAIN_BETA else 2 / (2 + largest_beta)
    contrast = observed
    for iteration in range(iterations):
        improved = _compression(grid, contrast, tracers.los)
        improved *= -beta if iteration else -beta / (1 + beta)  # the first is exact for a wave along the sight line
        improved += observed
        if iteration and step < 1:
            improved += (1 - step) * (contrast - improved)
        contrast = improved
    return contrast
