"""Signs that galaxies and randoms do not describe the same selection."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.parallel.collective import Comm
from mak_mpi.parallel.report import warn
from mak_mpi.survey.selection.census import DISTANCE_EDGES, POINTS_PER_PIXEL, Census, _coarsened, _pixel_side

# Each fault is worth a warning from the first share on, and a refusal from the second.
STRAY_SHARES, BARE_SHARES, DISTANCE_SHARES = (0.002, 0.02), (0.03, 0.15), (0.06, 0.2)
UNMASKED_SHARES = (0.002, 0.05)  # a mask's pixels are coarser than the survey's true edge
FEW_RANDOMS, TOO_FEW_RANDOMS = 5, 0.9  # for each galaxy


@dataclass(frozen=True)
class Finding:
    message: str
    is_grave: bool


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


def refuse_grave(found: Sequence[Finding], force: bool) -> None:
    """A grave finding ends the run, unless it is forced."""
    grave = [finding.message for finding in found if finding.is_grave and not force]
    if grave:
        raise InputError(f"{' Also, '.join(grave)} If this is intended, use --force.")


def report(found: Sequence[Finding], force: bool, comm: Comm) -> None:
    refuse_grave(found, force)
    for finding in found:
        warn(comm, finding.message)
