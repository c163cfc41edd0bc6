"""The features: fields made from one solve, whose weighted sum estimates the linear field.

A cell has a point x, where its mass is today, and a centroid q = x - Psi, where that mass came from. A number that each
cell holds becomes a field by being painted at q with the cell's volume. A vector that each holds becomes a field
through its *convergence*, which is minus its divergence. With rho for today's density over the mean, read at x:

    divergence          theta, the convergence of the displacement Psi in real space
    shape               the density contrast of the centroids; the cells fill the box evenly, but their centroids do
                        not, and the pattern traces the cells' shapes
    second order        (theta^2 - K_ij K_ij) / 2, with K_ij = k_i k_j theta / k^2, of the smoothed theta
    divergence x shape  the product of those two features, each smoothed
    log density         ln rho
    density gradient    the convergence of grad ln rho, of the smoothed rho
    stream              the convergence of the *stream*, which is Psi less the mean Psi of the cell's neighbours of
                        today, and so tells the cell's place in its protohalo
    stream squared      the square of the stream's length
    dispersion          the mean of that square around x, which measures the halo that the point is in
    tracers             the density of the centroids that are not dust; only where there is dust
    excess tracers      that, less the share of the matter that tracers are expected to hold at x; only in a survey
    proxy               the galaxies' scores u of a mass proxy (../mass_proxy.py), each over the mass that it gave
    proxy squared       the same for u^2 - 1

They are made on a mesh of their own, so they do not depend on the mesh that the user wants. Their radii, and the
lengths that they square, are in mean spacings.

Calibration files hold weights for these definitions. To change one, add a feature under a new name, which
soundness.py must not require of older files.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mak_mpi.estimators.mass_proxy import MassProxy
from mak_mpi.mesh.field import Field, modes_on
from mak_mpi.mesh.mesh import Mesh, default_nmesh
from mak_mpi.mesh.painting import INTERLACING_SHIFT, Stencil, interlaced
from mak_mpi.mesh.tides import second_invariant
from mak_mpi.parallel.collective import Comm, reduce_array

TRACERS = "tracers"  # the one feature that needs dust
EXCESS_TRACERS = "excess tracers"
PROXY_FEATURES = ("proxy", "proxy squared")
OPTIONAL_FEATURES = (EXCESS_TRACERS, *PROXY_FEATURES)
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
    TRACERS,
    *OPTIONAL_FEATURES,
)
VOXELS_PER_SPACING = 1.5
FARTHEST_K = 4.0  # times the spacing, up to which the features are used; their Nyquist frequency is 4.7
WINDOW = "tsc"
STEP = 2e-3  # of the finite differences: a compromise between their second order and single precision
LEAST_DENSITY = 1e-3  # of the mean, so that it can be divided by
LEAST_ROUGHNESS = 1e-3  # in mean spacings, so that it has a logarithm
# In a mean over voids, a cell counts as 1 / (VOID_SOFTENING + rho^VOID_EXPONENT).
VOID_SOFTENING = 0.1
VOID_EXPONENT = 4

# Gaussian radii, in mean spacings.
FLOW_RADIUS = 0.7
TIDAL_RADIUS = 0.5
SHAPE_RADIUS = 0.6
GRADIENT_RADIUS = 0.3
DISPERSION_RADIUS = 0.6
ENVIRONMENT_RADIUS = 1.0

NamedModes = Iterator[tuple[str, np.ndarray]]


@dataclass
class Cells:
    """This rank's rows of a solved transport.

    Attributes
    ----------
    position, displacement
        Of shape (N, 3), in Mpc/h: the points x, and x less the cells' centroids.
    volume, is_dust
        Of shape (N,): the cells' volumes in (Mpc/h)^3, and which of them are dust.
    box
        The box's three sides, in Mpc/h.
    distortion
        What redshift space multiplies displacements by, along each axis.
    survey_window
        In a survey, the field that the features are multiplied by.
    expected_share
        In a survey, of shape (N,): the share of the matter that unclustered galaxies would hold at each point.
    proxy
        The galaxies' mass proxy, with a score for each of the N rows.
    """

    position: np.ndarray
    displacement: np.ndarray
    volume: np.ndarray
    is_dust: np.ndarray
    box: np.ndarray
    distortion: np.ndarray
    comm: Comm
    survey_window: Field | None = None
    expected_share: np.ndarray | None = None
    proxy: MassProxy | None = None


class _InterlacedStencils(NamedTuple):
    """The same points on a mesh and on a shifted one, whose aliases cancel."""

    plain: Stencil
    shifted: Stencil


def feature_nmesh(box: np.ndarray, spacing: float) -> tuple[int, ...]:
    point_count = round(box.prod() / spacing**3)
    return default_nmesh(point_count, box, VOXELS_PER_SPACING)


class Features:
    """`named` gives features and their Fourier modes, one at a time to save memory. All of this is collective.

    Attributes
    ----------
    spacing
        The features' unit of length, in Mpc/h.
    mesh
        The mesh that they are on, in single precision.
    irregularity
        The mean logarithm, over voids, of how many spacings a cell is from the smooth flow. It is low for a whole
        lattice, and high for a random sample.
    """

    def __init__(self, cells: Cells, spacing: float, fft: str) -> None:
        self._cells = cells
        self.spacing = spacing
        self.mesh = Mesh(feature_nmesh(cells.box, spacing), cells.box, cells.comm, fft, np.float32)
        self._volumes = cells.volume / self.mesh.cell.prod()  # in voxels, so that they paint a density of mean 1
        # Undoes the painting's window, and removes the mean.
        self._sharpening = (self.mesh.k_squared() > 0) / self.mesh.window(WINDOW).astype(np.float32)
        self._survey_window = None
        if cells.survey_window is not None:
            self._survey_window = self.mesh.backward(modes_on(self.mesh, cells.survey_window))

        self._centroids = cells.position - cells.displacement
        self._at_centroids = self._interlaced(self._centroids)
        self._today = Stencil(self.mesh, cells.position, WINDOW)
        self._density = self._today.paint(self._volumes)
        self._density_modes = self.mesh.forward(self._density)

        self._shape = self._painted(1.0)
        self._theta, roughness = self._theta_and_roughness()
        self.irregularity = self._void_mean(np.log(np.maximum(roughness, LEAST_ROUGHNESS)))

    def _interlaced(self, points: np.ndarray) -> _InterlacedStencils:
        plain = Stencil(self.mesh, points, WINDOW)
        shifted = Stencil(self.mesh, points, WINDOW, INTERLACING_SHIFT)
        return _InterlacedStencils(plain, shifted)

    def _painted(self, values: np.ndarray | float, at: _InterlacedStencils | None = None) -> np.ndarray:
        """The modes of a number that each cell holds throughout its volume. By default it is put at the centroid."""
        stencils = self._at_centroids if at is None else at
        amounts = self._volumes * values

        def paint(shift: float) -> np.ndarray:
            stencil = stencils.shifted if shift else stencils.plain
            return stencil.paint(amounts)

        modes = interlaced(self.mesh, paint)
        modes *= self._sharpening
        return modes

    def _convergence(self, vectors: np.ndarray) -> np.ndarray:
        """The modes of -div v, for a vector v that each cell holds.

        Moving the centroids by a small STEP v changes their density by -STEP div v.
        """
        modes = self._painted(1.0, self._interlaced(self._centroids + STEP * vectors))
        modes -= self._shape
        modes /= STEP
        return modes

    def _smoothed(self, modes: np.ndarray, radius: float) -> np.ndarray:
        return modes * self.mesh.gaussian(radius * self.spacing)

    def _gradient_at(self, stencil: Stencil, modes: np.ndarray) -> np.ndarray:
        components = []
        for axis in range(3):
            slope = self.mesh.backward(modes * self.mesh.derivative(axis))
            components.append(stencil.read(slope))
        return np.column_stack(components)

    def _density_today(self, radius: float) -> np.ndarray:
        """The smoothed rho at each point."""
        density = self.mesh.backward(self._smoothed(self._density_modes, radius))
        return np.maximum(self._today.read(density), LEAST_DENSITY)

    def _void_mean(self, values: np.ndarray) -> float:
        """A mean over the cells that favours voids, since they keep the pattern that the particles started in."""
        weights = self._volumes / (VOID_SOFTENING + self._density_today(ENVIRONMENT_RADIUS) ** VOID_EXPONENT)
        local_sums = np.array([weights @ values, weights.sum()])
        total, total_weight = reduce_array(self.mesh.comm, local_sums)
        return float(total / total_weight)

    def _theta_and_roughness(self) -> tuple[np.ndarray, np.ndarray]:
        """The modes of theta, and how many spacings each cell is from the smooth flow.

        Painted at points, a bulk flow would beat with the centroids' pattern. So the smooth flow, which is
        grad (theta / k^2) of the smoothed theta, is taken off the displacements, and only the rest is painted.
        """
        displacement = self._cells.displacement / self._cells.distortion
        theta = self._smoothed(self._convergence(displacement), FLOW_RADIUS)
        potential = theta * self.mesh.inverse_k_squared() * self._sharpening
        displacement -= self._gradient_at(self._at_centroids.plain, potential)
        del potential
        theta += self._convergence(displacement)
        roughness = np.linalg.norm(displacement, axis=1) / self.spacing
        return theta, roughness

    def _product_features(self) -> NamedModes:
        mesh = self.mesh
        theta = self._smoothed(self._theta, TIDAL_RADIUS)
        yield "second order", mesh.forward(second_invariant(mesh, theta))
        shape = mesh.backward(self._smoothed(self._shape, SHAPE_RADIUS))
        yield "divergence x shape", mesh.forward(mesh.backward(theta) * shape)

    def _density_features(self, density: np.ndarray) -> NamedModes:
        yield "log density", self._painted(np.log(density))
        slope = self._gradient_at(self._today, self._smoothed(self._density_modes, GRADIENT_RADIUS))
        slope *= (self.spacing**2 / self._density_today(GRADIENT_RADIUS))[:, None]
        yield "density gradient", self._convergence(slope)

    def _stream_features(self, density: np.ndarray) -> NamedModes:
        """A mean over today's neighbours is what they paint, over the density that they paint."""
        today = self._today
        stream = self._cells.displacement.copy()
        for component in stream.T:
            component -= today.read(today.paint(self._volumes * component)) / density
        yield "stream", self._convergence(stream)

        squared = np.einsum("ij,ij->i", stream, stream) / self.spacing**2  # each row's dot product with itself
        del stream
        yield "stream squared", self._painted(squared)

        nearby = self.mesh.forward(today.paint(self._volumes * squared))
        nearby = self.mesh.backward(self._smoothed(nearby, DISPERSION_RADIUS))
        yield "dispersion", self._painted(today.read(nearby) / self._density_today(DISPERSION_RADIUS))

    def _tracer_features(self, names: Collection[str]) -> NamedModes:
        cells = self._cells
        if TRACERS in names:
            yield TRACERS, self._painted(~cells.is_dust)
        if EXCESS_TRACERS in names and cells.expected_share is not None:
            yield EXCESS_TRACERS, self._painted(~cells.is_dust - cells.expected_share)
        if cells.proxy is not None:
            scores = cells.proxy.scores
            for name, values in zip(PROXY_FEATURES, (scores, scores**2 - 1), strict=True):
                yield name, self._painted(np.nan_to_num(values) / cells.proxy.masses)

    def _without_window(self, names: Collection[str]) -> NamedModes:
        """At least the features of these names. Those that share their work come together."""
        yield "divergence", self._theta
        yield "shape", self._shape
        if "second order" in names or "divergence x shape" in names:
            yield from self._product_features()
        density = np.maximum(self._today.read(self._density), LEAST_DENSITY)
        if "log density" in names or "density gradient" in names:
            yield from self._density_features(density)
        if "stream" in names or "stream squared" in names or "dispersion" in names:
            yield from self._stream_features(density)
        yield from self._tracer_features(names)

    def usual_names(self) -> list[str]:
        """Collective. Those that a calibration has for such cells."""
        has_dust = self.mesh.comm.allreduce(int(self._cells.is_dust.sum())) > 0
        names = [name for name in FEATURES if name not in OPTIONAL_FEATURES and (has_dust or name != TRACERS)]
        return names if self._cells.proxy is None else [*names, *PROXY_FEATURES]

    def under_window(self, modes: np.ndarray) -> np.ndarray:
        """Collective. The modes of a field times the survey's window. In a box they stay as they are."""
        if self._survey_window is None:
            return modes
        return self.mesh.forward(self.mesh.backward(modes) * self._survey_window)

    def named(self, names: Collection[str]) -> NamedModes:
        for name, modes in self._without_window(names):
            assert name in FEATURES, f"add {name} to FEATURES, or files with its weights will not open"
            if name in names:
                yield name, self.under_window(modes)

    def wavenumbers(self) -> tuple[np.ndarray, np.ndarray]:
        """Of each mode: k, and mu^2 about the line of sight, which is 0 in real space."""
        components = zip(self.mesh.wavenumbers(), self._cells.distortion, strict=True)
        along_squared = sum(k**2 for k, distortion in components if distortion > 1)
        mu2 = along_squared * self.mesh.inverse_k_squared()
        return np.sqrt(self.mesh.k_squared()), mu2
