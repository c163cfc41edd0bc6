"""Small summaries of galaxies and randoms, over the sky and in distance, and the mistakes that they show."""

from dataclasses import dataclass

import numpy as np

from mak_mpi.parallel.collective import Comm, reduce_array
from mak_mpi.points.sky import distance_of

SKY_SHAPE = (256, 512)  # equal areas: in the sine of the latitude, and in longitude
DISTANCE_BINS_PER_DECADE, DISTANCE_DECADES = 1000, (-2, 6)
DISTANCE_EDGES = np.logspace(*DISTANCE_DECADES, DISTANCE_BINS_PER_DECADE * int(np.ptp(DISTANCE_DECADES)) + 1)
POINTS_PER_PIXEL = 40  # enough that an empty pixel is no accident
# Each fault is worth a warning from the first share on, and a refusal from the second.
STRAY_SHARES, BARE_SHARES, DISTANCE_SHARES = (0.002, 0.02), (0.03, 0.15), (0.06, 0.2)
UNMASKED_SHARES = (0.002, 0.05)  # a mask's pixels are coarser than the survey's true edge
FEW_RANDOMS, TOO_FEW_RANDOMS = 5, 0.9  # for each galaxy


@dataclass(frozen=True)
class Finding:
    message: str
    is_grave: bool


class Census:
    """Points are added on any rank; `total` is collective. Those without weight do not count."""

    def __init__(self) -> None:
        self.sky = np.zeros(SKY_SHAPE)
        self.radial = np.zeros(len(DISTANCE_EDGES) - 1)  # by weight

    def add(self, positions: np.ndarray, weights: np.ndarray) -> None:
        distance = np.maximum(distance_of(positions), DISTANCE_EDGES[0])
        x, y, z = positions.T
        row = np.minimum((z / distance + 1) / 2 * SKY_SHAPE[0], SKY_SHAPE[0] - 1).astype(np.int64)
        column = np.floor(np.arctan2(y, x) / (2 * np.pi) * SKY_SHAPE[1]).astype(np.int64) % SKY_SHAPE[1]
        self.sky += np.bincount(row * SKY_SHAPE[1] + column, weights > 0, self.sky.size).reshape(SKY_SHAPE)
        shell = ((np.log10(distance) - DISTANCE_DECADES[0]) * DISTANCE_BINS_PER_DECADE).astype(np.int64)
        self.radial += np.bincount(np.clip(shell, 0, len(self.radial) - 1), weights, len(self.radial))

    def total(self, comm: Comm) -> "Census":
        whole = Census()
        whole.sky, whole.radial = reduce_array(comm, self.sky), reduce_array(comm, self.radial)
        return whole

    @property
    def count(self) -> int:
        return round(self.sky.sum())

    def mean_distance(self) -> float:
        return float(np.average(DISTANCE_EDGES[1:], weights=self.radial))

    def sky_fraction(self) -> float:
        """Roughly: pixels on the footprint's edge count in full."""
        return float(np.mean(_coarsened(self.sky, _pixel_side(self.sky)) > 0))

    def volume(self) -> float:
        """Roughly, without the thin tails in distance."""
        shares = np.cumsum(self.radial) / self.radial.sum()
        near, far = DISTANCE_EDGES[np.searchsorted(shares, [0.002, 0.998]) + np.array([0, 1])]
        return self.sky_fraction() * 4 / 3 * np.pi * (far**3 - near**3)


def _coarsened(sky: np.ndarray, side: int) -> np.ndarray:
    return sky.reshape(SKY_SHAPE[0] // side, side, -1, side).sum(axis=(1, 3))


def _pixel_side(sky: np.ndarray, scale: float = 1.0) -> int:
    """The finest pixels of which a typical one holds enough points, once they are multiplied by `scale`."""
    side = 1
    while side < SKY_SHAPE[0]:
        counts = _coarsened(sky, side)
        others = (counts * (counts - 1)).sum() / counts.sum()  # in the pixel of an average point
        if scale * others >= POINTS_PER_PIXEL:
            break
        side *= 2
    return side


def _graded(share: float, limits: tuple[float, float], message: str) -> list[Finding]:
    return [Finding(message, share > limits[1])] if share > limits[0] else []


def _stray_galaxies(data: Census, randoms: Census) -> list[Finding]:
    side = _pixel_side(randoms.sky)
    stray = _coarsened(data.sky, side)[_coarsened(randoms.sky, side) == 0].sum()
    message = (
        f"{stray:.0f} of the {data.count} galaxies lie where the footprint has no randoms. Check that the randoms are "
        "this sample's, with the same columns and frame, or cut those galaxies."
    )
    return _graded((stray - 3) / data.count, STRAY_SHARES, message)


def _bare_randoms(data: Census, randoms: Census) -> list[Finding]:
    side = _pixel_side(randoms.sky, min(1.0, data.count / randoms.count))
    counts = _coarsened(randoms.sky, side)
    expected = counts * data.count / randoms.count
    bare = (_coarsened(data.sky, side) == 0) & (expected > POINTS_PER_PIXEL / 4)
    share = counts[bare].sum() / randoms.count
    message = (
        f"the footprints differ: {share:.0%} of the randoms lie in parts of the sky that have no galaxies. "
        "Give both the same mask."
    )
    return _graded(share, BARE_SHARES, message)


def _radial_mismatch(data: Census, randoms: Census) -> list[Finding]:
    ours, theirs = (np.cumsum(each.radial) / each.radial.sum() for each in (data, randoms))
    shell = int(np.abs(ours - theirs).argmax())
    noise = 2 * np.sqrt(1 / data.count + 1 / randoms.count)
    message = (
        f"n(z) differs: {ours[shell]:.0%} of the galaxies' weight but {theirs[shell]:.0%} of the randoms' lies within "
        f"{DISTANCE_EDGES[shell + 1]:.4g} Mpc/h. Give both the same range of redshift and the same kind of weights."
    )
    return _graded(abs(ours[shell] - theirs[shell]) - noise, DISTANCE_SHARES, message)


def _beyond_the_randoms(data: Census, randoms: Census) -> list[Finding]:
    first, last = np.flatnonzero(randoms.radial)[[0, -1]]
    share = 1 - data.radial[first : last + 1].sum() / data.radial.sum()
    message = (
        f"{share:.1%} of the galaxies lie where there are no randoms, whose n(z) covers only "
        f"{DISTANCE_EDGES[first]:.4g} to {DISTANCE_EDGES[last + 1]:.4g} Mpc/h. Cut both to one range of redshift."
    )
    return _graded(share - 5 / min(data.count, randoms.count), STRAY_SHARES, message)


def mask_findings(outside: int, count: int) -> list[Finding]:
    message = (
        f"{outside} of the {count} galaxies lie outside the mask, where there are no randoms. "
        "Check its ORDERING and COORDSYS, or cut those galaxies."
    )
    return _graded(outside / count, UNMASKED_SHARES, message)


def findings(data: Census, randoms: Census) -> list[Finding]:
    """From the totals of both, which must have points."""
    found = []
    if randoms.count < FEW_RANDOMS * data.count:
        message = (
            f"there are too few randoms: {randoms.count} for {data.count} galaxies, so they add "
            f"{data.count / randoms.count:.0%} to the shot noise. Give at least ten times as many as galaxies."
        )
        found.append(Finding(message, randoms.count < TOO_FEW_RANDOMS * data.count))
    for check in (_stray_galaxies, _beyond_the_randoms, _bare_randoms, _radial_mismatch):
        found += check(data, randoms)
    return found
