"""Gaussian fields of a known spectrum under a known window, for the tests and benchmarks of a survey's statistics."""

from functools import cached_property

import numpy as np
from mpi4py import MPI
from numpy.polynomial.legendre import Legendre
from scipy import fft
from scipy.ndimage import gaussian_filter

from mak_mpi.bao.distances.template import built_in_template
from mak_mpi.mesh.field import Field
from mak_mpi.mesh.grid import Grid
from mak_mpi.mesh.mesh import Mesh
from mak_mpi.survey.spectra.clustering import clustering_of_field
from mak_mpi.survey.spectra.fkp import FkpField
from mak_mpi.survey.spectra.modes import Modes

DISTANCE = 1e5  # Mpc/h along z, so that all lines of sight are parallel
BETA = 0.4


def true_multipoles(k):
    """Kaiser's, of the orders 0, 2 and 4."""
    factors = (1 + 2 * BETA / 3 + BETA**2 / 5, 4 * BETA / 3 + 4 * BETA**2 / 7, 8 * BETA**2 / 35)
    return np.outer(factors, built_in_template().spectrum(np.clip(k, 1e-4, 10)))


class MaskedFields:
    """The window is a flat disc with a hole, which fades along the line of sight. `blur` is in Mpc/h."""

    def __init__(self, nmesh, cell, blur):
        self.grid = Grid(Mesh(nmesh, nmesh * cell, MPI.COMM_SELF), np.array([0, 0, DISTANCE]))
        x, y, z = np.ix_(*[np.linspace(-1, 1, nmesh)] * 3)
        radius = np.hypot(x, y)
        self.window = ((radius < 0.6) & (np.hypot(x - 0.2, y) > 0.12) & (np.abs(z) < 0.35)) * (1 - z)
        self.window = gaussian_filter(self.window, blur / cell)
        k = np.sqrt(self.grid.mesh.k_squared())
        mu = self.grid.mesh.wavenumbers()[2] / np.maximum(k, 1e-9)
        multipoles = true_multipoles(k.ravel()).reshape(3, *k.shape)
        power = sum(each * Legendre.basis(2 * number)(mu) for number, each in enumerate(multipoles))
        self._amplitudes = np.sqrt(power / cell**3)

    def field(self, seed):
        noise = np.random.default_rng(seed).normal(size=self.window.shape)
        return fft.irfftn(fft.rfftn(noise) * self._amplitudes) * self.window

    @cached_property
    def clustering(self):
        mesh = self.grid.mesh
        return clustering_of_field(Field(mesh, self.field(0)), Field(mesh, self.window), self.grid.offset, 0.0)

    def modes(self, seed):
        """In the fields' own box."""
        mesh = self.grid.mesh
        field = FkpField(self.grid, mesh.forward(self.field(seed)) * mesh.boxsize.prod(), 0.0)
        return Modes.of(field, np.sum(self.window**2) * mesh.cell.prod())
