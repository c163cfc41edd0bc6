"""Fields made from one solve, whose weighted sum estimates the linear field.

Each is painted at the cells' centroids, so it lives where the mass came from. They are made on a mesh of their own and
with lengths in mean spacings, so they do not depend on the mesh that the user wants.

Calibration files hold weights for these definitions. To change one, add a feature under a new name.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mak_mpi.mesh.field import Field, modes_on
from mak_mpi.mesh.mesh import Mesh, default_nmesh
from mak_mpi.mesh.painting import INTERLACING_SHIFT, Stencil, interlaced
from mak_mpi.mesh.tides import second_invariant
from mak_mpi.parallel.collective import Comm, reduce_array

FEATURES = (
    "divergence",
    "shape",
    "second order",
    "divergence x shape",
    "log density",
    "density gradient",
    "stream",
    "stream squared",
    "dispersion",
    "tracers",
)
VOXELS_PER_SPACING = 1.5
WINDOW = "tsc"
STEP = 2e-3  # of the finite differences: a compromise between their second order and single precision
# Gaussian radii, in mean spacings.
FLOW_RADIUS, TIDAL_RADIUS, SHAPE_RADIUS = 0.7, 0.5, 0.6
GRADIENT_RADIUS, DISPERSION_RADIUS, ENVIRONMENT_RADIUS = 0.3, 0.6, 1.0
THINNEST = 1e-3  # of the mean density


@dataclass
class Cells:
    """This rank's rows of a solved transport. `distortion` is what redshift space multiplies displacements by.

    In a survey, the features are multiplied by its `window`.
    """

    position: np.ndarray
    displacement: np.ndarray
    volume: np.ndarray
    is_dust: np.ndarray
    box: np.ndarray
    distortion: np.ndarray
    comm: Comm
    window: Field | None = None


def feature_nmesh(box: np.ndarray, spacing: float) -> tuple[int, ...]:
    return default_nmesh(round(box.prod() / spacing**3), box, VOXELS_PER_SPACING)


class Features:
    """Collective. Iterating gives each feature's name and Fourier modes, one at a time to save memory.

    `irregularity` is low for a whole lattice, and high for a random sample.
    """

    def __init__(self, cells: Cells, spacing: float, fft: str) -> None:
        self._cells, self.spacing = cells, spacing
        self.mesh = Mesh(feature_nmesh(cells.box, self.spacing), cells.box, cells.comm, fft, np.float32)
        self._voxels = cells.volume / self.mesh.cell.prod()
        self._sharpen = (self.mesh.k_squared() > 0) / self.mesh.window(WINDOW).astype(np.float32)
        self._window = cells.window and self.mesh.backward(modes_on(self.mesh, cells.window))
        self._centroids = cells.position - cells.displacement
        self._origins = self._interlaced(self._centroids)
        self._today = Stencil(self.mesh, cells.position, WINDOW)
        self._density = self._today.paint(self._voxels)
        self._density_modes = self.mesh.forward(self._density)
        self._shape = self._painted(1.0)
        self._theta, roughness = self._flow()
        self.irregularity = self._void_mean(np.log(np.maximum(roughness, 1e-3)))

    def _interlaced(self, points: np.ndarray) -> tuple[Stencil, Stencil]:
        return Stencil(self.mesh, points, WINDOW), Stencil(self.mesh, points, WINDOW, INTERLACING_SHIFT)

    def _painted(self, values: np.ndarray | float, stencils: tuple[Stencil, Stencil] | None = None) -> np.ndarray:
        """The modes of a number that each cell holds throughout its volume."""
        plain, shifted = stencils or self._origins
        weights = self._voxels * values
        modes = interlaced(self.mesh, lambda shift: (shifted if shift else plain).paint(weights))
        modes *= self._sharpen
        return modes

    def _convergence(self, vectors: np.ndarray) -> np.ndarray:
        """Minus the divergence of a vector that each cell holds."""
        modes = self._painted(1.0, self._interlaced(self._centroids + STEP * vectors))
        modes -= self._shape
        modes /= STEP
        return modes

    def _smoothed(self, modes: np.ndarray, radius: float) -> np.ndarray:
        return modes * self.mesh.gaussian(radius * self.spacing)

    def _gradient_at(self, stencil: Stencil, modes: np.ndarray) -> np.ndarray:
        slopes = (self.mesh.backward(modes * self.mesh.derivative(axis)) for axis in range(3))
        return np.column_stack([stencil.read(slope) for slope in slopes])

    def _density_today(self, radius: float) -> np.ndarray:
        density = self.mesh.backward(self._smoothed(self._density_modes, radius))
        return np.maximum(self._today.read(density), THINNEST)

    def _void_mean(self, values: np.ndarray) -> float:
        """Voids keep the pattern that the particles started in."""
        weights = self._voxels / (0.1 + self._density_today(ENVIRONMENT_RADIUS) ** 4)
        total, weight = reduce_array(self.mesh.comm, np.array([weights @ values, weights.sum()]))
        return float(total / weight)

    def _flow(self) -> tuple[np.ndarray, np.ndarray]:
        """Theta, and how many spacings each cell is from the smooth flow.

        Painted at points, a bulk flow would beat with the centroids' pattern. So only the rest is painted.
        """
        displacement = self._cells.displacement / self._cells.distortion
        smooth = self._smoothed(self._convergence(displacement), FLOW_RADIUS)
        displacement -= self._gradient_at(self._origins[0], smooth * self.mesh.inverse_k_squared() * self._sharpen)
        smooth += self._convergence(displacement)
        return smooth, np.linalg.norm(displacement, axis=1) / self.spacing

    def _products(self) -> Iterator[tuple[str, np.ndarray]]:
        mesh, theta = self.mesh, self._smoothed(self._theta, TIDAL_RADIUS)
        yield "second order", mesh.forward(second_invariant(mesh, theta))
        shape = mesh.backward(self._smoothed(self._shape, SHAPE_RADIUS))
        yield "divergence x shape", mesh.forward(mesh.backward(theta) * shape)

    def _densities(self, density: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        """Of today, carried back."""
        yield "log density", self._painted(np.log(density))
        slope = self._gradient_at(self._today, self._smoothed(self._density_modes, GRADIENT_RADIUS))
        slope *= (self.spacing**2 / self._density_today(GRADIENT_RADIUS))[:, None]
        yield "density gradient", self._convergence(slope)

    def _streams(self, density: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        """A cell's stream is its displacement less that of today's neighbours: its place in its protohalo."""
        today, stream = self._today, self._cells.displacement.copy()
        for column in stream.T:
            column -= today.read(today.paint(self._voxels * column)) / density
        yield "stream", self._convergence(stream)
        squared = np.einsum("ij,ij->i", stream, stream) / self.spacing**2
        del stream
        yield "stream squared", self._painted(squared)
        total = self.mesh.forward(today.paint(self._voxels * squared))
        total = self.mesh.backward(self._smoothed(total, DISPERSION_RADIUS))
        yield "dispersion", self._painted(today.read(total) / self._density_today(DISPERSION_RADIUS))

    def _all(self) -> Iterator[tuple[str, np.ndarray]]:
        yield "divergence", self._theta
        # The cells fill the box evenly, but their centroids do not: the pattern traces the cells' shapes.
        yield "shape", self._shape
        yield from self._products()
        density = np.maximum(self._today.read(self._density), THINNEST)
        yield from self._densities(density)
        yield from self._streams(density)
        if self.mesh.comm.allreduce(int(self._cells.is_dust.sum())):
            yield "tracers", self._painted(~self._cells.is_dust)

    def under_window(self, modes: np.ndarray) -> np.ndarray:
        return modes if self._window is None else self.mesh.forward(self.mesh.backward(modes) * self._window)

    def __iter__(self) -> Iterator[tuple[str, np.ndarray]]:
        return ((name, self.under_window(modes)) for name, modes in self._all())

    def wavenumbers(self) -> tuple[np.ndarray, np.ndarray]:
        """Of each mode: k, and mu^2 about the line of sight, which is 0 in real space."""
        components = zip(self.mesh.wavenumbers(), self._cells.distortion, strict=True)
        along = sum(k**2 for k, stretch in components if stretch > 1)
        return np.sqrt(self.mesh.k_squared()), along * self.mesh.inverse_k_squared()
