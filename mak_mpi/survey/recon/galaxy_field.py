"""A survey's linear field from the weights that come with mak_mpi, which follow the galaxies' local density.

The weights were fitted to periodic boxes. They use only features whose mean is 0 whatever the selection is, and so need
no mocks of the survey. They are taken at a few *anchors*, which span the survey's densities, and each place blends the
fields of the two anchors nearest to its own density.

With n for the galaxies' density and b for their bias, the *signal* b^2 n decides how noisy the field is. The field's
window is the share of its power that is not noise, signal x P / (1 + signal x P), as in Feldman, Kaiser & Peacock
(1994).
"""

from dataclasses import dataclass, replace

import numpy as np

from mak_mpi.cosmology.growth import Background
from mak_mpi.errors import InputError
from mak_mpi.estimators.calibrated.estimator import SHIPPED
from mak_mpi.estimators.calibrated.features import FARTHEST_K, Cells, Features
from mak_mpi.estimators.calibrated.galaxy_weights import GalaxySample, require_shipped_range, shipped_values
from mak_mpi.estimators.calibrated.weighted_sum import weight_at_modes
from mak_mpi.estimators.calibrated.weights import TAPER, smoothstep
from mak_mpi.mesh.field import Field
from mak_mpi.mesh.mesh import resized_modes
from mak_mpi.parallel.collective import on_root, reduce_array, reduce_number
from mak_mpi.parallel.report import log
from mak_mpi.survey.recon.claims import Claims
from mak_mpi.survey.recon.linear_field import WINDOW_SMOOTHING, scaled_window
from mak_mpi.survey.recon.tracers import TracerModel

FEATURE_SPACING = 0.8  # of the dust's
# Of the galaxies' typical spacing. Larger voxels alias the features, which inflates the field's power.
USUAL_VOXEL = 0.8
LARGEST_VOXEL = 1.15
LOCAL_SMOOTHING = 20.0  # Mpc/h, over which the local density is a mean
EFFECTIVE_POWER = 800.0  # (Mpc/h)^3 today: about the matter's at the k where noise takes half of the BAO's information
ANCHOR_STEP = 0.7  # in ln(signal)
OUTERMOST_ANCHOR = 2  # standard deviations of ln(signal) from its mean, at most
SURVEYED_WINDOW = 0.3  # the features fade out where the window falls below this
LEAST_SHARE = 1e-4  # of the greatest density, below which a place counts as empty


def feature_spacing_for(dust_spacing: float) -> float:
    return FEATURE_SPACING * dust_spacing


@dataclass(frozen=True)
class _Anchor:
    log_signal: float
    sample: GalaxySample


class GalaxyEstimator:
    """Making one refuses galaxies that the weights do not suit. That and `field` are collective.

    Attributes
    ----------
    sample
        The galaxies' typical conditions.
    window
        On the survey's mesh.
    """

    def __init__(
        self, claims: Claims, tracers: TracerModel, dust_spacing: float, smoothing: float, redshift: float
    ) -> None:
        grid = claims.grid
        self._mesh = grid.mesh
        self._dust_spacing = dust_spacing
        self._redshift = redshift
        bias = tracers.bias.on(grid)
        density = claims.expected_weight / (claims.galaxy_weight.on(grid) * float(grid.mesh.cell.prod()))
        density = np.maximum(grid.smoothed(density, WINDOW_SMOOTHING * dust_spacing), 0)

        # As a mean over the galaxies nearby, the local density does not fade at the survey's edges.
        floor = LEAST_SHARE * max(self._mesh.comm.allgather(float(density.max(initial=0))))
        nearby = np.maximum(grid.smoothed(density, LOCAL_SMOOTHING), floor)
        signal = bias**2 * np.maximum(grid.smoothed(density**2, LOCAL_SMOOTHING) / nearby, floor)
        del nearby
        growth = Background().growth_at_redshift(redshift)
        self.window = scaled_window(self._mesh, bias**2 * density / (1 + signal * EFFECTIVE_POWER * growth**2))
        self._log_signal = np.log(signal, out=signal)

        log_bias = np.log(np.broadcast_to(bias, density.shape))
        self.sample = GalaxySample(
            density=1.0,
            bias=1.0,
            growth=growth,
            growth_rate=float(tracers.growth_rate.values.mean()),
            strength=0.0 if claims.proxy is None else claims.proxy.strength,
            smoothing=smoothing,
        )
        mean = self._mean(self._log_signal, density)
        spread = np.sqrt(self._mean((self._log_signal - mean) ** 2, density))
        self.sample = self._sample_at(mean, self._mean(log_bias, density))
        on_root(self._mesh.comm, lambda: require_shipped_range(self.sample, redshift))
        self._require_fine_mesh()

        reach = round(OUTERMOST_ANCHOR * spread / ANCHOR_STEP)
        self._anchors = []
        for log_signal in mean + ANCHOR_STEP * np.arange(-min(reach, 3), min(reach, 2) + 1):
            nearness = density * np.exp(-2 * ((self._log_signal - log_signal) / ANCHOR_STEP) ** 2)
            self._anchors.append(_Anchor(log_signal, self._sample_at(log_signal, self._mean(log_bias, nearness))))

    def _require_fine_mesh(self) -> None:
        spacing = self.sample.density ** (-1 / 3)
        if self._mesh.cell.max() > LARGEST_VOXEL * spacing:
            raise InputError(
                f"voxels of {self._mesh.cell.max():.3g} Mpc/h are too large for the shipped weights, since the "
                f"galaxies are {spacing:.3g} Mpc/h apart. Give a --cellsize of about {USUAL_VOXEL * spacing:.2g}."
            )

    def _mean(self, values: np.ndarray, weights: np.ndarray) -> float:
        sums = np.array([np.sum(values * weights, dtype=np.float64), weights.sum(dtype=np.float64)])
        total, total_weight = reduce_array(self._mesh.comm, sums)
        return float(total / total_weight)

    def _sample_at(self, log_signal: float, log_bias: float) -> GalaxySample:
        density = float(np.exp(log_signal - 2 * log_bias))
        dust_ratio = self._dust_spacing * density ** (1 / 3)
        return replace(self.sample, density=density, bias=float(np.exp(log_bias)), dust_ratio=dust_ratio)

    @property
    def name(self) -> str:
        sample = self.sample
        name = f"{SHIPPED} for a survey of {sample.density:.3g} galaxies per (Mpc/h)^3 of bias {sample.bias:.3g}"
        return f"{name} at redshift {self._redshift:.3g}" + (", with a mass proxy" if sample.strength else "")

    def _share_of(self, anchor: _Anchor) -> np.ndarray:
        """At each node. The anchors' shares add up to 1."""
        log_signal = np.clip(self._log_signal, self._anchors[0].log_signal, self._anchors[-1].log_signal)
        return np.maximum(1 - np.abs(log_signal - anchor.log_signal) / ANCHOR_STEP, 0)

    def field(self, cells: Cells) -> Field:
        """The linear field at the galaxies' epoch, times the window."""
        mesh = self._mesh
        log(mesh.comm, f"calibration: {self.name}")
        is_surveyed = Field(mesh, np.minimum(self.window.values / SURVEYED_WINDOW, 1))
        features = Features(
            replace(cells, survey_window=is_surveyed), feature_spacing_for(self._dust_spacing), mesh.fft
        )
        tables = on_root(mesh.comm, lambda: [shipped_values(anchor.sample) for anchor in self._anchors])
        modes_by_name = dict(features.named(tables[0]))
        k, mu2 = features.wavenumbers()
        taper = 1 - smoothstep(k * features.spacing / FARTHEST_K, 1, TAPER)

        values = mesh.zeros()
        for anchor, anchor_tables in zip(self._anchors, tables, strict=True):
            total = np.zeros(k.shape, np.complex64)
            for name, modes in modes_by_name.items():
                total += modes * weight_at_modes(anchor.sample.table_k, anchor_tables[name], k, mu2)
            values += self._share_of(anchor) * mesh.backward(resized_modes(total * taper, features.mesh, mesh))
        # As for any survey, the field's mean under its window is not known.
        window = self.window.values
        values -= reduce_number(mesh.comm, np.vdot(values, window)) / reduce_number(mesh.comm, window.sum())
        return Field(mesh, values * window)
