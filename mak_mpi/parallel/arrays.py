"""Periodic boxes, and moving rows between the ranks for pyrecon's `mpiroot` convention."""

import numpy as np
from numpy.typing import ArrayLike

from mak_mpi.errors import InputError
from mak_mpi.parallel.collective import Comm, even_share, offset_and_total
from mak_mpi.parallel.route import Route
from mak_mpi.quantities import length_unit, split_unit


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
    return sides * unit.mpc if unit and unit.mpc else sides


def wrap(positions: np.ndarray, boxsize: np.ndarray) -> np.ndarray:
    """A copy of the positions in [0, boxsize)."""
    wrapped = positions + 0.0  # also turns -0.0 into 0.0
    outside = np.flatnonzero((wrapped < 0) | (wrapped >= boxsize)) // 3
    moved = wrapped[outside] % boxsize
    wrapped[outside] = np.where(moved < boxsize, moved, 0.0)  # -1e-20 % L rounds to L
    return wrapped


def spread_evenly(rows: np.ndarray, comm: Comm) -> np.ndarray:
    """Collective. The same rows in the same global order, with each rank holding its `even_share`."""
    if comm.size == 1:
        return rows
    offset, total = offset_and_total(len(rows), comm)
    stops = np.array(comm.allgather(even_share(total, comm)[1]))
    return Route(comm, np.searchsorted(stops, np.arange(offset, offset + len(rows)), side="right")).forward(rows)


def return_to_root(rows: np.ndarray, comm: Comm, mpiroot: int | None) -> np.ndarray:
    """Collective. Undo `checked_points`' dealing: every row on `mpiroot` and none elsewhere. Without it, a no-op."""
    return rows if mpiroot is None else Route(comm, np.full(len(rows), mpiroot)).forward(rows)


def in_index_order(arrays: list[np.ndarray], index: np.ndarray, bound: int, comm: Comm) -> list[np.ndarray]:
    """Collective. The rows of each array, sorted across the ranks by an index that is below `bound`."""
    route = Route(comm, index // -(-bound // comm.size))
    order = np.argsort(route.forward(index), kind="stable")
    return [np.take(route.forward(rows), order, axis=0) for rows in arrays]
