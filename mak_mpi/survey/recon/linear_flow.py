"""The third stage: the linear flow, by the iterative FFT of Burden, Percival & Howlett (2015).

In linear theory, the displacement Psi of a real-space contrast delta has div Psi = -delta. With n the line of sight
and beta = f / b, redshift space adds the flow's compression along n to what is observed:

    observed = delta + beta C(delta),    C(delta) = n_i n_j FFT^-1 [k_i k_j delta(k) / k^2].

For a radial n no single transform inverts this, so delta = observed - beta C(delta) is iterated, in steps of length s:

    delta <- (1 - s) delta + s (observed - beta C(delta)).
"""

from collections.abc import Iterator
from itertools import combinations_with_replacement

import numpy as np

from mak_mpi._kernels import scaling
from mak_mpi.mesh.flow import linear_flow, potential_modes
from mak_mpi.mesh.grid import Grid
from mak_mpi.mesh.mesh import Mesh
from mak_mpi.mesh.transform import AxisFactors, Term
from mak_mpi.parallel.report import log
from mak_mpi.survey.recon.contrast import Contrast
from mak_mpi.survey.recon.shifts import LinearShifts

# Each plain iteration multiplies the error by up to beta. Above this, shorter steps converge faster, and always.
LARGEST_PLAIN_BETA = 0.75


def _axis_pairs() -> Iterator[tuple[int, int, int]]:
    """The axes i <= j, and how often that pair occurs in a sum over all i and j."""
    for i, j in combinations_with_replacement(range(3), 2):
        yield i, j, 1 if i == j else 2


def _k_product(mesh: Mesh, i: int, j: int) -> np.ndarray:
    """k_i k_j. A mixed product is 0 at the Nyquist frequency, whose sign is undefined."""
    if i == j:
        return mesh.wavenumbers()[i] ** 2
    return -(mesh.derivative(i) * mesh.derivative(j)).real


def _parallel_compression(mesh: Mesh, contrast: np.ndarray, los: np.ndarray) -> np.ndarray:
    """C for a fixed line of sight, where the sum over axes can be taken before the transform."""
    potential = potential_modes(mesh, contrast)
    potential *= sum(count * float(los[i] * los[j]) * _k_product(mesh, i, j) for i, j, count in _axis_pairs())
    return mesh.backward(potential, overwrite=True)


def _radial_terms(grid: Grid) -> list[Term]:
    """x_i x_j k_i k_j for the six pairs of axes. A mixed pair counts twice, so each of its axes brings a root of 2."""
    once = []
    twice = []
    for axis in range(3):
        position = grid.whole_coordinates(axis)
        once.append(AxisFactors(grid.mesh.whole_derivative(axis), np.sqrt(2) * position))
        twice.append(AxisFactors(grid.mesh.whole_wavenumbers(axis) ** 2, position**2))
    x, y, z = once
    xx, yy, zz = twice
    return [Term(x=xx), Term(y=yy), Term(z=zz), Term(x=x, y=y), Term(x=x, z=z), Term(y=y, z=z)]


def _radial_compression(grid: Grid, contrast: np.ndarray) -> np.ndarray:
    """C for n = x / |x|."""
    total = grid.mesh.backward(potential_modes(grid.mesh, contrast), _radial_terms(grid), overwrite=True)
    scaling.divide_by_squared_length(total, *(along_axis.ravel() for along_axis in grid.coordinates()))
    return total


def _real_space_contrast(observed: Contrast, iterations: int) -> np.ndarray:
    grid = observed.grid
    tracers = observed.tracers
    largest_beta = float((tracers.growth_rate.values / tracers.bias.values).max())
    if largest_beta == 0:
        return observed.values
    beta = tracers.growth_rate.on(grid) / tracers.bias.on(grid)
    # C's eigenvalues lie between 0 and 1, for which this is the best step of a Richardson iteration.
    step = 1.0 if largest_beta <= LARGEST_PLAIN_BETA else 2 / (2 + largest_beta)
    contrast = observed.values
    for iteration in range(iterations):
        if tracers.los is None:
            improved = _radial_compression(grid, contrast)
        else:
            improved = _parallel_compression(grid.mesh, contrast, tracers.los)
        if iteration == 0:
            improved *= -beta / (1 + beta)  # exact at once for a wave along the line of sight
        else:
            improved *= -beta
        improved += observed.values
        if iteration > 0 and step < 1:
            improved += (1 - step) * (contrast - improved)
        contrast = improved
    return contrast


def solve_linear_flow(observed: Contrast, iterations: int) -> LinearShifts:
    """Collective. Take the redshift-space distortion out of the contrast, and find the flow of what is left."""
    grid = observed.grid
    log(grid.mesh.comm, f"taking the distortion out, on a mesh of {grid.mesh.shape}")
    contrast = _real_space_contrast(observed, iterations)
    return LinearShifts(linear_flow(grid, contrast), observed.tracers)
