"""A *local* Newton step, which solves only for *patches* around the worst cells and holds all other psi fixed."""

from typing import NamedTuple

import numpy as np

from mak_mpi.transport.diagram import Diagram

# A *ring* is one more layer of neighbours, and shares are of all cells.
LAGGING_ERROR = 0.8  # of the tolerance; a patch starts at each cell with more
FORGIVEN_ERROR = 0.4  # of the tolerance
LARGEST_LOCAL_SHARE = 0.25
FEWEST_RINGS = 3
USUAL_RINGS = 5
EXTRA_RINGS = 3  # while the patches stay within CHEAP_SHARE
CHEAP_SHARE = 0.03
# A halo's cells are coupled like a conductor. A rim that cuts through one would draw the whole patch's leak into a
# few cells, so patches also grow along couplings of this many times a cubic lattice's.
STRONG_COUPLING = 2.5
STRONG_RINGS = 10
LEAKY_ERROR = 5  # tolerances; a worse error would leak too much from patches that have no room for those rings


class _Patches(NamedTuple):
    active: np.ndarray
    rings: int  # that they have grown by


def _grown(
    diagram: Diagram, active: np.ndarray, rings: int, largest_share: float, least_coupling: float = 0.0
) -> _Patches:
    """The patches, grown by as many of these rings as fit within a share of all cells."""
    share = diagram.mean(active)
    for ring in range(rings):
        wider = diagram.grown(active, least_coupling)
        wider_share = diagram.mean(wider)
        if wider_share > largest_share:
            return _Patches(active, ring)
        if wider_share == share:
            break
        active = wider
        share = wider_share
    return _Patches(active, rings)


def worst_patches(diagram: Diagram, log_error: np.ndarray, worst_error: float, tol: float) -> np.ndarray | None:
    """Collective. The cells around those that miss the tolerance, if they are few. A wide rim keeps the fix in."""
    lagging = np.abs(log_error) > LAGGING_ERROR * tol
    if diagram.mean(lagging) > LARGEST_LOCAL_SHARE:
        return None
    patches = _grown(diagram, lagging, USUAL_RINGS, LARGEST_LOCAL_SHARE)
    if patches.rings < FEWEST_RINGS:
        return None
    patches = _grown(diagram, patches.active, EXTRA_RINGS, CHEAP_SHARE)
    strong = STRONG_COUPLING * diagram.spacing
    patches = _grown(diagram, patches.active, STRONG_RINGS, LARGEST_LOCAL_SHARE, strong)
    if patches.rings < STRONG_RINGS and worst_error > LEAKY_ERROR * tol:
        return None
    return patches.active


def local_rhs(diagram: Diagram, log_error: np.ndarray, tol: float) -> np.ndarray:
    """The wanted change of each volume, in the memory of the errors.

    Only what exceeds a part of the tolerance counts. The small errors of a whole halo would add up, and leak.
    """
    log_error -= np.clip(log_error, -FORGIVEN_ERROR * tol, FORGIVEN_ERROR * tol)
    log_error *= diagram.volume
    return log_error
