"""The sides of a periodic box, and wrapping points into it."""

import numpy as np
from numpy.typing import ArrayLike

from mak_mpi.errors import InputError
from mak_mpi.points.quantities import length_unit, split_unit


def as_boxsize(boxsize: ArrayLike | None) -> np.ndarray:
    """The three side lengths, from one or three numbers. A quantity is converted to Mpc, or to Mpc/h."""
    numbers, stated = split_unit(boxsize)
    unit = length_unit(stated, "the box")
    try:
        sides = np.array(np.broadcast_to(np.asarray(numbers, np.float64), (3,)))
    except (TypeError, ValueError):
        sides = np.full(3, np.nan)
    if not np.all(np.isfinite(sides) & (sides > 0)):
        raise InputError(f"the box size is {boxsize!s}. Give one positive length, or three.")
    if unit is not None and unit.mpc:
        sides *= unit.mpc
    return sides


def wrap(positions: np.ndarray, boxsize: np.ndarray) -> np.ndarray:
    """A copy of the positions in [0, boxsize)."""
    wrapped = positions + 0.0  # also turns -0.0 into 0.0
    outside = np.flatnonzero((wrapped < 0) | (wrapped >= boxsize)) // 3  # the row of each such coordinate
    moved = wrapped[outside] % boxsize
    wrapped[outside] = np.where(moved < boxsize, moved, 0.0)  # -1e-20 % L rounds to L
    return wrapped
