"""A solved simulation beside its true linear field: fitting weights to several, and trying them on another."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from mak_mpi.calibration.fit import FARTHEST, NODES, BinnedSpectra, fit_weights, measure_spectra
from mak_mpi.errors import InputError
from mak_mpi.estimators.calibrated.conditions import Conditions
from mak_mpi.estimators.calibrated.features import Features
from mak_mpi.estimators.calibrated.weighted_sum import calibrated_modes
from mak_mpi.estimators.calibrated.weights import Calibration, FeatureWeights, rounded, weights_of
from mak_mpi.mesh.spectra import cross_power

REPORTED_SHELLS = 20
FEWEST_MODES = 500
LEAST_CORRELATION = 0.5  # on the scales where it is best


@dataclass
class SampleSummary:
    """What the fit keeps of a sample."""

    moments: BinnedSpectra
    conditions: Conditions
    spacing: float
    clustering: float
    irregularity: float


@dataclass
class TrainingSample:
    """`truth` has the linear field's modes on the features' mesh, up to `nyquist`. The methods are collective."""

    features: Features
    truth: np.ndarray
    nyquist: float
    conditions: Conditions
    clustering: float = 0.0

    def measure(self) -> SampleSummary:
        moments = measure_spectra(self.features, self.truth, self.nyquist)
        return SampleSummary(
            moments, self.conditions, self.features.spacing, self.clustering, self.features.irregularity
        )

    def report_on(self, calibration: Calibration) -> dict[str, np.ndarray]:
        """The noise is the power of the part that does not follow the truth."""
        mesh, found = self.features.mesh, calibrated_modes(self.features, weights_of(calibration))
        reach = min(self.nyquist, FARTHEST / self.features.spacing)
        width = max(2 * np.pi / mesh.boxsize.max(), reach / REPORTED_SHELLS)
        shells = (width / 2, width, max(1, int(reach / width - 0.5)))
        k, modes, linear = cross_power(mesh, self.truth, self.truth, shells, 2)[:3]
        cross, power = (cross_power(mesh, found, other, shells, 2)[2] for other in (self.truth, found))
        linear = np.maximum(linear, 1e-100)
        correlation = cross / np.sqrt(linear * np.maximum(power, 1e-100))
        if not correlation.max() > LEAST_CORRELATION:
            raise InputError(
                f"on the simulation that was left out, the fit follows the linear field with r = "
                f"{correlation.max():.2f} at best. Check that each field is its simulation's own, with the same axes "
                "and origin."
            )
        figures = {"correlation": correlation, "amplitude": cross / linear, "noise": power - cross**2 / linear}
        return {"k": rounded(k), "modes": modes, "linear": rounded(linear)} | {
            name: rounded(values) for name, values in figures.items()
        }


def fit_to_samples(samples: Sequence[SampleSummary], origin: str) -> Calibration:
    """For one rank. The samples have the same conditions, and their features the same spacing."""
    moments, first = reduce(add, (sample.moments for sample in samples)), samples[0]
    if moments.counts.sum() < FEWEST_MODES:
        raise InputError(
            f"the simulations have only {moments.counts.sum():.0f} modes to fit. Use larger or more boxes."
        )
    sizes = [sample.moments.counts.sum() for sample in samples]

    def mean(values: list[float]) -> float:
        return float(rounded(np.average(values, weights=sizes)))

    weights = FeatureWeights(
        origin=origin,
        conditions=replace(first.conditions, spacing=mean([sample.conditions.spacing for sample in samples])),
        spacing=first.spacing,
        k=rounded(NODES / first.spacing),
        tables={name: rounded(table) for name, table in fit_weights(moments).items()},
        clustering=mean([sample.clustering for sample in samples]),
        irregularity=mean([sample.irregularity for sample in samples]),
    )
    return Calibration(weights)
