"""The quadratic invariant that drives second-order Lagrangian perturbation theory."""

from itertools import combinations

import numpy as np

from mak_mpi.mesh.mesh import Mesh


def second_invariant(mesh: Mesh, modes: np.ndarray) -> np.ndarray:
    """Collective. (delta^2 - K_ij K_ij) / 2 in real space, where K_ij = k_i k_j delta / k^2.

    As delta is the trace of K, this is also the sum over i < j of K_ii K_jj - K_ij^2. The mean of delta is left out.
    """
    potential = modes * mesh.inverse_k_squared()
    k = mesh.wavenumbers()
    invariant = mesh.backward(modes * (mesh.k_squared() > 0)) ** 2 / 2
    for axis in range(3):
        invariant -= mesh.backward(potential * k[axis] ** 2) ** 2 / 2
    # Each mixed term stands for both K_ij and K_ji.
    for first, second in combinations(range(3), 2):
        invariant -= mesh.backward(potential * (mesh.derivative(first) * mesh.derivative(second))) ** 2
    return invariant
