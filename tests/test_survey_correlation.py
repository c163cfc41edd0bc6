"""A survey's correlation function, its window, and the Gaussian covariance, against counts and random fields."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from gaussian_surveys import MaskedFields, true_multipoles
from mpi4py import MPI
from numpy.polynomial.legendre import Legendre
from scipy.spatial import cKDTree
from support import my_share

from mak_mpi.bao.distances.covariance import gaussian_covariance
from mak_mpi.bao.distances.measurement import CORRELATION, POWER, Measurement
from mak_mpi.bao.distances.template import built_in_template
from mak_mpi.bao.distances.transforms import KNOTS, response_matrix
from mak_mpi.mesh.fft import DEFAULT_BACKEND
from mak_mpi.mesh.grid import Grid
from mak_mpi.mesh.mesh import Mesh
from mak_mpi.mesh.spectra import PowerSpectrum
from mak_mpi.survey.spectra.clustering import Clustering, Geometry, clustering_of_points
from mak_mpi.survey.spectra.coupling import Coupling
from mak_mpi.survey.spectra.fkp import FkpField
from mak_mpi.survey.spectra.modes import Modes
from mak_mpi.survey.spectra.points import PointSet, SurveyPoints
from mak_mpi.survey.spectra.window import SurveyWindow, measure_window

ALONE = MPI.COMM_SELF
CENTRE = np.array([300.0, -400.0, 500.0])
K_EDGES = np.arange(0.02, 0.201, 0.02)
S_EDGES = np.arange(30.0, 121, 15)
FIELDS = 120


@pytest.fixture(autouse=True)
def coarse_windows(monkeypatch):
    monkeypatch.setattr("mak_mpi.survey.spectra.window.MOST_VOXELS", 4e5)
    monkeypatch.setattr("mak_mpi.survey.spectra.window.MOST_NEAR_VOXELS", 4e5)


def in_ball(count, radius, rng):
    directions = rng.normal(size=(count, 3))
    return CENTRE + directions * (radius * rng.random(count) ** (1 / 3) / np.linalg.norm(directions, axis=1))[:, None]


def test_the_window_of_a_ball_is_its_overlap_with_itself(comm):
    radius = 120.0
    points = my_share(in_ball(200_000, radius, np.random.default_rng(0)), comm)
    window = measure_window(PointSet.of(points, np.full(len(points), 3.0), comm), comm, DEFAULT_BACKEND)
    found = window.multipoles * 4 / 3 * np.pi * radius**3
    share = np.minimum(window.s / (2 * radius), 1)
    np.testing.assert_allclose(found[0], 1 - 1.5 * share + 0.5 * share**3, atol=0.02)
    assert np.abs(found[1, window.s < 100]).max() < 0.03


def counted_multipoles(positions, weights, edges):
    """Of all pairs, about the line of sight to their middle."""
    first, second = cKDTree(positions).query_pairs(edges[-1], output_type="ndarray").T
    gaps = positions[first] - positions[second]
    sights = positions[first] + positions[second]
    s = np.linalg.norm(gaps, axis=1)
    mu = np.einsum("ij,ij->i", gaps, sights) / s / np.linalg.norm(sights, axis=1)
    products = weights[first] * weights[second]
    return [np.histogram(s, edges, weights=(2 * n + 1) * products * Legendre.basis(n)(mu))[0] for n in (0, 2)]


def test_the_correlation_function_is_that_of_counted_pairs(comm):
    """Clumps that are long along z. The shifted randoms have a gradient, so that mistaking them would show."""
    rng = np.random.default_rng(1)
    galaxies = np.repeat(in_ball(40, 70, rng), 30, axis=0) + rng.normal(size=(1200, 3)) * [8, 8, 20]
    randoms = in_ball(2400, 110, rng)
    shifted = randoms + 0.002 * (randoms[:, :1] - CENTRE[0]) ** 2 * np.array([1, 0, 0])
    weights = rng.uniform(0.5, 1.5, len(galaxies))
    sets = [(galaxies, weights), (randoms, np.ones(len(randoms))), (shifted, np.ones(len(randoms)))]
    points = SurveyPoints(*(PointSet.of(*(my_share(rows, comm) for rows in each), comm) for each in sets))
    edges = np.arange(30.0, 91, 15)
    clustering = clustering_of_points(points, 4.0, comm, DEFAULT_BACKEND, reach=edges[-1])
    found = clustering.correlation_function(edges)

    alpha = weights.sum() / len(randoms)
    excess = counted_multipoles(np.vstack([galaxies, shifted]), np.r_[weights, np.full(len(shifted), -alpha)], edges)
    of_randoms = alpha**2 * counted_multipoles(randoms, np.ones(len(randoms)), edges)[0]
    assert np.abs(excess[1] / of_randoms).max() > 0.2
    np.testing.assert_allclose([found.xi, found.quadrupole], excess / of_randoms, atol=0.02, rtol=0.03)


@cache
def masked_fields():
    fields = MaskedFields(40, 12.0, blur=10.0)
    return fields, [fields.modes(seed) for seed in range(FIELDS)]


def measurements(statistic):
    """Those of all fields, and the model's prediction for one."""
    fields, all_modes = masked_fields()
    if statistic == POWER:
        spectra = [modes.binned(K_EDGES) for modes in all_modes]
        values = np.array([[each.power, each.quadrupole] for each in spectra])
        return Measurement(POWER, spectra[0].k, values[0], fields.clustering.window), values
    functions = [replace(fields.clustering, modes=modes).correlation_function(S_EDGES) for modes in all_modes]
    values = np.array([[each.xi, each.quadrupole] for each in functions])
    return Measurement(CORRELATION, functions[0].r, values[0], nyquist=all_modes[0].nyquist), values


@pytest.mark.parametrize("statistic", [POWER, CORRELATION])
def test_the_mean_and_the_covariance_of_masked_gaussian_fields_are_predicted(statistic):
    fields, all_modes = masked_fields()
    measurement, values = measurements(statistic)
    errors = values.std(axis=0, ddof=1)

    def misfit(of):
        predicted = np.tensordot(response_matrix(of), true_multipoles(KNOTS))
        return np.abs(values.mean(axis=0) - predicted) / errors * FIELDS**0.5

    assert misfit(measurement).max() < 3.5
    if statistic == POWER:
        assert misfit(replace(measurement, window=None)).max() > 5

    spectra = [modes.binned(np.arange(0, 0.26, 0.01)) for modes in all_modes]
    means = [np.mean([getattr(each, name) for each in spectra], axis=0) for name in ("power", "quadrupole")]
    mean = replace(spectra[0], power=means[0], quadrupole=means[1])
    coupling = Coupling.of_shapes(fields.grid.mesh, fields.window**2, fields.window**2)
    matrix = gaussian_covariance(measurement, mean, coupling, built_in_template(), fields.clustering.window).matrix
    deviations = (values - values.mean(axis=0)).reshape(FIELDS, -1)
    assert np.mean(errors.ravel() / np.sqrt(np.diag(matrix))) == pytest.approx(1, abs=0.1)
    assert np.mean(deviations * np.linalg.solve(matrix, deviations.T).T) == pytest.approx(1, abs=0.2)


def test_a_box_has_the_covariance_of_its_modes():
    k = np.arange(0.055, 0.2, 0.01)
    volume = 1e9
    modes = volume * ((k + 0.005) ** 3 - (k - 0.005) ** 3) / (6 * np.pi**2)
    power = built_in_template().smooth(k)
    spectrum = PowerSpectrum(k, modes, power, 0 * k, 0 * k, shotnoise=2000.0)
    measurement = Measurement(POWER, k, np.array([power, 0 * k]))
    matrix = gaussian_covariance(measurement, spectrum, Coupling.periodic(volume), built_in_template()).matrix
    expected = np.diag(np.outer([1, 5], 2 * (power + 2000) ** 2 / modes).ravel())
    np.testing.assert_allclose(matrix, expected, rtol=0.02, atol=1e-6 * np.diag(expected).min())


def test_an_isotropic_spectrum_has_no_quadrupole_in_an_oblong_box():
    """One point has the same power in every mode."""
    grid = Grid(Mesh((24, 36, 40), (240, 360, 400), ALONE), np.array([3000.0, 900, -200]))
    point = grid.mesh.zeros()
    point[12, 18, 20] = 1
    modes = Modes.of(FkpField(grid, grid.mesh.forward(point) * grid.mesh.size, 0.0), 1.0)
    geometry = Geometry.of(SurveyWindow(np.zeros(1), np.ones((1, 1))), grid, point, point)
    edges = np.arange(0.02, 0.3, 0.01)
    assert np.abs(modes.binned(edges).quadrupole).max() > 0.3
    corrected = Clustering(modes, geometry, 1.0).power_spectrum(edges)
    np.testing.assert_allclose([corrected.power, corrected.quadrupole + 1], 1, atol=1e-3)
