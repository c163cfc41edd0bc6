"""How a survey's window couples its modes, which is what a Gaussian covariance needs of the geometry.

The *signal's shape* is W^2, where W is the expected density of weight. The *noise's shape* is the expected density of
squared weight. With g and h for their transforms, each scaled to be 1 at 0, two modes that differ by q have the
covariance P g(q) + N h(q), where P is the measured power and N is the shot noise (Feldman, Kaiser & Peacock 1994).
"""

from dataclasses import dataclass

import numpy as np

from mak_mpi.mesh.grid import Grid
from mak_mpi.mesh.mesh import Mesh
from mak_mpi.mesh.spectra import Shells, cross_power
from mak_mpi.parallel.collective import Comm, reduce_number
from mak_mpi.survey.geometry import SurveyBox, fast_even_length
from mak_mpi.survey.spectra.normalisation import CELL
from mak_mpi.survey.spectra.points import PointSet

SHELL_WIDTH = 4e-4  # h/Mpc
MOST_VOXELS = 8e6
CIC_SELF_OVERLAP = (2 / 3) ** 3  # the mean sum of the squares of a point's shares


@dataclass(frozen=True)
class Coupling:
    """`products` has the rows g g, g h and h h, summed over the modes of a box in shells of `q` that begin with 0."""

    volume: float
    q: np.ndarray
    products: np.ndarray

    @classmethod
    def periodic(cls, volume: float) -> "Coupling":
        return cls(volume, np.zeros(1), np.ones((3, 1)))

    @classmethod
    def of_shapes(cls, mesh: Mesh, signal: np.ndarray, noise: np.ndarray) -> "Coupling":
        """Collective. The mesh must have the box of the spectrum, since its periodic images couple the modes too."""
        volume = float(mesh.boxsize.prod())
        signal_modes, noise_modes = (
            mesh.forward(shape) * (mesh.size / reduce_number(mesh.comm, shape.sum(dtype=np.float64)))
            for shape in (signal, noise)
        )
        shells = Shells(0.0, SHELL_WIDTH, int(np.pi / mesh.cell.max() / SHELL_WIDTH))
        pairs = ((signal_modes, signal_modes), (signal_modes, noise_modes), (noise_modes, noise_modes))
        averages = [cross_power(mesh, *pair, shells, los_axis=0) for pair in pairs]
        products = [np.r_[1, each.monopole * each.elements / volume] for each in averages]
        return cls(volume, np.r_[0, averages[0].radius], np.array(products))


def shapes_of(randoms: PointSet, box: SurveyBox, comm: Comm, fft: str) -> tuple[Grid, np.ndarray, np.ndarray]:
    """Collective. A coarse mesh in this box, and on it the shapes of the signal and of the noise."""
    cell = max(CELL, np.cbrt(box.size.prod() / MOST_VOXELS))
    grid = Grid(Mesh([fast_even_length(side / cell) for side in box.size], box.size, comm, fft), box.offset)
    weights = grid.mesh.zeros()
    squared_weights = grid.mesh.zeros()
    for batch in randoms.batches():
        grid.paint(batch.positions, batch.weights, weights)
        grid.paint(batch.positions, batch.weights**2, squared_weights)
    return grid, weights**2 - CIC_SELF_OVERLAP * squared_weights, squared_weights
