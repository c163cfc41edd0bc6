"""The likely cause of a fault that the test of the ratio has found, in words."""

import numpy as np

from mak_mpi.survey.selection.census import COUNT, WEIGHT
from mak_mpi.survey.selection.counts import TINY
from mak_mpi.survey.selection.places import Places
from mak_mpi.survey.selection.ratio import Split, weight_trends

EMPTY_BELOW = 0.1  # of the ratio elsewhere
EXPLAINED_SHARE = 0.5  # of a difference in the logarithm of the ratio, for which a cause must account


def _explains(log_factor: float, split: Split) -> bool:
    return log_factor / np.log(max(split.excess, TINY)) >= EXPLAINED_SHARE


def _weights_are_the_cause(split: Split) -> bool:
    of_galaxies, of_randoms = weight_trends(split)
    return _explains(of_galaxies - of_randoms, split)


def _weighted_side(split: Split) -> str:
    of_galaxies, of_randoms = weight_trends(split)
    return "galaxies" if abs(of_galaxies) > abs(of_randoms) else "randoms"


def _randoms_are_the_cause(split: Split) -> bool:
    part, rest = (side.randoms[COUNT][0] / max(side.size[0], TINY**0.5) for side in (split.part, split.rest))
    return _explains(float(np.log(rest / part)), split)


def _measurement(split: Split) -> str:
    if not split.rest.galaxies[COUNT][0]:
        return "there are galaxies, but the rest has only randoms"
    text = f"the weighted ratio of galaxies to randoms is {split.excess:.2f} times that elsewhere"
    if split.significance:
        text += f" ({split.significance:.0f} sigma beyond shot noise and clustering)"
    return text


def _on_sky(split: Split, places: Places) -> str:
    share = split.share_of(lambda counts: counts.size)
    where = f"in scattered patches that make up {share:.0%} of the footprint"
    if split.direction is not None:
        where = f"in {share:.0%} of the footprint, around {places.on_sky(split.direction)}"
    finding = f"{where}, {_measurement(split)}."
    if not split.rest.galaxies[COUNT][0]:
        return f"the footprints differ: {finding} Give both the same mask."
    if _weights_are_the_cause(split):
        return (
            f"the weights do not match across the sky: {finding} The {_weighted_side(split)}' weights make that "
            "difference, so completeness is probably counted twice, or weighted on one side only. Let either the "
            "galaxies' weights or the randoms account for it, and not both."
        )
    if _randoms_are_the_cause(split):
        return (
            f"the randoms are uneven: {finding} Their density changes there, and the galaxies' does not. Give randoms "
            "with one density, and with the galaxies' own completeness."
        )
    if not EMPTY_BELOW < split.excess < 1 / EMPTY_BELOW:
        return f"the footprints differ: {finding} Give both the same mask."
    return (
        f"the galaxies are uneven: {finding} They are probably incomplete in part of the sky, and neither the weights "
        "nor the randoms allow for that. Give the completeness as a weight, or randoms that follow it."
    )


def _in_distance(split: Split, places: Places) -> str:
    assert split.distances is not None
    where = f"at {places.in_distance(*split.distances)}"
    if split.direction is not None:
        where += f", around {places.on_sky(split.direction)}"
    finding = f"{where}, {_measurement(split)}."
    if split.part.galaxies[WEIGHT][0] and _weights_are_the_cause(split):
        return (
            f"the weights do not match in distance: {finding} The {_weighted_side(split)}' weights make that "
            "difference, so weights such as FKP's are probably on one side only. Give both the same kind of weights."
        )
    if places.is_masked:
        return f"n(z) differs: {finding} A mask gives the whole sky one n(z), so reconstruct each part on its own."
    if split.direction is not None:
        return f"n(z) differs across the sky: {finding} Give each part of the sky randoms with its own n(z)."
    return f"n(z) differs: {finding} Give both the same range of redshift, and randoms with the galaxies' n(z)."


def explanation(split: Split, places: Places, region: str = "") -> str:
    """A message with the finding, its likely cause and the remedy. `region` says which, if there are several."""
    message = _on_sky(split, places) if split.distances is None else _in_distance(split, places)
    return f"in {region}, {message}" if region else message
