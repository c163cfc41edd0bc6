"""The linear field as a catalogue: the randoms, each with the field's value at its place.

With W for the column WEIGHT and delta for DELTA, the points of weight W (1 + delta) stand for galaxies, and the same
points of weight W for their randoms. The difference, W delta, samples the linear field times its window.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from mak_mpi.io.tables.fits import NamedColumns
from mak_mpi.mesh.field import Field, mesh_of
from mak_mpi.mesh.grid import Grid
from mak_mpi.parallel.collective import Comm, offset_and_total, reduce_number
from mak_mpi.survey.catalogs.drawn import NewSkyCatalog, NumberedBatch
from mak_mpi.survey.catalogs.file import SkyRows
from mak_mpi.survey.catalogs.sets import CatalogSet

WEIGHT = "WEIGHT"
DELTA = "DELTA"
DATA_WEIGHT = "WEIGHT_DATA"
BYTES_PER_ROW = 48
RANDOMS_PER_GALAXY = 50  # further files of randoms are left out
READING_WINDOW = "pcs"
WEIGHT_SMOOTHING = 30.0  # Mpc/h, so that the weights do not follow the randoms' own noise
LEAST_WINDOW = 0.01  # a random that lies under less counts for nothing


def sampling_randoms(randoms: CatalogSet, galaxy_count: int) -> CatalogSet:
    """The first files, as many as hold RANDOMS_PER_GALAXY. Files of different regions are all needed."""
    counts = np.cumsum([summary.kept for summary in randoms.summaries])
    low, high = randoms.bounds
    cover_alike = all(
        np.allclose(each.bounds, (low, high), atol=0.02 * np.max(high - low)) for each in randoms.summaries
    )
    needed = int(np.searchsorted(counts, RANDOMS_PER_GALAXY * galaxy_count)) + 1 if cover_alike else len(counts)
    return replace(randoms, catalogs=randoms.catalogs[:needed], summaries=randoms.summaries[:needed])


def _weight_factors(grid: Grid, batches: Iterator[SkyRows], window: np.ndarray) -> np.ndarray:
    """Collective. At each node, what turns the randoms' weights into ones whose density is the window.

    The randoms end at a sharp edge, where the window fades. So the weights are made to fade as the window does, by its
    ratio to the plateau nearby.
    """
    painted = grid.mesh.zeros()
    for batch in batches:
        grid.paint(batch.positions, batch.weights, painted)

    def ratio_nearby(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
        floor = 1e-6 * reduce_number(grid.mesh.comm, denominator.sum()) / grid.mesh.size
        above, below = (np.maximum(grid.smoothed(each, WEIGHT_SMOOTHING), floor) for each in (numerator, denominator))
        return above / below

    plateau = ratio_nearby(window**3, window**2)
    return ratio_nearby(window, painted) * float(grid.mesh.cell.prod()) * window / plateau


def contrast_reader(linear: Field, window: Field, offset: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Collective, as is the function that it gives. That reads the field without its window, at any positions."""
    mesh = mesh_of(linear)
    grid = Grid(mesh, offset, READING_WINDOW)
    # Reading a mesh smooths it, which is undone beforehand.
    sharpened = [mesh.backward(mesh.forward(each.values) / mesh.window(READING_WINDOW)) for each in (linear, window)]

    def read(positions: np.ndarray) -> np.ndarray:
        weighted, weight = grid.read(sharpened, positions).T
        return np.divide(weighted, weight, out=np.zeros(len(positions)), where=weight > LEAST_WINDOW)

    return read


def write_linear_catalog(
    catalog: NewSkyCatalog, randoms: Sequence[CatalogSet], linear: Field, window: Field, offset: np.ndarray, comm: Comm
) -> None:
    """Collective. The randoms are those of each tracer, and `offset` is the place of the meshes' first node."""
    # Every tracer's randoms get a mean weight of 1, so that none outweighs the others by its unit alone.
    scales = [1.0]
    if len(randoms) > 1:
        totals = [reduce_number(comm, sum(batch.weights.sum() for batch in each.batches())) for each in randoms]
        scales = [catalogs.kept / total for catalogs, total in zip(randoms, totals, strict=True)]

    def batches() -> Iterator[SkyRows]:
        for catalogs, scale in zip(randoms, scales, strict=True):
            for batch in catalogs.batches():
                yield replace(batch, weights=scale * batch.weights)

    grid = Grid(mesh_of(linear), offset)
    factors = _weight_factors(grid, batches(), window.values)
    contrast_at = contrast_reader(linear, window, offset)

    def columns(positions: np.ndarray, weights: np.ndarray, contrast: np.ndarray) -> NamedColumns:
        return catalog.columns(positions, {WEIGHT: weights, DELTA: contrast, DATA_WEIGHT: weights * (1 + contrast)})

    def numbered_batches() -> Iterator[NumberedBatch]:
        rows_before = 0
        for batch in batches():
            weights = batch.weights * np.maximum(grid.read([factors], batch.positions)[:, 0], 0)
            on_lower_ranks, rows_of_round = offset_and_total(len(weights), comm)
            yield rows_before + on_lower_ranks, columns(batch.positions, weights, contrast_at(batch.positions))
            rows_before += rows_of_round

    no_rows = np.empty(0)
    rows = sum(catalogs.kept for catalogs in randoms)
    catalog.write(numbered_batches(), columns(np.empty((0, 3)), no_rows, no_rows), rows, comm)
