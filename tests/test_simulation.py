"""Growth, initial conditions and FastPM, against differential equations and linear theory."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy.integrate import solve_ivp
from scipy.special import hyp2f1
from support import gather_rows
from truth import field_from

from mak_mpi import InputError, LinearSpectrum, paint, power_spectrum, read_catalog, read_field, simulate
from mak_mpi.cosmology.growth import Background
from mak_mpi.mesh.mesh import Mesh
from mak_mpi.simulation.initial import perturbed_lattice


@pytest.mark.parametrize("omega_m", [0.1, 0.31, 1.0])
def test_growth_solves_its_equation(omega_m):
    def slopes(log_a, state):
        matter = omega_m / (omega_m + (1 - omega_m) * np.exp(3 * log_a))
        growth, slope = state
        return slope, (1.5 * matter - 2) * slope + 1.5 * matter * growth

    growth, slope = solve_ivp(slopes, (-9, 0), [1, 1], t_eval=np.log([0.1, 0.5, 1]), rtol=1e-10).y
    background = Background(omega_m)
    np.testing.assert_allclose([background.growth(a) for a in (0.1, 0.5, 1)], growth / growth[-1], rtol=1e-6)
    np.testing.assert_allclose([background.growth_rate(a) for a in (0.1, 0.5, 1)], slope / growth, rtol=1e-6)


def test_second_order_displacements_of_two_crossed_waves():
    x, y, _ = 2 * np.pi * np.indices((8, 8, 4)) / 8
    mesh = Mesh((8, 8, 4), 2 * np.pi, MPI.COMM_SELF)
    positions, _ = perturbed_lattice(mesh, mesh.forward(0.3 * np.cos(x) + 0.2 * np.cos(y)), Background(1.0), 1.0)
    expected = x - 0.3 * np.sin(x) - 3 / 7 * 0.06 / 2 * np.sin(x) * np.cos(y)
    np.testing.assert_allclose(positions[:, 0], expected.ravel(), atol=1e-12)


def test_large_scales_grow_linearly_and_have_the_asked_spectrum():
    snapshot = simulate(boxsize=3000, ngrid=48, seed=1, steps=5)
    grown = power_spectrum(paint(snapshot.positions, boxsize=3000, nmesh=64), snapshot.linear)
    np.testing.assert_allclose(grown.propagator[:3], 1, atol=0.01)
    ratio = grown.reference / snapshot.linear.growth**2 / LinearSpectrum.planck15()(grown.k)
    assert np.average(ratio, weights=grown.modes) == pytest.approx(1, abs=0.02)
    lattice = np.column_stack(np.unravel_index(snapshot.ids, (48,) * 3)) * 3000 / 48
    displacement = (snapshot.positions - lattice + 1500) % 3000 - 1500
    slope = np.vdot(snapshot.velocities, displacement) / np.vdot(displacement, displacement)
    assert slope == pytest.approx(100 * Background().growth_rate(1), rel=0.1)


def test_the_same_particles_on_any_number_of_ranks(comm, common_path):
    options = {"boxsize": (100, 100, 75), "ngrid": (16, 16, 12), "seed": 2, "steps": 3, "subsample": 0.3, "redshift": 1}
    alone = simulate(**options, mpicomm=MPI.COMM_SELF)
    simulate(**options, mpicomm=comm).save(common_path / "snapshot.h5")
    read = read_catalog(common_path / "snapshot.h5", velocities=True, mpicomm=comm)
    assert np.array_equal(gather_rows(read.ids, comm), alone.ids)
    assert read.redshift == 1
    assert read.masses is None
    apart = gather_rows(read.positions, comm) - alone.positions
    assert np.abs(apart - alone.boxsize * np.rint(apart / alone.boxsize)).max() < 1e-3
    np.testing.assert_allclose(gather_rows(read.velocities, comm), alone.velocities, atol=0.1)
    linear = read_field(common_path / "snapshot.h5", mpicomm=comm)
    np.testing.assert_allclose(linear.values, alone.linear.values[linear.slices], atol=1e-12)
    assert linear.growth == pytest.approx(Background().growth(0.1) / Background().growth(0.5))


def test_a_pair_shares_phases_and_subsample_and_differs_by_the_wiggles():
    options = {"boxsize": 400, "ngrid": 32, "seed": 3, "steps": 1, "subsample": 0.5}
    first = simulate(**options, spectrum=LinearSpectrum.planck15())
    second = simulate(**options, spectrum=LinearSpectrum.planck15().without_wiggles())
    both = power_spectrum(first.linear, second.linear)
    assert np.array_equal(first.ids, second.ids)
    assert both.correlation.min() > 0.9995
    assert 0.03 < np.abs(both.power / both.reference - 1).max() < 0.08


def test_tracers_have_the_asked_bias():
    snapshot = simulate(boxsize=1500, ngrid=64, seed=4, steps=2, subsample=0.2, tracer_bias=2)
    spectrum = power_spectrum(paint(snapshot.positions, boxsize=1500, nmesh=32), snapshot.linear, kmax=0.04)
    assert np.average(spectrum.propagator, weights=spectrum.modes) == pytest.approx(2, rel=0.1)


def test_what_cannot_be_simulated_is_refused(comm):
    short = LinearSpectrum(np.geomspace(0.01, 0.2, 9), np.ones(9), "short.dat")
    for options, message in (
        ({"spectrum": short}, r"short\.dat covers k = 0\.01 to 0\.2"),
        ({"subsample": 1e-9}, "leaves none"),
        ({"tracer_bias": 5}, "Lower --subsample"),
        ({"linear": field_from(np.zeros((4, 4, 4)), 7, comm)}, "same box"),
    ):
        with pytest.raises(InputError, match=message):
            simulate(boxsize=100, ngrid=8, seed=1, mpicomm=comm, **options)


@pytest.mark.parametrize("omega_m", [1e-9, 0.01, 0.31, 0.5, 0.9, 1.0])
def test_growth_is_the_hypergeometric_function_to_rounding(omega_m):
    scales = np.geomspace(1e-4, 100, 61)
    modes = scales * hyp2f1(1 / 3, 1, 11 / 6, scales**3 * (1 - 1 / omega_m))
    today = hyp2f1(1 / 3, 1, 11 / 6, 1 - 1 / omega_m)
    np.testing.assert_allclose([Background(omega_m).growth(a) for a in scales], modes / today, rtol=1e-13)
