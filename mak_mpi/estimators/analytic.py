"""The estimators that are formulas: from the cells to a density contrast on a mesh.

The transport takes every place q of a cell to the cell's point x, so the displacement is Psi(q) = x - q. In redshift
space, its component along the line of sight is divided by 1 + f. With

    theta = -div Psi,    D = the growth factor at the output's redshift over that at the input's,

the estimators are

    zeldovich    the density contrast of the cells once each q has moved to q + D Psi(q) (Zel'dovich 1970)
    linear       D theta
    2lpt         D (theta - theta_2)
    hybrid       D (theta - theta_2 + S SHAPE_LENGTH / spacing)

Here theta_2 = 3/14 (theta^2 - K_ij K_ij), with K_ij = k_i k_j theta / k^2, is the part of theta that second-order
Lagrangian perturbation theory adds to the linear field (Bouchet et al. 1995). S is the density contrast of the cells'
centroids, and the spacing is the points' mean one. The hybrid takes its theta from the centroids too.

Each function here is collective.
"""

import numpy as np

from mak_mpi.mesh.field import Field
from mak_mpi.mesh.mesh import Mesh
from mak_mpi.mesh.painting import interlaced_modes
from mak_mpi.mesh.tides import second_invariant
from mak_mpi.transport.diagram import Diagram

CELL_WINDOW = "tsc"  # what the deposit kernel integrates over the cells
CENTROID_WINDOW = "tsc"
# Small enough that the second order is lost in the tolerance, and large enough that rounding is too.
INFINITESIMAL_GROWTH = 1e-4
SECOND_ORDER_GROWTH = 3 / 7  # the second-order growth factor over minus the square of the first-order one
TIDAL_SMOOTHING = 3.0  # Mpc/h, or half the mean spacing if that is more
SHAPE_LENGTH = 30.0  # Mpc/h; fitted to simulations, for the highest correlation with the linear field


def _moved_cells(diagram: Diagram, mesh: Mesh, growth_by_axis: np.ndarray) -> np.ndarray:
    """The density contrast once the cells have gone this share of the way to their points.

    Each cell carries its own volume as mass, so the tolerance adds no noise and a growth of 0 is exactly uniform.
    """
    density = mesh.zeros()
    for nodes, amounts in diagram.overlaps(mesh.shape, growth_by_axis):
        mesh.add_at(density, nodes, amounts)
    density -= 1
    return density


def _centroid_modes(mesh: Mesh, centroids: np.ndarray, volumes: np.ndarray) -> np.ndarray:
    """The modes of the density contrast of points that hold their cells' volumes, with the window undone."""
    modes = interlaced_modes(mesh, centroids, volumes, CENTROID_WINDOW)
    total_volume = mesh.comm.allreduce(volumes.sum())
    modes *= (mesh.k_squared() > 0) * mesh.size / total_volume / mesh.window(CENTROID_WINDOW)
    return modes


def _theta(diagram: Diagram, mesh: Mesh, distortion: np.ndarray) -> np.ndarray:
    """Theta with the cells' window. A tiny move by epsilon Psi makes the density contrast epsilon theta."""
    theta = _moved_cells(diagram, mesh, INFINITESIMAL_GROWTH / distortion)
    theta /= INFINITESIMAL_GROWTH
    return theta


def _second_order(mesh: Mesh, theta_modes: np.ndarray, spacing: float) -> np.ndarray:
    """The modes of theta_2. Theta is smoothed first, since perturbation theory fails on small scales."""
    radius = max(TIDAL_SMOOTHING, spacing / 2)
    smoothed = theta_modes * mesh.gaussian(radius)
    return SECOND_ORDER_GROWTH * mesh.forward(second_invariant(mesh, smoothed)) * (mesh.k_squared() > 0)


def _zeldovich(diagram: Diagram, mesh: Mesh, growth: float, distortion: np.ndarray) -> Field:
    """The density contrast of q + D Psi(q)."""
    density = _moved_cells(diagram, mesh, growth / distortion)
    return Field(mesh, density, CELL_WINDOW, growth)


def _linear(diagram: Diagram, mesh: Mesh, growth: float, distortion: np.ndarray) -> Field:
    """D theta."""
    density = _theta(diagram, mesh, distortion)
    density *= growth
    return Field(mesh, density, CELL_WINDOW, growth)


def _second_order_lagrangian(diagram: Diagram, mesh: Mesh, growth: float, distortion: np.ndarray) -> Field:
    """D (theta - theta_2)."""
    modes = mesh.forward(_theta(diagram, mesh, distortion)) / mesh.window(CELL_WINDOW)
    modes -= _second_order(mesh, modes, diagram.spacing)
    return Field(mesh, mesh.backward(modes * growth), "none", growth)


def _hybrid(diagram: Diagram, mesh: Mesh, growth: float, distortion: np.ndarray) -> Field:
    """D (theta - theta_2 + S SHAPE_LENGTH / spacing)."""
    stretch = np.sqrt(distortion)  # from the diagram's box to the mesh's
    centroids = (diagram.positions + diagram.centroid) * stretch

    # Unlike the cells, their centroids are not uniform at growth 0: what is left traces the cells' shapes.
    shapes = _centroid_modes(mesh, centroids, diagram.volume)

    # The diagram's centroids are relative to their sites, so the displacement in real space is -centroid / stretch.
    centroids -= diagram.centroid * (INFINITESIMAL_GROWTH / stretch)
    modes = (_centroid_modes(mesh, centroids, diagram.volume) - shapes) / INFINITESIMAL_GROWTH

    modes -= _second_order(mesh, modes, diagram.spacing)
    modes += SHAPE_LENGTH / diagram.spacing * shapes
    return Field(mesh, mesh.backward(modes * growth), "none", growth)


ANALYTIC_ESTIMATORS = {"zeldovich": _zeldovich, "linear": _linear, "2lpt": _second_order_lagrangian, "hybrid": _hybrid}


def estimate_density(estimator: str, diagram: Diagram, mesh: Mesh, growth: float, distortion: np.ndarray) -> Field:
    """Collective. The field of one of ANALYTIC_ESTIMATORS, for the growth D.

    `distortion` is what redshift space multiplies displacements by, along each axis. The diagram's box is the mesh's
    divided by the square root of that.
    """
    return ANALYTIC_ESTIMATORS[estimator](diagram, mesh, growth, distortion)
