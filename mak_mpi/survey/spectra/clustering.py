"""All that a fit needs of one sample: its modes and its geometry. From them follows its correlation function.

That is the counts of pairs over the window, at each separation and angle. It equals (DD - 2 DS + SS) / RR, where D are
the galaxies, S the randoms that are subtracted, and R the unshifted ones (Landy & Szalay 1993).
"""

from dataclasses import dataclass, replace

import numpy as np

from mak_mpi.checks import require_number
from mak_mpi.errors import InputError
from mak_mpi.mesh.field import Field, mesh_of
from mak_mpi.mesh.grid import Grid
from mak_mpi.mesh.spectra import CorrelationFunction, PowerSpectrum
from mak_mpi.parallel.collective import Comm, reduce_number
from mak_mpi.parallel.report import log
from mak_mpi.survey.geometry import Bounds, SurveyBox, box_with_margin, fast_even_length
from mak_mpi.survey.recon.linear_field import LEAST_WINDOW
from mak_mpi.survey.spectra.box import power_grid, require_power_memory
from mak_mpi.survey.spectra.coupling import Coupling, shapes_of
from mak_mpi.survey.spectra.fkp import ORDERS, FkpField, field_and_normalisation
from mak_mpi.survey.spectra.modes import Modes
from mak_mpi.survey.spectra.normalisation import normalisation_of
from mak_mpi.survey.spectra.points import PointSet, SurveyPoints
from mak_mpi.survey.spectra.window import (
    COSINES,
    REACH,
    SurveyWindow,
    legendre_at,
    measure_window,
    multipole_of,
    window_of_mesh,
)

USUAL_REACH = 200.0  # Mpc/h, of the correlation function
ROOM_FOR_SHIFTS = 40.0  # Mpc/h
BIN_WIDTHS = (4.0, 5.0, 6.0, 8.0, 10.0)  # Mpc/h, of which the default is the narrowest that a mesh affords
CELLS_PER_BIN = 1.2  # narrower bins would hardly be independent of each other
MOST_VOXELS = 6e7  # by default
FINEST_CELL = 2.0  # Mpc/h, by default
LEAST_PAIRS = 0.02  # the window, as a share of its value at 0, under which an angle counts as having no pairs


def bin_width_for(cell: float) -> float:
    """The default for the correlation function."""
    least = CELLS_PER_BIN * cell * (1 - 1e-6)
    return next((width for width in BIN_WIDTHS if width >= least), float(np.ceil(least)))


def separation_edges(cell: float, rmax: float = USUAL_REACH, dr: float | None = None) -> np.ndarray:
    if dr is None:
        dr = bin_width_for(cell)
    require_number("the bin width", dr, least=0.5)
    require_number("the largest separation", rmax, least=dr, most=REACH)
    return dr * np.arange(int(rmax / dr + 1e-6) + 1)


def _cell_for(voxels: float, randoms: Bounds, reach: float) -> float:
    return float(np.cbrt(np.prod(np.ptp(randoms, axis=0) + reach + ROOM_FOR_SHIFTS) / voxels))


def _default_cell(randoms: Bounds, reach: float) -> float:
    """The largest that gives the narrowest affordable bins, which is all that a fit needs."""
    return min(bin_width_for(_cell_for(MOST_VOXELS, randoms, reach)), BIN_WIDTHS[-1]) / CELLS_PER_BIN


def finest_cell(randoms: Bounds, reach: float = USUAL_REACH) -> float:
    """A small survey can afford a finer one, which brings its correlation function nearer to counted pairs."""
    return min(max(_cell_for(MOST_VOXELS / 2, randoms, reach), FINEST_CELL), _default_cell(randoms, reach))


def clustering_box(randoms: Bounds, cellsize: float | None, reach: float = USUAL_REACH) -> SurveyBox:
    """It follows the unshifted randoms, so that it is the same before and after a reconstruction."""
    return box_with_margin(
        randoms, reach + ROOM_FOR_SHIFTS, _default_cell(randoms, reach) if cellsize is None else cellsize
    )


@dataclass(frozen=True)
class Geometry:
    """Its `window` is for a normalisation that is the square of the total weight.

    Its `distance` and its `sight` are means under the squared density of weight, which is how each place counts in a
    spectrum. The second is that of the squares of the three components of the line of sight.
    """

    window: SurveyWindow
    coupling: Coupling
    distance: float
    sight: np.ndarray

    @classmethod
    def of(cls, window: SurveyWindow, grid: Grid, signal: np.ndarray, noise: np.ndarray) -> "Geometry":
        """Collective. From the shapes of coupling.py."""
        comm = grid.mesh.comm
        total = reduce_number(comm, signal.sum(dtype=np.float64))

        def mean(values: np.ndarray) -> float:
            return reduce_number(comm, np.sum(signal * values, dtype=np.float64)) / total

        squared_distance = np.maximum(grid.squared_distance(), 1e-6)  # a node may lie on the observer
        sight = np.array([mean(coordinate**2 / squared_distance) for coordinate in grid.coordinates()])
        return cls(window, Coupling.of_shapes(grid.mesh, signal, noise), mean(np.sqrt(squared_distance)), sight)


def geometry_of(randoms: PointSet, box: SurveyBox, comm: Comm, fft: str) -> Geometry:
    """Collective. `box` is that of the modes."""
    log(comm, "measuring the survey's window")
    return Geometry.of(measure_window(randoms, comm, fft), *shapes_of(randoms, box, comm, fft))


@dataclass(frozen=True)
class Clustering:
    """The same on every rank.

    Attributes
    ----------
    volume
        The square of the total weight, over the normalisation.
    dust_spacing
        That of a linear field. Beyond the Nyquist frequency of the dust's lattice, the field's noise rises with a kink.
    """

    modes: Modes
    geometry: Geometry
    volume: float
    dust_spacing: float = 0.0

    @property
    def window(self) -> SurveyWindow:
        """In the normalisation of the modes."""
        return self.geometry.window.scaled(self.volume)

    def for_fitting(self) -> "Clustering":
        """Without the modes beyond that kink, which smooth terms could not follow."""
        return replace(self, modes=replace(self.modes, cell=np.maximum(self.modes.cell, self.dust_spacing)))

    def power_spectrum(self, edges: np.ndarray) -> PowerSpectrum:
        """The modes of a bin do not point evenly in all directions, which mixes its multipoles. This undoes that."""
        spectrum = self.modes.binned(edges)
        leak = self.modes.mean_legendre(edges, self.geometry.sight)
        quadrupole = spectrum.quadrupole - 5 * leak * (spectrum.power + spectrum.shotnoise)
        return replace(spectrum, power=spectrum.power - leak * quadrupole, quadrupole=quadrupole)

    def correlation_function(self, edges: np.ndarray) -> CorrelationFunction:
        """Its `r` are the bins' centres. It ends where the survey has too few pairs at some angle."""
        centres = (edges[1:] + edges[:-1]) / 2
        window = self.window.by_angle(centres)
        has_pairs = (window.min(axis=1) > LEAST_PAIRS * self.window.multipoles[0, 0]) & (centres < self.window.s[-1])
        count = int(np.cumprod(has_pairs).sum())
        if not count:
            raise InputError("the survey is too thin to have pairs at every angle. Measure its power spectrum instead.")
        counts = self.modes.pair_counts(edges[:count], edges[1 : count + 1])
        by_angle = counts.T @ np.array([legendre_at(order, COSINES) for order in ORDERS]) / window[:count]
        return CorrelationFunction(centres[:count], *(multipole_of(by_angle, order) for order in ORDERS))


def _total_weight(points: PointSet, comm: Comm) -> float:
    return reduce_number(comm, sum(batch.weights.sum() for batch in points.batches()))


def measure_clustering(points: SurveyPoints, box: SurveyBox, geometry: Geometry, comm: Comm, fft: str) -> Clustering:
    """Collective."""
    log(comm, f"measuring the modes on a mesh of {box.nmesh}, with voxels of {box.cell.max():.3g} Mpc/h")
    field, normalisation = field_and_normalisation(points, power_grid(box, comm, fft, "f4"))
    return Clustering(
        Modes.of(field, normalisation), geometry, _total_weight(points.galaxies, comm) ** 2 / normalisation
    )


def clustering_of_points(
    points: SurveyPoints,
    cellsize: float | None,
    comm: Comm,
    fft: str,
    reach: float = USUAL_REACH,
    like: Clustering | None = None,
) -> Clustering:
    """Collective. If it is `like` another with the same unshifted randoms, it shares that one's geometry."""
    box = clustering_box(points.randoms.bounds, cellsize, reach)
    if not box.holds(points.bounds):
        raise box.too_small(points.bounds, "Check that the galaxies and all randoms belong together")
    require_power_memory(box, comm, fft, "f4")
    is_alike = like is not None and np.array_equal(like.modes.boxsize, box.size)
    geometry = like.geometry if like and is_alike else geometry_of(points.randoms, box, comm, fft)
    return measure_clustering(points, box, geometry, comm, fft)


def window_of_points(points: SurveyPoints, comm: Comm, fft: str) -> SurveyWindow:
    """Collective. In the normalisation of their spectrum."""
    volume = _total_weight(points.galaxies, comm) ** 2 / normalisation_of(points.galaxies, points.randoms, comm)
    return measure_window(points.randoms, comm, fft).scaled(volume)


def clustering_of_field(
    linear: Field, window: Field, offset: np.ndarray, dust_spacing: float, reach: float = USUAL_REACH
) -> Clustering:
    """Collective. For a linear field times its window, on a mesh whose first node is at `offset`.

    It is copied node by node into a box with wider margins, so it gets none of the noise of a catalogue.
    """
    source = mesh_of(linear)
    comm = source.comm
    is_used = window.values > LEAST_WINDOW
    positions = offset + (np.argwhere(is_used) + source.start) * source.cell
    nodes = PointSet.of(positions, window.values[is_used].astype(np.float64), comm)

    low, high = nodes.bounds
    shape = tuple(map(fast_even_length, (high - low + max(reach, USUAL_REACH)) / source.cell))
    size = shape * source.cell
    grid = power_grid(SurveyBox(shape, size, low + size / 2), comm, source.fft, "f4")

    def copied(values: np.ndarray) -> np.ndarray:
        padded = grid.mesh.zeros()
        Grid(grid.mesh, grid.offset, "ngp").paint(positions, values[is_used].astype(np.float64), padded)
        return padded

    voxel = source.cell.prod()
    squared_window = copied(window.values**2)
    normalisation = voxel * reduce_number(comm, squared_window.sum(dtype=np.float64))
    total_weight = voxel * reduce_number(comm, window.values[is_used].sum(dtype=np.float64))
    geometry = Geometry.of(window_of_mesh(nodes, grid, copied(window.values)), grid, squared_window, squared_window)
    field = FkpField(grid, grid.mesh.forward(copied(linear.values)) * float(size.prod()), squared_weight=0.0)
    return Clustering(Modes.of(field, normalisation), geometry, total_weight**2 / normalisation, dust_spacing)
