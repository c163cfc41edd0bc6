"""The kernels that every row of a catalogue passes through, against NumPy, SciPy and zlib."""

import zlib

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from mak_mpi._kernels import crc, usable_builds
from mak_mpi.cosmology.distances import Distances
from mak_mpi.points.sky import to_cartesian, to_sky


@pytest.fixture(params=usable_builds())
def build(request, monkeypatch):
    monkeypatch.setenv("MAK_MPI_KERNEL", request.param)


def with_numpy(longitude, latitude, distance):
    """As the checkpoints of earlier releases had their positions."""
    around, up = np.radians(longitude), np.radians(latitude)
    across = distance * np.cos(up)
    return np.column_stack([across * np.cos(around), across * np.sin(around), distance * np.sin(up)])


def test_positions_are_numpy_s_to_a_few_units_in_the_last_place(build):
    rng = np.random.default_rng(0)
    special = np.r_[np.arange(-720, 721, 15), 1e-300, 90 + 1e-13, 5e4, 1e9, 1e300]
    longitude = np.r_[rng.uniform(-360, 720, 50_001), special]
    sky = longitude, np.r_[rng.uniform(-90, 90, 50_001), special % 90], rng.uniform(0, 5000, len(longitude))
    np.testing.assert_allclose(to_cartesian(*sky), with_numpy(*sky), rtol=2e-15, atol=0)
    assert np.isnan(to_cartesian(np.array([np.nan, np.inf]), np.zeros(2), 1.0)[:, :2]).all()


def test_positions_round_to_single_precision_as_numpy_s_do(build):
    """Each x is made to lie halfway between two numbers of single precision."""
    rng = np.random.default_rng(1)
    angles = rng.uniform(0, 80, (2, 2000))
    below = rng.uniform(100, 200, 2000).astype(np.float32)
    halfway = below.astype(float) + np.spacing(below).astype(float) / 2
    distance = halfway / with_numpy(*angles, 1.0)[:, 0]
    assert np.array_equal(to_cartesian(*angles, distance).astype("f4"), with_numpy(*angles, distance).astype("f4"))


def test_zeros_keep_their_signs(build):
    sky = np.array([[-0.0, 0.0, 30, 30], [10, 10, -0.0, 0.0], [1, 1, 1, 1]])
    assert np.array_equal(np.signbit(to_cartesian(*sky)), np.signbit(with_numpy(*sky)))


def test_angles_are_numpy_s(build):
    corners = np.array(list(np.ndindex(3, 3, 3))) - 1.0
    positions = np.r_[np.random.default_rng(2).normal(size=(50_000, 3)), corners, [[1, -1e-20, 0]]]
    x, y, z = positions.T
    longitude, latitude, distance = to_sky(positions)
    assert longitude.min() == 0 and longitude.max() < 360
    np.testing.assert_allclose((longitude - np.degrees(np.arctan2(y, x)) + 180) % 360, 180, rtol=0, atol=2e-13)
    np.testing.assert_allclose(latitude, np.degrees(np.arctan2(z, np.hypot(x, y))), rtol=2e-15, atol=0)
    np.testing.assert_allclose(distance, np.linalg.norm(positions, axis=1), rtol=1e-15)


@pytest.mark.parametrize("count", range(6))
def test_a_point_s_result_does_not_depend_on_its_batch(count, build):
    sky = np.random.default_rng(3).uniform(1, 80, (3, 9))
    positions = to_cartesian(*sky)
    assert np.array_equal(to_cartesian(*sky[:, 1 : 1 + count]), positions[1 : 1 + count])
    assert np.array_equal(to_sky(positions[1 : 1 + count]), np.array(to_sky(positions))[:, 1 : 1 + count])


@pytest.mark.parametrize("redshifts", [np.linspace(0, 2, 4), np.geomspace(1e-6, 1000, 3000)])
def test_distances_are_scipy_s_and_go_on_straight(redshifts):
    table = 3000 * np.log1p(redshifts)
    spline = CubicSpline(redshifts, table)
    distances = Distances(redshifts, table)
    within = np.r_[redshifts, np.geomspace(1e-6, 2, 5000), np.nextafter(redshifts[1:], 0)]
    np.testing.assert_allclose(distances.distance(within), spline(within), rtol=1e-15)
    ends = redshifts[[0, -1]]
    outward = np.array([-1, 1])
    np.testing.assert_allclose(distances.distance(ends + outward), spline(ends) + outward * spline(ends, 1))
    assert np.isnan(distances.redshift(np.nan)) and distances.redshift(np.ones((2, 0))).shape == (2, 0)


@pytest.mark.parametrize("length", [0, 1, 63, 64, 65, 128, 1000, 100_003])
def test_checksums_are_zlib_s(length):
    data = np.random.default_rng(length).bytes(length + 1)
    assert crc.crc32(memoryview(data)[1:]) == zlib.crc32(data[1:])
    assert crc.crc32(data, 0xDEADBEEF) == zlib.crc32(data, 0xDEADBEEF)
