"""Whether a fit has detected the BAO, and what is doubtful about it."""

from typing import NamedTuple

import numpy as np
from scipy.signal import find_peaks
from scipy.special import chdtrc

from mak_mpi.bao.distances.posterior import Posterior
from mak_mpi.bao.distances.settings import ALPHA_LIMITS, BIAS_LIMITS

DETECTED = "detected"
WEAK = "weak"
UNDETECTED = "none"
DETECTION = 3.0  # the significance that makes a detection, without which no distance is given
LEAST_SIGNIFICANCE = 2.0  # of a weak peak
RIVAL_CHI2 = 6.0  # above the least, within which a second minimum counts
LEAST_BARRIER = 1.0  # in chi^2, between two minima
EDGE_CHI2 = 1.0  # above the least, within which the prior's edge counts as reached
BAD_CHANCE = 0.01  # of so high a chi^2
NO_CHANCE = 1e-6
SUSPECT_CHANCE = 0.001  # of so low a one


class Doubt(NamedTuple):
    """`kind` is for programs, and `message` for people."""

    kind: str
    message: str


def detection_at(significance: float) -> str:
    if significance >= DETECTION:
        return DETECTED
    return WEAK if significance >= LEAST_SIGNIFICANCE else UNDETECTED


def _of_significance(significance: float) -> list[Doubt]:
    preference = f"the wiggles are preferred at only {np.floor(10 * significance) / 10:.1f} sigma"
    if detection_at(significance) == UNDETECTED:
        return [Doubt("no detection", f"no detection of the BAO: {preference}, so there are no distances.")]
    if detection_at(significance) == WEAK:
        return [
            Doubt(
                "weak peak",
                f"the BAO peak is weak: {preference}, which noise alone often gives. So there are no distances.",
            )
        ]
    return []


def _of_minima(posterior: Posterior) -> list[Doubt]:
    whole = posterior.whole
    profile = whole.excess.min(axis=1)
    minima, _ = find_peaks(-np.r_[np.inf, profile, np.inf], height=-RIVAL_CHI2, prominence=LEAST_BARRIER)
    rivals = sorted(minima - 1, key=profile.__getitem__)[1:]
    if not rivals:
        return []
    place = f"at alpha_iso = {whole.alpha_iso[rivals[0]]:.3f}, only {profile[rivals[0]]:.1f} above the best"
    return [Doubt("second minimum", f"chi^2 has a second minimum {place}, so the errors are not Gaussian.")]


def _of_edges(posterior: Posterior) -> list[Doubt]:
    excess = posterior.whole.excess
    profiles = {"alpha_iso": excess.min(axis=1), "alpha_ap": excess.min(axis=0)}
    remedies = {"alpha_iso": "Check the cosmology and the units", "alpha_ap": "An --isotropic fit needs less signal"}
    limits = f"{ALPHA_LIMITS[0]:g} to {ALPHA_LIMITS[1]:g}"
    doubts = [
        Doubt("prior edge", f"{name} reaches the edge of its prior, {limits}, which so decides it. {remedies[name]}.")
        for name, profile in profiles.items()
        if len(profile) > 1 and profile[[0, -1]].min() < EDGE_CHI2
    ]
    return doubts


def _of_bias(posterior: Posterior) -> list[Doubt]:
    bias = posterior.solution.parameters[0]
    if BIAS_LIMITS[0] < bias < BIAS_LIMITS[1]:
        return []
    message = f"the bias is {bias:.2g}, at the edge of its prior. Check the redshifts, and the table's units."
    return [Doubt("prior edge", message)]


def _of_chi2(chi2: float, freedom: int) -> list[Doubt]:
    chance = chdtrc(freedom, chi2)
    found = f"chi^2 is {chi2:.1f} for {freedom} degrees of freedom"
    if chance < NO_CHANCE:
        return [Doubt("no fit", f"{found}, so the errors mean nothing. Check the covariance, and the table's units.")]
    if chance < BAD_CHANCE:
        return [Doubt("bad chi2", f"{found}, so the model does not fit or the covariance is too small.")]
    if chance > 1 - SUSPECT_CHANCE:
        return [Doubt("small chi2", f"{found}, so the covariance is too large, unless the data are a mean of mocks.")]
    return []


def doubts_of(posterior: Posterior, significance: float, chi2: float, freedom: int) -> list[Doubt]:
    doubts = _of_significance(significance)
    if detection_at(significance) == DETECTED:
        doubts += _of_minima(posterior) + _of_edges(posterior)
    return doubts + _of_bias(posterior) + _of_chi2(chi2, freedom)


def is_gaussian(doubts: list[Doubt]) -> bool:
    """Whether a mean and a covariance describe the distances."""
    return not any(
        doubt.kind in ("no detection", "weak peak", "second minimum", "prior edge", "no fit") for doubt in doubts
    )
