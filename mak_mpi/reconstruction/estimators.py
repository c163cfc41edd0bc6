"""From the cells to a density contrast on a mesh."""

import numpy as np

from mak_mpi.mesh.grid import Field, Mesh
from mak_mpi.mesh.painting import interlaced_modes
from mak_mpi.mesh.tides import second_invariant
from mak_mpi.parallel.collective import reduce_array
from mak_mpi.parallel.report import warn
from mak_mpi.reconstruction.settings import Settings
from mak_mpi.transport.diagram import Diagram

# Small enough that the second order is lost in the tolerance, and large enough that rounding is too.
INFINITESIMAL_GROWTH = 1e-4
TIDAL_SMOOTHING = 3.0  # Mpc/h, or half the mean spacing if that is more
# The weight of the cells' shapes is this over the mean spacing. docs/estimators.md says where it comes from.
SHAPE_LENGTH = 30.0  # Mpc/h


def _moved_cells(diagram: Diagram, mesh: Mesh, growth: np.ndarray) -> np.ndarray:
    """Each cell carries its own volume as mass, so the tolerance adds no noise and growth 0 is exactly uniform."""
    density = mesh.zeros()
    for voxels, amounts in diagram.overlaps(mesh.shape, growth):
        mesh.add_at(density, voxels, amounts)
    density -= 1
    return density


def _warn_of_resonance(diagram: Diagram, mesh: Mesh, centroids: np.ndarray) -> None:
    waves = reduce_array(mesh.comm, np.array([np.exp(2j * np.pi * along).sum() for along in (centroids / mesh.cell).T]))
    count = mesh.comm.allreduce(diagram.owned)
    if np.abs(waves).max() > 0.05 * count + 4 * np.sqrt(count):
        warn(
            mesh.comm,
            f"the cells line up with this mesh of {mesh.shape}, which biases the power on all scales. "
            "Use an --nmesh that is not a multiple of the initial lattice, such as 1.5 times it.",
        )


def _painted_centroids(mesh: Mesh, positions: np.ndarray, volumes: np.ndarray) -> np.ndarray:
    modes = interlaced_modes(mesh, positions, volumes, "tsc")
    modes *= (mesh.k_squared() > 0) * mesh.size / mesh.comm.allreduce(volumes.sum()) / mesh.window("tsc")
    return modes


def estimate_density(diagram: Diagram, mesh: Mesh, settings: Settings) -> Field:
    """Collective. In redshift space, the diagram's box is the mesh's divided by sqrt(1 + f) along the line of sight."""
    growth, per_axis, stretch = settings.growth, 1 / settings.distortion, np.sqrt(settings.distortion)
    spacing = (mesh.boxsize.prod() / mesh.comm.allreduce(diagram.owned)) ** (1 / 3)
    centroids = (diagram.graph.site_array()[: diagram.owned, :3] + diagram.centroid) * stretch
    _warn_of_resonance(diagram, mesh, centroids)
    if settings.estimator == "hybrid":
        # Unlike the cells, their centroids are not uniform at growth 0: what is left traces the cells' shapes.
        shapes = _painted_centroids(mesh, centroids, diagram.volume)
        centroids -= diagram.centroid * (INFINITESIMAL_GROWTH / stretch)
        theta = (_painted_centroids(mesh, centroids, diagram.volume) - shapes) / INFINITESIMAL_GROWTH
        modes = theta + SHAPE_LENGTH / spacing * shapes
    elif settings.estimator == "zeldovich":
        return Field(mesh, _moved_cells(diagram, mesh, growth * per_axis), "ngp", growth)
    else:
        divergence = _moved_cells(diagram, mesh, INFINITESIMAL_GROWTH * per_axis) / INFINITESIMAL_GROWTH
        if settings.estimator == "linear":
            return Field(mesh, divergence * growth, "ngp", growth)
        modes = theta = mesh.forward(divergence) / mesh.window("ngp")
    second_order = 3 / 7 * second_invariant(mesh, theta * mesh.gaussian(max(TIDAL_SMOOTHING, spacing / 2)))
    modes -= mesh.forward(second_order) * (mesh.k_squared() > 0)
    return Field(mesh, mesh.backward(modes * growth), "none", growth)
