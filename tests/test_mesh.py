"""FFTs, painting and spectra, against NumPy and analytic fields."""

import math
from importlib.util import find_spec

import numpy as np
import pytest
from support import gather_rows, my_share
from truth import field_from, whole

from mak_mpi import InputError, correlation_function, paint, power_spectrum
from mak_mpi.mesh import staged_fft
from mak_mpi.mesh.field import Field
from mak_mpi.mesh.mesh import Mesh
from mak_mpi.mesh.painting import Stencil
from mak_mpi.mesh.transform import AxisFactors, Term

no_pfft = pytest.mark.skipif(find_spec("pfft") is None, reason="pfft-python is not installed")
backends = pytest.mark.parametrize("fft", ["mpi4py-fft", pytest.param("pfft", marks=no_pfft)])


@backends
@pytest.mark.parametrize("shape", [(32, 32, 8), (9, 7, 11), (2, 2, 2), (2, 2, 3), (2, 3, 8)])
@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_transforms_match_numpy(fft, shape, dtype, comm):
    values = np.random.default_rng(0).normal(size=shape)
    mesh = Mesh(shape, 1, comm, fft, dtype)
    modes = mesh.forward(values[mesh.block].astype(dtype))
    tolerance = 100 * np.finfo(dtype).eps
    np.testing.assert_allclose(modes, (np.fft.rfftn(values) / values.size)[mesh.fourier_block], atol=tolerance)
    np.testing.assert_allclose(whole(Field(mesh, mesh.backward(modes)), comm), values, atol=tolerance)


@backends
@pytest.mark.parametrize("shape", [(24, 26, 8), (9, 7, 11), (2, 3, 8)])
@pytest.mark.parametrize("piece_bytes", [1, 2000, 1 << 19])
def test_a_sum_of_terms_matches_numpy_however_the_block_is_cut(fft, shape, piece_bytes, comm, monkeypatch):
    monkeypatch.setattr(staged_fft, "PIECE_BYTES", piece_bytes)
    rng = np.random.default_rng(0)
    values = rng.normal(size=shape)
    mesh = Mesh(shape, 1, comm, fft)
    x, y, z = [AxisFactors(np.cos(mesh.whole_wavenumbers(axis) / 7), rng.normal(size=shape[axis])) for axis in range(3)]
    terms = [Term(x=x, z=z), Term(y=y), Term(x, y, z), Term(z=AxisFactors(2.0, -3.0)), Term()]
    whole_modes = np.fft.rfftn(values)
    expected = np.zeros(shape)
    for term in terms:
        on_modes = np.ix_(*(np.full(n, axis.on_modes) for n, axis in zip(whole_modes.shape, term, strict=True)))
        on_nodes = np.ix_(*(np.full(n, axis.on_nodes) for n, axis in zip(shape, term, strict=True)))
        expected += math.prod(on_nodes) * np.fft.irfftn(math.prod(on_modes) * whole_modes, shape, (0, 1, 2))
    modes = mesh.forward(values[mesh.block])
    np.testing.assert_allclose(mesh.backward(modes, terms), expected[mesh.block], atol=1e-12)
    np.testing.assert_allclose(modes, whole_modes[mesh.fourier_block] / values.size, atol=1e-14)
    np.testing.assert_allclose(mesh.backward(modes, terms, overwrite=True), expected[mesh.block], atol=1e-12)


@backends
@pytest.mark.parametrize(("window", "order"), [("ngp", 1), ("cic", 2), ("tsc", 3), ("pcs", 4)])
@pytest.mark.parametrize("shape", [(6, 5, 4), (2, 3, 2)])
def test_painting_and_reading_match_b_splines(fft, window, order, shape, comm):
    from scipy.interpolate import BSpline

    rng = np.random.default_rng(1)
    box = np.array([3.0, 2.0, 1.0])
    points = rng.uniform(-1, 2, (50, 3)) * box
    weights = rng.random(50)
    values = rng.normal(size=shape)
    spline = BSpline.basis_element(np.arange(order + 1) - order / 2, extrapolate=False)
    shares = []
    for axis, length in enumerate(shape):
        in_cells = points[:, axis] / box[axis] * length
        images_of_nodes = np.arange(-3 * length, 4 * length).reshape(7, length)
        shares.append(np.nansum(spline(in_cells[:, None, None] - images_of_nodes), axis=1))
    mesh = Mesh(shape, box, comm, fft)
    stencil = Stencil(mesh, my_share(points, comm), window)
    painted = whole(Field(mesh, stencil.paint(my_share(weights, comm))), comm)
    np.testing.assert_allclose(painted, np.einsum("p,pi,pj,pk->ijk", weights, *shares), atol=1e-12)
    read = gather_rows(stencil.read(np.array(values[mesh.block])), comm)
    np.testing.assert_allclose(read, np.einsum("ijk,pi,pj,pk->p", values, *shares), atol=1e-12)


def fixed_amplitude(shape, box, power):
    """A field whose every mode has exactly power(k, mu)."""
    axes = [2 * np.pi * np.fft.fftfreq(n, side / n) for n, side in zip(shape, box, strict=True)]
    kx, ky, kz = np.meshgrid(*axes, indexing="ij")
    k = np.sqrt(kx**2 + ky**2 + kz**2)
    noise = np.fft.fftn(np.random.default_rng(2).normal(size=shape))
    amplitude = np.sqrt(power(k, kz / np.maximum(k, 1e-30)) / np.prod(box)) * (k > 0)
    return np.fft.ifftn(noise / np.abs(noise) * amplitude).real * np.prod(shape)


@backends
@pytest.mark.parametrize(
    ("nmesh", "box"), [(16, (100, 100, 100)), (17, (100, 100, 100)), ((16, 21, 12), (100, 130, 75))]
)
def test_a_known_spectrum_of_particles_is_recovered(fft, nmesh, box, comm):
    values = fixed_amplitude((47, 61, 43), box, lambda k, mu: 20 * np.exp(-(k**2) / 2))
    points = np.indices(values.shape).reshape(3, -1).T * np.divide(box, values.shape) + 0.37
    masses = my_share(1 + values.ravel() / 10, comm)
    field = paint(my_share(points, comm), boxsize=box, nmesh=nmesh, masses=masses, fft=fft, mpicomm=comm)
    spectrum = power_spectrum(field, kmax=0.26, subtract_shotnoise=False)
    np.testing.assert_allclose(100 * spectrum.power, 20 * np.exp(-(spectrum.k**2) / 2), rtol=0.01)


def test_poisson_points_have_only_shot_noise(comm):
    rng = np.random.default_rng(3)
    points = rng.random((20000, 3)) * 10
    masses = rng.uniform(0.1, 2, 20000)
    spectrum = power_spectrum(paint(my_share(points, comm), boxsize=10, nmesh=32, masses=my_share(masses, comm)))
    assert spectrum.shotnoise == pytest.approx(1000 * (masses**2).sum() / masses.sum() ** 2)
    assert abs(np.average(spectrum.power, weights=spectrum.modes)) < 0.03 * spectrum.shotnoise
    assert spectrum.modes[0] == 18


def test_multipoles_of_a_kaiser_field(comm):
    field = field_from(fixed_amplitude((40,) * 3, (1, 1, 1), lambda k, mu: (1 + mu**2) ** 2), 1, comm)
    along = power_spectrum(field, kmin=40, dk=80, los="z")
    across = power_spectrum(field, kmin=40, dk=80, los="x")
    np.testing.assert_allclose([along.power, along.quadrupole], [[28 / 15], [40 / 21]], rtol=0.01)
    np.testing.assert_allclose([along.hexadecapole, across.quadrupole], [[8 / 35], [-20 / 21]], atol=0.03)


def test_cross_spectra_between_meshes_of_different_sizes(comm):
    def waves(n, second):
        x, y, z = 2 * np.pi * np.indices((n, n + 1, n + 2)) / np.reshape([n, n + 1, n + 2], (3, 1, 1, 1))
        return np.cos(2 * x - 2 * y + z) + second * np.sin(3 * z)

    coarse = field_from(waves(9, 0), 1, comm)
    fine = field_from(0.2 * waves(16, 1), 1, comm, growth=0.1)
    forward = power_spectrum(fine, coarse, kmin=17, kmax=20, dk=3)
    backward = power_spectrum(coarse, fine, kmin=17, kmax=20, dk=3)
    np.testing.assert_allclose([forward.correlation, backward.correlation], 0.5**0.5)
    np.testing.assert_allclose([forward.propagator, backward.propagator], [[2], [0.25]])


def test_correlation_function_matches_direct_sums(comm):
    values = np.random.default_rng(4).normal(size=(8, 8, 8))
    lags = [lag - 1 for lag in np.indices((3, 3, 3)).reshape(3, -1).T if 0.5 < np.linalg.norm(lag - 1) < 1.5]
    expected = np.mean([(values * np.roll(values, lag, (0, 1, 2))).mean() for lag in lags])
    assert correlation_function(field_from(values, 8, comm)).xi[0] == pytest.approx(expected)


def test_bad_bins_and_boxes_are_refused(comm):
    field = field_from(np.ones((4, 4, 4)), 1, comm)
    other = field_from(np.ones((4, 4, 4)), 2, comm)
    for options, message in (
        ({"kmax": 99}, "Nyquist"),
        ({"dk": 0}, "bin width"),
        ({"reference": other}, "boxes differ"),
    ):
        with pytest.raises(InputError, match=message):
            power_spectrum(field, **options)


def test_meshes_give_their_communicators_back():
    from mpi4py import MPI

    handles = set()  # MPI hands out a freed one again
    for _ in range(200):
        Mesh(4, 1, MPI.COMM_WORLD)
        probe = MPI.COMM_WORLD.Dup()
        handles.add(probe.py2f())
        probe.Free()
    assert len(handles) < 50
