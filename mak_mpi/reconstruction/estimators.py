"""From the cells to a density contrast on a mesh."""

import numpy as np

from mak_mpi.mesh.grid import Field, Mesh
from mak_mpi.mesh.tides import second_invariant
from mak_mpi.reconstruction.settings import Settings
from mak_mpi.transport.diagram import Diagram

# Small enough that the second order is lost in the tolerance, and large enough that rounding is too.
INFINITESIMAL_GROWTH = 1e-4
TIDAL_SMOOTHING = 3.0  # Mpc/h


def _moved_cells(diagram: Diagram, mesh: Mesh, growth: np.ndarray) -> np.ndarray:
    """Each cell carries its own volume as mass, so the tolerance adds no noise and growth 0 is exactly uniform."""
    density = mesh.zeros()
    for voxels, amounts in diagram.overlaps(mesh.shape, growth):
        mesh.add_at(density, voxels, amounts)
    density -= 1
    return density


def _second_order(mesh: Mesh, modes: np.ndarray) -> np.ndarray:
    """The part of minus the displacement's divergence that is quadratic in the linear field."""
    return mesh.forward(3 / 7 * second_invariant(mesh, modes * mesh.gaussian(TIDAL_SMOOTHING)))


def estimate_density(diagram: Diagram, mesh: Mesh, settings: Settings) -> Field:
    """Collective. In redshift space, the diagram's box is the mesh's divided by sqrt(1 + f) along the line of sight."""
    growth, per_axis = settings.growth, 1 / settings.distortion
    if settings.estimator == "zeldovich":
        return Field(mesh, _moved_cells(diagram, mesh, growth * per_axis), "ngp", growth)
    theta = _moved_cells(diagram, mesh, INFINITESIMAL_GROWTH * per_axis) / INFINITESIMAL_GROWTH
    if settings.estimator == "linear":
        return Field(mesh, theta * growth, "ngp", growth)
    modes = mesh.forward(theta) / mesh.window("ngp")
    modes -= _second_order(mesh, modes)
    return Field(mesh, mesh.backward(modes * growth), "none", growth)
