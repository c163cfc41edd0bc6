"""The compiled passes over a survey's points, each against the same sums in NumPy."""

import numpy as np
import pytest
from mpi4py import MPI
from support import gather_rows, my_share

from mak_mpi.io.outputs.checkpoint import row_hashes
from mak_mpi.mesh import grid as grids
from mak_mpi.mesh.flow import Flow
from mak_mpi.mesh.grid import Grid
from mak_mpi.mesh.mesh import Mesh
from mak_mpi.survey.geometry import bounds_of
from mak_mpi.survey.recon.painting import Painting
from mak_mpi.survey.recon.tracers import TracerModel
from mak_mpi.survey.selection.census import Census
from mak_mpi.survey.selection.pixels import SECTORS, pixels_and_shells, sector_of_pixel

RNG = np.random.default_rng(0)
OFFSET = np.array([-30.0, 5.0, 100.0])
POSITIONS = OFFSET + RNG.uniform(-0.2, 1.2, (2500, 3)) * [52, 50, 18]  # some beyond every face
WEIGHTS = RNG.random(2500) * (RNG.random(2500) < 0.9)


def grid_on(comm, window="cic", dtype="f8"):
    return Grid(Mesh((26, 25, 9), (52, 50, 18), comm, dtype=dtype), OFFSET, window)


def shares_along(axis, length, order):
    """The share of each node in each point: the B-spline, as a sum of truncated powers."""
    from scipy.special import comb, factorial

    apart = ((POSITIONS[:, axis, None] - OFFSET[axis]) / 2 - np.arange(length) + length / 2) % length - length / 2
    from_end = order / 2 - np.abs(apart)
    powers = [(-1) ** j * comb(order, j) * (from_end > j) * (from_end - j) ** (order - 1) for j in range(order)]
    return sum(powers) / factorial(order - 1)


@pytest.mark.parametrize(
    ("window", "order", "dtype"), [("ngp", 1, "f8"), ("cic", 2, "f4"), ("tsc", 3, "f8"), ("pcs", 4, "f4")]
)
def test_many_batches_are_painted_and_their_vectors_read(window, order, dtype, comm, monkeypatch):
    monkeypatch.setattr(grids, "BATCH_ROWS", 600)
    grid = grid_on(comm, window, dtype)
    block = grid.mesh.block
    x, y, z = [shares_along(axis, length, order) for axis, length in enumerate(grid.mesh.shape)]
    across = (y[:, :, None] * z[:, None, :]).reshape(len(POSITIONS), -1)
    tolerance = 1e-12 if dtype == "f8" else 1e-5

    painted = grid.mesh.zeros()
    grid.paint(my_share(POSITIONS, comm), my_share(WEIGHTS, comm), painted)
    expected = ((x.T * WEIGHTS) @ across).reshape(grid.mesh.shape)
    np.testing.assert_allclose(painted, expected[block], atol=tolerance)

    components = np.random.default_rng(1).normal(size=(3, *grid.mesh.shape))
    read = Flow(grid, [component[block] for component in components]).at(my_share(POSITIONS, comm))
    expected = [np.sum(x @ component.reshape(len(component), -1) * across, axis=1) for component in components]
    np.testing.assert_allclose(gather_rows(read, comm), np.transpose(expected), atol=tolerance)


def test_a_paintings_totals_and_its_digest_are_those_that_releases_had(comm):
    given = WEIGHTS + 1
    painting = Painting(grid_on(comm))
    painting.add(*(my_share(rows, comm) for rows in (POSITIONS, WEIGHTS, given)))
    columns = [column.astype(np.float32).astype(np.float64) for column in (*POSITIONS.T, given)]
    assert painting.digest == int(row_hashes(np.zeros(len(given), np.uint64), columns).sum())
    distance = np.linalg.norm(POSITIONS[WEIGHTS > 0], axis=1)
    assert (painting.nearest, painting.farthest) == pytest.approx((distance.min(), distance.max()))
    assert painting.count == len(distance)
    bounds = bounds_of([my_share(POSITIONS[:1], comm), my_share(POSITIONS[1:], comm)], comm)
    np.testing.assert_array_equal(bounds, [POSITIONS.min(axis=0), POSITIONS.max(axis=0)])


def test_a_painting_is_smoothed_afresh_after_each_change():
    painting = Painting(grid_on(MPI.COMM_SELF))
    for _ in range(2):
        painting.add(POSITIONS, WEIGHTS)
        assert painting.smoothed(3).sum() == pytest.approx(painting.weight)
    rest = painting.without_nodes(painting.values > 1)
    assert rest.smoothed(3).sum() == pytest.approx(rest.weight)
    assert rest.weight < painting.weight


def test_points_get_the_bins_of_the_exact_functions_even_next_to_an_edge():
    rng = np.random.default_rng(2)
    count = 100_000
    nudges = rng.choice([-1, 1], (2, count)) * 10 ** rng.uniform(-8, 0, (2, count)) / 2
    column = rng.integers(0, 512, count) + nudges[0]
    shell = rng.integers(1, 8000, count) + nudges[1]
    row = rng.uniform(0, 256, count)
    longitude = column * 2 * np.pi / 512
    up = row / 128 - 1
    across = np.sqrt(1 - up**2)
    directions = np.column_stack([across * np.cos(longitude), across * np.sin(longitude), up])
    pixels, shells = pixels_and_shells(directions * 10 ** (shell[:, None] / 1000 - 2))
    np.testing.assert_array_equal(pixels, np.floor(row) * 512 + np.floor(column) % 512)
    np.testing.assert_array_equal(shells, np.floor(shell))


@pytest.mark.parametrize(
    ("position", "row", "column", "shell"),
    [
        ((0, 0, 0), 128, 0, 0),
        ((0, 0, 1000), 255, 0, 5000),
        ((0, 0, -1e9), 0, 0, 7999),
        ((100, 0, 0), 128, 0, 4000),
        ((-100, 0, 0), 128, 256, 4000),
        ((0, -10, 0), 128, 384, 3000),
        ((np.nan, 1, 1), 0, 0, 0),
    ],
)
def test_the_bins_of_special_points(position, row, column, shell):
    pixels, shells = pixels_and_shells(np.array([position]))
    assert (*divmod(pixels[0], 512), shells[0]) == (row, column, shell)


def test_a_census_holds_each_moment_in_each_bin():
    census = Census()
    census.add(POSITIONS, WEIGHTS)
    pixels, shells = pixels_and_shells(POSITIONS)
    np.testing.assert_allclose(census.radial, np.bincount(shells, WEIGHTS, 8000))
    for moment, values in enumerate((WEIGHTS > 0, WEIGHTS, WEIGHTS**2)):
        np.testing.assert_allclose(census.sky_map(moment).ravel(), np.bincount(pixels, values, 256 * 512))
        joint = np.bincount(shells // 5 * SECTORS + sector_of_pixel()[pixels], values, 1600 * SECTORS)
        np.testing.assert_allclose(census.joint[moment].ravel(), joint)
    assert census.halves[0, 0].sum() / census.count == pytest.approx(0.5, abs=0.04)


@pytest.mark.parametrize(("los", "expected"), [(None, [[0, 0, 0], [1.32, 1.76, 0]]), (np.eye(3)[2], [[0, 0, 3]] * 2)])
def test_the_distortion_lies_along_the_line_of_sight_and_a_radial_one_spares_the_observer(los, expected):
    tracers = TracerModel.tabulated(0.5, 2, los, (0, 10))
    distortion = tracers.distortion(np.array([[0.0, 0, 0], [3, 4, 0]]), np.array([[2.0, 4, 6]] * 2))
    np.testing.assert_allclose(distortion, expected)
