"""From the cells to a density contrast on a mesh."""

import numpy as np

from mak_mpi.box.settings import BoxSettings
from mak_mpi.mesh.field import Field
from mak_mpi.mesh.mesh import Mesh
from mak_mpi.mesh.painting import interlaced_modes
from mak_mpi.mesh.tides import second_invariant
from mak_mpi.transport.diagram import Diagram

CELL_WINDOW = "tsc"  # what cython/deposit.pyx integrates over the cells
# Small enough that the second order is lost in the tolerance, and large enough that rounding is too.
INFINITESIMAL_GROWTH = 1e-4
TIDAL_SMOOTHING = 3.0  # Mpc/h, or half the mean spacing if that is more
# The weight of the cells' shapes is this over the mean spacing. docs/estimators.md says where it comes from.
SHAPE_LENGTH = 30.0  # Mpc/h


def _moved_cells(diagram: Diagram, mesh: Mesh, growth: np.ndarray) -> np.ndarray:
    """Each cell carries its own volume as mass, so the tolerance adds no noise and growth 0 is exactly uniform."""
    density = mesh.zeros()
    for nodes, amounts in diagram.overlaps(mesh.shape, growth):
        mesh.add_at(density, nodes, amounts)
    density -= 1
    return density


def _painted_centroids(mesh: Mesh, positions: np.ndarray, volumes: np.ndarray) -> np.ndarray:
    modes = interlaced_modes(mesh, positions, volumes, "tsc")
    modes *= (mesh.k_squared() > 0) * mesh.size / mesh.comm.allreduce(volumes.sum()) / mesh.window("tsc")
    return modes


def _divergence(diagram: Diagram, mesh: Mesh, settings: BoxSettings) -> np.ndarray:
    """Theta, minus the divergence of the displacement, with the cells' window."""
    theta = _moved_cells(diagram, mesh, INFINITESIMAL_GROWTH / settings.space.distortion)
    theta /= INFINITESIMAL_GROWTH
    return theta


def _second_order(mesh: Mesh, theta: np.ndarray, spacing: float) -> np.ndarray:
    """The modes that second-order perturbation theory adds to theta's."""
    smoothed = theta * mesh.gaussian(max(TIDAL_SMOOTHING, spacing / 2))
    return 3 / 7 * mesh.forward(second_invariant(mesh, smoothed)) * (mesh.k_squared() > 0)


def _zeldovich(diagram: Diagram, mesh: Mesh, settings: BoxSettings) -> Field:
    density = _moved_cells(diagram, mesh, settings.growth / settings.space.distortion)
    return Field(mesh, density, CELL_WINDOW, settings.growth)


def _linear(diagram: Diagram, mesh: Mesh, settings: BoxSettings) -> Field:
    density = _divergence(diagram, mesh, settings)
    density *= settings.growth
    return Field(mesh, density, CELL_WINDOW, settings.growth)


def _second_order_lagrangian(diagram: Diagram, mesh: Mesh, settings: BoxSettings) -> Field:
    modes = mesh.forward(_divergence(diagram, mesh, settings)) / mesh.window(CELL_WINDOW)
    modes -= _second_order(mesh, modes, diagram.spacing)
    return Field(mesh, mesh.backward(modes * settings.growth), "none", settings.growth)


def _hybrid(diagram: Diagram, mesh: Mesh, settings: BoxSettings) -> Field:
    stretch = np.sqrt(settings.space.distortion)
    spacing = diagram.spacing
    centroids = (diagram.graph.site_array()[: diagram.owned, :3] + diagram.centroid) * stretch
    # Unlike the cells, their centroids are not uniform at growth 0: what is left traces the cells' shapes.
    shapes = _painted_centroids(mesh, centroids, diagram.volume)
    centroids -= diagram.centroid * (INFINITESIMAL_GROWTH / stretch)
    modes = (_painted_centroids(mesh, centroids, diagram.volume) - shapes) / INFINITESIMAL_GROWTH
    modes -= _second_order(mesh, modes, spacing)
    modes += SHAPE_LENGTH / spacing * shapes
    return Field(mesh, mesh.backward(modes * settings.growth), "none", settings.growth)


_ESTIMATORS = {"zeldovich": _zeldovich, "linear": _linear, "2lpt": _second_order_lagrangian, "hybrid": _hybrid}


def estimate_density(diagram: Diagram, mesh: Mesh, settings: BoxSettings) -> Field:
    """Collective. In redshift space, the diagram's box is the mesh's divided by sqrt(1 + f) along the line of sight."""
    return _ESTIMATORS[settings.mesh.estimator](diagram, mesh, settings)
