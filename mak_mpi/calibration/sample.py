"""A sample is a solved simulation beside its true linear field. Weights are fitted to several, and tried on another."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from mak_mpi.calibration.fit import fit_weights
from mak_mpi.calibration.spectra import BinnedSpectra, measure_spectra
from mak_mpi.errors import InputError
from mak_mpi.estimators.calibrated.anisotropy import Quadrupole
from mak_mpi.estimators.calibrated.conditions import Conditions
from mak_mpi.estimators.calibrated.features import FARTHEST_K, Features
from mak_mpi.estimators.calibrated.weighted_sum import calibrated_modes
from mak_mpi.estimators.calibrated.weights import K_NODES, FeatureWeights, rounded
from mak_mpi.mesh.field import Field, mesh_of
from mak_mpi.mesh.spectra import cross_power

REPORTED_SHELLS = 20
FEWEST_MODES = 500
LEAST_POWER = 1e-100  # so that it can be divided by


def nyquist_of(field: Field) -> float:
    """In h/Mpc, along the coarsest axis."""
    return float(np.pi / mesh_of(field).cell.max())


@dataclass(frozen=True)
class SampleSummary:
    """What the fit keeps of a sample, so that its meshes can be dropped. `spacing` is that of its features."""

    spectra: BinnedSpectra
    conditions: Conditions
    spacing: float
    clustering: float
    irregularity: float
    quadrupoles: tuple[Quadrupole, ...] = ()


@dataclass
class TrainingSample:
    """A solve's features, and the field that their weighted sum should give.

    Attributes
    ----------
    truth
        The modes of the linear field at the simulation's epoch, on the features' mesh.
    nyquist
        The wavenumber up to which that field is known, in h/Mpc.
    clustering
        The amplitude from `clustering_of`, or 0 for a survey.
    quadrupoles
        Those of the points about the line of sight, for a box in redshift space.
    """

    features: Features
    truth: np.ndarray
    nyquist: float
    conditions: Conditions
    clustering: float = 0.0
    quadrupoles: tuple[Quadrupole, ...] = ()

    def summary(self) -> SampleSummary:
        """Collective. Measure the spectra to fit to."""
        features = self.features
        spectra = measure_spectra(features, self.truth, self.nyquist)
        return SampleSummary(
            spectra, self.conditions, features.spacing, self.clustering, features.irregularity, self.quadrupoles
        )

    def _report_shells(self) -> tuple[float, float, int]:
        """The first edge, the width and the count."""
        reach = min(self.nyquist, FARTHEST_K / self.features.spacing)
        fundamental = 2 * np.pi / self.features.mesh.boxsize.max()
        width = max(fundamental, reach / REPORTED_SHELLS)
        return width / 2, width, max(1, int(reach / width - 0.5))

    def report_on(self, weights: FeatureWeights) -> dict[str, np.ndarray]:
        """Collective. How well the weights do on this sample, as `Calibration.report` describes it."""
        mesh = self.features.mesh
        estimate = calibrated_modes(self.features, weights)
        shells = self._report_shells()
        any_axis = 2  # only the monopoles are used
        true = cross_power(mesh, self.truth, self.truth, shells, any_axis)
        cross = cross_power(mesh, estimate, self.truth, shells, any_axis).monopole
        power = cross_power(mesh, estimate, estimate, shells, any_axis).monopole

        linear = np.maximum(true.monopole, LEAST_POWER)
        correlation = cross / np.sqrt(linear * np.maximum(power, LEAST_POWER))
        return {
            "k": rounded(true.radius),
            "modes": true.elements,
            "linear": rounded(linear),
            "correlation": rounded(correlation),
            "amplitude": rounded(cross / linear),
            "noise": rounded(power - cross**2 / linear),
        }


def _mean_quadrupole(quadrupoles: Sequence[Quadrupole]) -> Quadrupole:
    values, errors = np.array(quadrupoles).T
    mean, total_weight = np.average(values, weights=errors**-2, returned=True)
    return Quadrupole(*rounded([mean, total_weight**-0.5]).tolist())


def fit_to_samples(samples: Sequence[SampleSummary], origin: str) -> FeatureWeights:
    """For one rank. The samples have the same conditions, and their features the same spacing."""
    spectra = reduce(add, (sample.spectra for sample in samples))
    mode_count = spectra.counts.sum()
    if mode_count < FEWEST_MODES:
        raise InputError(f"the simulations have only {mode_count:.0f} modes to fit. Use larger or more boxes.")
    modes_per_sample = [sample.spectra.counts.sum() for sample in samples]

    def mean(values: list[float]) -> float:
        return float(rounded(np.average(values, weights=modes_per_sample)))

    first = samples[0]
    quadrupoles_by_band = zip(*(sample.quadrupoles for sample in samples), strict=True)
    point_spacing = mean([sample.conditions.spacing for sample in samples])
    return FeatureWeights(
        origin=origin,
        conditions=replace(first.conditions, spacing=point_spacing),
        spacing=first.spacing,
        k=rounded(K_NODES / first.spacing),
        tables={name: rounded(table) for name, table in fit_weights(spectra).items()},
        clustering=mean([sample.clustering for sample in samples]),
        irregularity=mean([sample.irregularity for sample in samples]),
        quadrupoles=tuple(map(_mean_quadrupole, quadrupoles_by_band)),
    )
