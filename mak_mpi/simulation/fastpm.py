"""Particle-mesh steps whose kick and drift factors make linear growth exact (Feng et al. 2016, FastPM)."""

from itertools import pairwise

import numpy as np

from mak_mpi.cosmology.growth import Background
from mak_mpi.mesh.mesh import Mesh
from mak_mpi.mesh.painting import Stencil
from mak_mpi.parallel.report import log


def _kick(mesh: Mesh, green: np.ndarray, positions: np.ndarray, momenta: np.ndarray, factor: float) -> None:
    """Add `factor` times the force, in units where the force is the Zel'dovich displacement."""
    # Half a cell keeps the initial lattice off the nodes, where the window has a kink.
    stencil = Stencil(mesh, positions, "cic", shift=0.5)
    potential = mesh.forward(stencil.paint())
    potential *= green
    for axis, (k, cell) in enumerate(zip(mesh.wavenumbers(), mesh.cell.tolist(), strict=True)):
        difference = 1j * (8 * np.sin(k * cell) - np.sin(2 * k * cell)) / (6 * cell)  # four-point, so it does not ring
        momenta[:, axis] += factor * stencil.read(mesh.backward(potential * difference))


def evolve(mesh: Mesh, positions: np.ndarray, momenta: np.ndarray, background: Background, times: np.ndarray) -> None:
    """Collective. Advance both arrays, in place, through the scale factors `times`."""

    def momentum_growth(a: float) -> float:
        return a**2 * background.hubble(a) * background.growth_rate(a) * background.growth(a)

    green = mesh.inverse_k_squared() * (mesh.size / mesh.comm.allreduce(len(positions)))
    kick_times = [times[0], *np.sqrt(times[1:] * times[:-1]), times[-1]]
    for step, (before, after) in enumerate(pairwise(kick_times)):
        growth = background.growth(times[step])
        _kick(mesh, green, positions, momenta, (momentum_growth(after) - momentum_growth(before)) / growth)
        if step + 1 < len(times):
            positions += momenta * ((background.growth(times[step + 1]) - growth) / momentum_growth(after))
            log(mesh.comm, f"simulation step {step + 1}: a = {times[step + 1]:.3f}", (step + 1) / (len(times) - 1))
