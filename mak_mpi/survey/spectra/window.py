"""The multipoles of a survey's window, which are its randoms' counts of pairs (Wilson et al. 2017).

With W for the expected density of weight and A for the spectrum's normalisation, the window is

    Q(s) = integral of W(x) W(x + s) / A = sum of Q_l(s) L_l(mu),

where mu is the cosine between s and the line of sight. It is near 1 at s = 0. The galaxies' counts of pairs are
expected to be Q times the correlation function, and the measured spectrum is the transform of that product.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import legendre

from mak_mpi.mesh.grid import Grid
from mak_mpi.parallel.collective import Comm, reduce_number
from mak_mpi.survey.geometry import box_with_margin
from mak_mpi.survey.spectra.box import power_grid
from mak_mpi.survey.spectra.fkp import ORDERS, FkpField, InterlacedPainting
from mak_mpi.survey.spectra.modes import Modes
from mak_mpi.survey.spectra.points import PointSet

REACH = 600.0  # Mpc/h; the correlation function is negligible further out
MOST_VOXELS = 8e6
FINEST_CELL = 4.0  # Mpc/h
# Nearby, the monopole has a finer mesh, since the window's sharpest features carry power to the highest k.
NEAR_REACH = 100.0  # Mpc/h
MOST_NEAR_VOXELS = 3e7
FINEST_NEAR_CELL = 2.0  # Mpc/h
EDGES = np.concatenate([np.arange(0, 20.0), np.arange(20, REACH, 5)])  # Mpc/h
BLURRED_CELLS = 3  # within which the mesh has rounded the window's cusp at s = 0
COSINES, COSINE_WEIGHTS = legendre.leggauss(24)


def legendre_at(order: int, mu: np.ndarray) -> np.ndarray:
    return legendre.Legendre.basis(order)(mu)


def multipole_of(values: np.ndarray, order: int) -> np.ndarray:
    """Of a function whose last axis runs over COSINES."""
    return values @ ((order + 0.5) * COSINE_WEIGHTS * legendre_at(order, COSINES))


@dataclass(frozen=True)
class SurveyWindow:
    """`multipoles` has a row for each of the orders 0, 2, 4 and so on, and a column for each separation `s`."""

    s: np.ndarray
    multipoles: np.ndarray

    def scaled(self, factor: float) -> "SurveyWindow":
        return replace(self, multipoles=factor * self.multipoles)

    def by_angle(self, s: np.ndarray) -> np.ndarray:
        """Q at these separations and at COSINES. Beyond the table's ends it stays as it is there."""
        terms = (
            np.outer(np.interp(s, self.s, row), legendre_at(2 * number, COSINES))
            for number, row in enumerate(self.multipoles)
        )
        return sum(terms, np.zeros((len(s), len(COSINES))))


def _with_cusp(window: SurveyWindow, cell: float) -> SurveyWindow:
    """Near s = 0 a window with sharp edges is linear in s, and has no direction at 0 itself."""
    s = window.s
    sharp = min(BLURRED_CELLS * cell, s[-1] / 2)
    at_sharp, further = (
        np.array([np.interp(each, s, row) for row in window.multipoles]) for each in (sharp, 2 * sharp)
    )
    slopes = at_sharp / sharp
    slopes[0] = (further[0] - at_sharp[0]) / sharp
    line = at_sharp[:, None] + slopes[:, None] * (s - sharp)
    return SurveyWindow(s, np.where(s < sharp, line, window.multipoles))


def _counted(modes: Modes, reach: float, is_tapered: bool = True) -> SurveyWindow:
    edges = EDGES[: np.searchsorted(EDGES, reach - BLURRED_CELLS * modes.cell.max())]
    return SurveyWindow((edges[1:] + edges[:-1]) / 2, modes.pair_counts(edges[:-1], edges[1:], is_tapered))


def _of_points(
    points: PointSet, reach: float, cell: float, orders: Sequence[int], has_noise: bool, comm: Comm, fft: str
) -> SurveyWindow:
    painting = InterlacedPainting.empty(power_grid(box_with_margin(points.bounds, reach, cell), comm, fft, "f4"))
    for batch in points.batches():
        painting.add(*batch)
    if not has_noise:
        painting.squared_weight = 0.0
    modes = Modes.of(FkpField.of_signed(painting), painting.weight**2, painting.weight, orders)
    return _with_cusp(_counted(modes, reach), cell)


def _far_window(points: PointSet, finest_cell: float, has_noise: bool, comm: Comm, fft: str) -> SurveyWindow:
    extent = np.ptp(points.bounds, axis=0)
    reach = min(REACH, float(np.linalg.norm(extent)) + NEAR_REACH)
    cell = max(finest_cell, np.cbrt(np.prod(extent + reach) / MOST_VOXELS))
    return _of_points(points, reach, cell, ORDERS, has_noise, comm, fft)


def _joined(near: SurveyWindow, far: SurveyWindow) -> SurveyWindow:
    """The near one's monopole gives way to the far one's over the second half of its reach."""
    near_share = np.interp(far.s, (near.s[-1] / 2, near.s[-1]), (1, 0))
    multipoles = far.multipoles.copy()
    multipoles[0] += near_share * (np.interp(far.s, near.s, near.multipoles[0]) - multipoles[0])
    return SurveyWindow(far.s, multipoles)


def measure_window(randoms: PointSet, comm: Comm, fft: str) -> SurveyWindow:
    """Collective. For a normalisation that is the square of their total weight."""
    cell = np.cbrt(np.prod(np.ptp(randoms.bounds, axis=0) + NEAR_REACH) / MOST_NEAR_VOXELS)
    far = _far_window(randoms, FINEST_CELL, True, comm, fft)
    if 2 * BLURRED_CELLS * cell > NEAR_REACH - BLURRED_CELLS * cell:  # so large a survey leaves it no reach
        return far
    return _joined(_of_points(randoms, NEAR_REACH, max(cell, FINEST_NEAR_CELL), (0,), True, comm, fft), far)


def window_of_mesh(nodes: PointSet, grid: Grid, values: np.ndarray) -> SurveyWindow:
    """Collective. The same for a smooth window, given both as weighted nodes and on a mesh with wide margins."""
    mesh = grid.mesh
    total_weight = reduce_number(mesh.comm, values.sum(dtype=np.float64))
    field = FkpField(grid, mesh.forward(values) * mesh.size, squared_weight=0.0)
    near = _counted(Modes.of(field, total_weight**2, total_weight, (0,)), 1.5 * NEAR_REACH, is_tapered=False)
    return _joined(near, _far_window(nodes, max(FINEST_CELL, mesh.cell.max()), False, mesh.comm, mesh.fft))
