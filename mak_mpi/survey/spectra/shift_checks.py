"""Signs that the shifted randoms do not belong to the original ones, or that the galaxies do not belong to them.

The original randoms only set the normalisation, in which their number cancels. So they need not be the very points that
were shifted, but they must have the same selection and the same kind of weights.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mak_mpi.parallel.collective import Comm, reduce_array
from mak_mpi.points.sky import distance_of
from mak_mpi.survey.geometry import Bounds, joined_bounds
from mak_mpi.survey.selection.mismatch import Mismatch
from mak_mpi.survey.spectra.pairing import Pairing
from mak_mpi.survey.spectra.points import PointSet, SurveyPoints

UNSHIFTED = 1e-3  # Mpc/h, an rms shift that rounding explains
SAME_WEIGHTS = 0.01  # a weight_change that has no effect on the spectrum
AXES = ("distance", "x", "y", "z")
PROFILE_BINS = 8192
COHERENT_SHIFT = 20.0  # Mpc/h, by which a reconstruction may move a whole layer of a survey
SHARE_SLACK = 0.01  # of the weight, for the few points that move farther
UNEVENNESS_SLACK = 0.02
CHANCE = 3  # times the scatter that the number of points implies
SURELY_SOME = 20  # expected galaxies, of which there are never none by chance
NO_ACCIDENT = 8  # galaxies beyond the ends of randoms that have their selection


@dataclass(frozen=True)
class _Profile:
    """The weight of some points in bins along each of AXES, and their number in the bins of distance."""

    edges: np.ndarray
    weights: np.ndarray
    counts: np.ndarray
    squared_weight: float

    @classmethod
    def of(cls, points: PointSet, bounds: Bounds, comm: Comm) -> "_Profile":
        """Collective. The bins cover the `bounds`."""
        reach = float(np.linalg.norm(np.abs(bounds).max(axis=0)))
        edges = np.linspace(-reach, reach, PROFILE_BINS + 1)
        weights = np.zeros((len(AXES), PROFILE_BINS))
        counts = np.zeros(PROFILE_BINS)
        squared_weight = 0.0
        for batch in points.batches():
            places = np.array([distance_of(batch.positions), *batch.positions.T])
            bins = np.minimum((places + reach) / (edges[1] - edges[0]), PROFILE_BINS - 1).astype(np.int64)
            weights += [np.bincount(along_axis, batch.weights, PROFILE_BINS) for along_axis in bins]
            counts += np.bincount(bins[0], batch.weights > 0, PROFILE_BINS)
            squared_weight += batch.weights @ batch.weights
        return cls(edges, reduce_array(comm, weights), reduce_array(comm, counts), comm.allreduce(squared_weight))

    @property
    def effective_count(self) -> float:
        return float(self.weights[0].sum() ** 2 / self.squared_weight)

    @property
    def unevenness(self) -> float:
        """The mean squared weight over the squared mean weight."""
        return float(self.counts.sum() / self.effective_count)

    def share_below(self, axis: int, places: np.ndarray) -> np.ndarray:
        return np.interp(places, self.edges[1:], np.cumsum(self.weights[axis]) / self.weights[axis].sum())

    def count_beyond(self, other: "_Profile") -> float:
        """How many of these points are nearer or farther than all of the other's."""
        first, last = np.flatnonzero(other.counts)[[0, -1]]
        return float(self.counts.sum() - self.counts[first : last + 1].sum())


def _scatter(shifted: _Profile, originals: _Profile) -> float:
    return float(np.sqrt(1 / shifted.effective_count + 1 / originals.effective_count))


def _unlike_places(shifted: _Profile, originals: _Profile) -> str | None:
    """Where the two distributions differ by more than moving a layer of points by COHERENT_SHIFT explains."""
    places = shifted.edges
    for axis, name in enumerate(AXES):
        share = shifted.share_below(axis, places)
        least = originals.share_below(axis, places - COHERENT_SHIFT)
        most = originals.share_below(axis, places + COHERENT_SHIFT)
        excess = np.maximum(least - share, share - most)
        worst = int(excess.argmax())
        if excess[worst] > SHARE_SLACK + CHANCE * _scatter(shifted, originals):
            original_share = originals.share_below(axis, places)[worst]
            return (
                f"{share[worst]:.0%} of the shifted randoms' weight, but {original_share:.0%} of the original ones', "
                f"lies below {name} = {places[worst]:.0f} Mpc/h"
            )
    return None


def _unlike_weights(shifted: _Profile, originals: _Profile) -> str | None:
    spreads = np.sqrt(np.maximum([shifted.unevenness - 1, originals.unevenness - 1], 0))
    allowed = UNEVENNESS_SLACK + CHANCE * _scatter(shifted, originals) * spreads.max()
    if abs(np.log(shifted.unevenness / originals.unevenness)) <= allowed:
        return None
    return f"the shifted randoms' weights scatter by {spreads[0]:.0%}, and the original ones' by {spreads[1]:.0%}"


def _profiles(point_sets: Sequence[PointSet], comm: Comm) -> list[_Profile]:
    bounds = joined_bounds([points.bounds for points in point_sets])
    return [_Profile.of(points, bounds, comm) for points in point_sets]


def pairing_mismatches(pairings: Sequence[Pairing]) -> list[Mismatch]:
    """For shifted randoms whose originals have been found, row for row."""
    found = []
    if min(pairing.rms_shift for pairing in pairings) < UNSHIFTED:
        message = (
            "the shifted randoms lie just where the original ones do, so one catalogue has been given as both. "
            "Give the randoms that went into the reconstruction, and those that came out."
        )
        found.append(Mismatch(message, is_grave=True))
    weight_change = max(pairing.weight_change for pairing in pairings)
    if weight_change > SAME_WEIGHTS:
        message = (
            f"the shifted randoms' weights differ from those of their originals, by {weight_change:.0%}. "
            "Give both the same weights."
        )
        found.append(Mismatch(message, is_grave=True))
    return found


def selection_mismatches(shifted: PointSet, originals: PointSet, is_vouched_for: bool, comm: Comm) -> list[Mismatch]:
    """Collective. For randoms that are not the same rows. Only a large difference shows, so a pass is not a proof.

    They are `is_vouched_for` if it is known otherwise that both have been cut alike.
    """
    profiles = _profiles([shifted, originals], comm)
    counts = f"there are {shifted.count} shifted randoms and {originals.count} original ones"
    remedy = "Give the randoms that were reconstructed, with the same range of redshift and the same weights."
    difference = _unlike_places(*profiles) or _unlike_weights(*profiles)
    if difference is not None:
        message = f"the shifted and the original randoms have different selections: {counts}, and {difference}."
        return [Mismatch(f"{message} {remedy}", is_grave=True)]
    if is_vouched_for:
        return []
    message = f"{counts}, which are not the same rows, so the amplitude is right only if their selection is the same."
    return [Mismatch(f"{message} {remedy}", is_grave=False)]


def edge_mismatches(points: SurveyPoints, comm: Comm) -> list[Mismatch]:
    """Collective. Shifts blur a survey's near and far edges, which shows who was shifted, if the edges are sharp."""
    galaxies, originals, shifted = _profiles([points.galaxies, points.randoms, points.subtracted], comm)
    galaxies_per_random = galaxies.counts.sum() / shifted.counts.sum()
    beyond_originals = galaxies.count_beyond(originals)
    beyond_shifted = galaxies.count_beyond(shifted)
    expected = galaxies_per_random * shifted.count_beyond(originals)
    if beyond_shifted >= NO_ACCIDENT * max(1, beyond_originals) and not expected:
        message = (
            f"the shifted and the original randoms seem to be swapped: {beyond_shifted:.0f} galaxies lie beyond the "
            "distances of the shifted ones, but within those of the original ones. Check which is which."
        )
        return [Mismatch(message, is_grave=False)]
    if expected >= SURELY_SOME * max(1, beyond_originals):
        message = (
            f"the galaxies seem not to be shifted: the shifted randoms imply {expected:.0f} of them beyond the "
            f"original randoms' distances, and there are {beyond_originals:.0f}. Give the shifted galaxies."
        )
        return [Mismatch(message, is_grave=False)]
    return []
