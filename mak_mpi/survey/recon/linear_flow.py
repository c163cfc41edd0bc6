"""The linear flow of a survey's smoothed density, by the iterative FFT of Burden, Percival & Howlett (2015)."""

from itertools import combinations_with_replacement

import numpy as np

from mak_mpi.mesh.flow import potential_modes
from mak_mpi.mesh.grid import Grid
from mak_mpi.survey.recon.tracers import Tracers

# Each plain iteration multiplies the error by up to beta. Above this, shorter steps converge faster, and always.
LARGEST_PLAIN_BETA = 0.75


def _compression(grid: Grid, contrast: np.ndarray, los: np.ndarray | None) -> np.ndarray:
    """How much the linear flow of a contrast converges along the line of sight."""
    mesh = grid.mesh
    potential, k, position = potential_modes(mesh, contrast), mesh.wavenumbers(), grid.coordinates()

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
    beta = tracers.growth_rate.on(grid) / tracers.bias.on(grid)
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
