"""The linear field as a catalogue: the randoms, each with the field's value at its place.

With W for the column WEIGHT and delta for DELTA, the points of weight W (1 + delta) stand for galaxies, and the same
points of weight W for their randoms. The difference, W delta, samples the linear field times its window.

The randoms end at sharp edges and holes, where the window fades over a few Mpc/h. So each is scattered by as much, and
the catalogue then has the very window of the mesh.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from mak_mpi.io.tables.fits import NamedColumns
from mak_mpi.mesh.field import Field, mesh_of
from mak_mpi.mesh.grid import Grid
from mak_mpi.parallel.collective import Comm, offset_and_total, reduce_number
from mak_mpi.points import seeded
from mak_mpi.survey.catalogs.drawn import NewSkyCatalog, NumberedBatch
from mak_mpi.survey.catalogs.file import SkyRows
from mak_mpi.survey.catalogs.sets import CatalogSet
from mak_mpi.survey.recon.linear_field import LEAST_WINDOW, WINDOW_SMOOTHING

WEIGHT = "WEIGHT"
DELTA = "DELTA"
DATA_WEIGHT = "WEIGHT_DATA"
BYTES_PER_ROW = 48
RANDOMS_PER_GALAXY = 50  # further files of randoms are left out
READING_WINDOW = "pcs"
NORMALISATION = 1.0  # the integral of the squared density of WEIGHT, in (h/Mpc)^3
SCATTER_SEED = 0
LEAST_DENSITY = 0.02  # of what is typical under such a window, so that no lone random gets a huge weight


def sampling_randoms(randoms: CatalogSet, galaxy_count: int) -> CatalogSet:
    """The first files, as many as hold RANDOMS_PER_GALAXY. Files of different regions are all needed."""
    counts = np.cumsum([summary.kept for summary in randoms.summaries])
    low, high = randoms.bounds
    cover_alike = all(
        np.allclose(each.bounds, (low, high), atol=0.02 * np.max(high - low)) for each in randoms.summaries
    )
    needed = int(np.searchsorted(counts, RANDOMS_PER_GALAXY * galaxy_count)) + 1 if cover_alike else len(counts)
    return replace(randoms, catalogs=randoms.catalogs[:needed], summaries=randoms.summaries[:needed])


def _blur(grid: Grid, dust_spacing: float) -> np.ndarray:
    """Along each axis, the rms width of the painting and the smoothing that made the window."""
    return np.sqrt(grid.mesh.cell**2 / 6 + (WINDOW_SMOOTHING * dust_spacing) ** 2)


def _sampled_density(grid: Grid, batches: Iterator[SkyRows], dust_spacing: float) -> np.ndarray:
    """Collective. The weight per volume that the randoms are expected to have once they are scattered."""
    painted = grid.mesh.zeros()
    for batch in batches:
        grid.paint(batch.positions, batch.weights, painted)
    return grid.smoothed(painted, WINDOW_SMOOTHING * dust_spacing) / grid.mesh.cell.prod()


def _batches_of_all(randoms: Sequence[CatalogSet], comm: Comm) -> Callable[[], Iterator[SkyRows]]:
    """Collective. Each tracer's randoms get a mean weight of 1, so that none outweighs the others by its unit alone."""
    scales = [1.0]
    if len(randoms) > 1:
        totals = [reduce_number(comm, sum(batch.weights.sum() for batch in each.batches())) for each in randoms]
        scales = [catalogs.kept / total for catalogs, total in zip(randoms, totals, strict=True)]

    def batches() -> Iterator[SkyRows]:
        for catalogs, scale in zip(randoms, scales, strict=True):
            for batch in catalogs.batches():
                yield replace(batch, weights=scale * batch.weights)

    return batches


def write_linear_catalog(
    catalog: NewSkyCatalog,
    randoms: Sequence[CatalogSet],
    linear: Field,
    window: Field,
    offset: np.ndarray,
    dust_spacing: float,
) -> None:
    """Collective. The randoms are those of each tracer, and `offset` is the place of the meshes' first node."""
    mesh = mesh_of(linear)
    comm = mesh.comm
    batches = _batches_of_all(randoms, comm)
    density = _sampled_density(Grid(mesh, offset), batches(), dust_spacing)
    squared_window = reduce_number(comm, np.vdot(window.values, window.values))
    typical_density = reduce_number(comm, np.vdot(window.values, density)) / squared_window
    window_scale = np.sqrt(NORMALISATION / (squared_window * mesh.cell.prod()))
    meshes = [mesh.sharpened(values, READING_WINDOW) for values in (linear.values, window.values, density)]
    grid = Grid(mesh, offset, READING_WINDOW)
    blur = _blur(grid, dust_spacing)

    def columns(positions: np.ndarray, weights: np.ndarray, contrast: np.ndarray) -> NamedColumns:
        return catalog.columns(positions, {WEIGHT: weights, DELTA: contrast, DATA_WEIGHT: weights * (1 + contrast)})

    def sampled(batch: SkyRows, rows: np.ndarray) -> NamedColumns:
        scatter = np.column_stack([seeded.normal(SCATTER_SEED, f"linear catalog {axis}", rows) for axis in "xyz"])
        positions = batch.positions + blur * scatter
        linear_there, window_there, density_there = grid.read(meshes, positions).T
        window_there[window_there < LEAST_WINDOW] = 0
        contrast = np.divide(linear_there, window_there, out=np.zeros(len(rows)), where=window_there > 0)
        least_density = LEAST_DENSITY * typical_density * np.maximum(window_there, LEAST_WINDOW)
        factors = window_scale * window_there / np.maximum(density_there, least_density)
        return columns(positions, batch.weights * factors, contrast)

    def numbered_batches() -> Iterator[NumberedBatch]:
        rows_before = 0
        for batch in batches():
            on_lower_ranks, rows_of_round = offset_and_total(len(batch.rows), comm)
            first_row = rows_before + on_lower_ranks
            yield first_row, sampled(batch, first_row + np.arange(len(batch.rows)))
            rows_before += rows_of_round

    no_rows = np.empty(0)
    row_count = sum(catalogs.kept for catalogs in randoms)
    catalog.write(numbered_batches(), columns(np.empty((0, 3)), no_rows, no_rows), row_count, comm)
