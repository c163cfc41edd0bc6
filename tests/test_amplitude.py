"""The amplitude of whole simulations, whose lattice resonates with some meshes. r(k) is blind to it."""

from functools import cache

import numpy as np
import pytest
from support import UNCALIBRATED, call

import mak_mpi

BOX = 1000
NGRID = 32
# 1, 1.5 and 2 times the lattice; then two that alias its third and first harmonics into the fourth shell.
MESHES = [32, 48, 64, 50, 36]


@cache
def snapshot():
    return mak_mpi.simulate(boxsize=BOX, ngrid=NGRID, seed=1)


@cache
def solved():
    return mak_mpi.reconstruct(snapshot().positions, boxsize=BOX, mesh=False)


def assert_linear_amplitude(field, reference=None, tolerance=0.03):
    """In the first four shells. The simulation's own steps leave it up to 2% low."""
    reference = reference or snapshot().linear
    spectrum = mak_mpi.power_spectrum(field, reference, subtract_shotnoise=False)
    amplitude = np.sqrt(spectrum.power / spectrum.reference) * reference.growth / field.growth
    np.testing.assert_allclose([amplitude[:4], spectrum.propagator[:4]], 1, atol=tolerance)


@pytest.mark.parametrize("nmesh", MESHES)
@pytest.mark.parametrize("estimator", UNCALIBRATED)
def test_every_estimator_on_every_mesh(estimator, nmesh):
    assert_linear_amplitude(mak_mpi.remesh(solved(), nmesh=nmesh, estimator=estimator).delta)


@pytest.mark.parametrize("nmesh", [24, *MESHES])
def test_painting_and_standard_reconstruction_on_every_mesh(nmesh):
    positions = snapshot().positions
    painted = mak_mpi.paint(positions, boxsize=BOX, nmesh=nmesh)
    assert_linear_amplitude(painted)
    standard = mak_mpi.standard_reconstruction(positions, boxsize=BOX, nmesh=nmesh)
    assert_linear_amplitude(standard.delta, painted, tolerance=0.01)


def test_the_commands_with_their_defaults(tmp_path):
    snapshot().save(tmp_path / "sim.h5")
    mak_mpi.remesh(solved()).save(tmp_path / "mak.h5")
    assert mak_mpi.read_field(tmp_path / "mak.h5").window == "tsc"
    command = ["power", tmp_path / "mak.h5", "--cross", tmp_path / "sim.h5", "-o", tmp_path / "power.txt"]
    assert call(*command) == 0
    spectrum = mak_mpi.read_power_spectrum(tmp_path / "power.txt")
    np.testing.assert_allclose((spectrum.power / spectrum.reference)[:3], 1, atol=0.03)
