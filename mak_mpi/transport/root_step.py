"""The right-hand side of a *root step*, which is Newton's step for a power p of the volumes V:

    H d = V (g - <g>),   with g = (exp(p l) - 1) / p and l = ln(m / V).

Here m are the targets, and <g> is the mean by volume. With p = 1/3, a step is exact for a region that has only to swell
or shrink as a whole.
"""

import numpy as np
from mpi4py import MPI

from mak_mpi.parallel.collective import Comm, reduce_number
from mak_mpi.transport.diagram import Diagram

# A root step's power is p = 1 / (this + the root mean square of l). Far from the solution, a cube root would starve too
# many cells, and p tends to 0, which gives the logarithm. Near it, cells grow mostly along one or two axes.
LEAST_ROOT = 2.25
CUBIC_ERROR = 4.0  # while any cell has a larger l, p is at most 1/3, since more would make that cell overshoot

# A *balanced* root step gives each run of this many sites, which is a compact region, the volume that it lacks.
BALANCED_RUN = 32


def _power(log_error: np.ndarray, rms_error: float, comm: Comm) -> float:
    root = LEAST_ROOT + rms_error
    if reduce_number(comm, log_error.max(initial=0), MPI.MAX) > CUBIC_ERROR:
        root = max(root, 3)
    return 1 / root


def _balance(rhs: np.ndarray, volume: np.ndarray, target: np.ndarray) -> None:
    """Make the wanted changes of the volumes sum to those of m - V in each run of sites.

    V g is always less than m - V, and more so where the errors are large. Left alone, a root step would drain such
    regions into the others, and shift everything by more than the solution does.
    """
    runs = np.arange(0, len(volume), BALANCED_RUN)
    lacking_share = np.add.reduceat(target - volume - rhs, runs) / np.add.reduceat(volume, runs)
    rhs += volume * np.repeat(lacking_share, BALANCED_RUN)[: len(volume)]


def root_rhs(
    diagram: Diagram, target: np.ndarray, log_error: np.ndarray, rms_error: float, is_balanced: bool
) -> np.ndarray:
    """Collective. V (g - <g>), in the memory of the errors."""
    volume = diagram.volume
    power = _power(log_error, rms_error, diagram.comm)
    log_error *= power
    rhs = np.expm1(log_error, out=log_error)
    rhs *= volume
    rhs /= power
    if is_balanced:
        _balance(rhs, volume, target)
    rhs -= volume * (diagram.mean(rhs) / diagram.mean(volume))  # no step can change the volumes' sum
    return rhs
