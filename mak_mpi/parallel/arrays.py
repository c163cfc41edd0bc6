"""Checking the arrays that callers pass in, and pyrecon's `mpiroot` convention for where they live."""

import numpy as np
from numpy.typing import ArrayLike

from mak_mpi.errors import InputError
from mak_mpi.parallel.collective import Comm, even_share, fail_together, offset_and_total
from mak_mpi.parallel.route import Route


def as_boxsize(boxsize: ArrayLike | None) -> np.ndarray:
    """The three side lengths, from one or three numbers."""
    try:
        sides = np.array(np.broadcast_to(np.asarray(boxsize, np.float64), (3,)))
    except (TypeError, ValueError):
        sides = np.full(3, np.nan)
    if not np.all(np.isfinite(sides) & (sides > 0)):
        raise InputError(f"the box size is {boxsize!s}. Give one positive length, or three.")
    return sides


def wrap(positions: np.ndarray, boxsize: np.ndarray) -> np.ndarray:
    """A copy of the positions in [0, boxsize)."""
    wrapped = positions + 0.0  # also turns -0.0 into 0.0
    outside = np.flatnonzero((wrapped < 0) | (wrapped >= boxsize)) // 3
    moved = wrapped[outside] % boxsize
    wrapped[outside] = np.where(moved < boxsize, moved, 0.0)  # -1e-20 % L rounds to L
    return wrapped


def _as_floats(values: ArrayLike | None, name: str) -> np.ndarray:
    try:
        if np.iscomplexobj(np.asarray(values)):
            raise TypeError("they are complex")
        return np.asarray(values, np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"the {name} are not an array of real numbers ({error}).") from None


def _require_rows(comm: Comm, good: np.ndarray, values: np.ndarray, problem: str) -> None:
    offset, _ = offset_and_total(len(values), comm)
    with fail_together(comm):
        if not good.all():
            row = int(np.argwhere(~good)[0, 0])
            raise InputError(f"row {offset + row} has {problem} ({values[row]}). Correct or remove that row.")


def checked_points(
    positions: ArrayLike | None, masses: ArrayLike | None, comm: Comm, mpiroot: int | None = None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Collective. This rank's (n, 3) positions and (n,) masses as float64, validated. They may alias the caller's.

    With `mpiroot`, only that rank's arguments count, and its rows are dealt out evenly.
    """
    if mpiroot is not None and not 0 <= mpiroot < comm.size:
        raise InputError(f"mpiroot is {mpiroot}, but the ranks are 0 to {comm.size - 1}.")
    if mpiroot not in (None, comm.rank):
        positions, masses = np.empty((0, 3)), None
    weighted = comm.allreduce(masses is not None)
    with fail_together(comm):
        if positions is None:
            raise InputError("positions is None. Pass an (N, 3) array on every rank, or name its rank with mpiroot.")
        points = _as_floats(positions, "positions")
        points = points.reshape(0, 3) if points.size == 0 else points
        if points.ndim != 2 or points.shape[1] != 3:
            raise InputError(f"the positions have shape {points.shape}. Pass an (N, 3) array.")
        weights = _as_floats([] if masses is None else masses, "masses") if weighted else None
        if weights is not None and weights.shape != (len(points),):
            raise InputError(f"there are {len(points)} positions but the masses have shape {weights.shape}.")
    if comm.allreduce(len(points)) == 0:
        raise InputError("there are no points. Pass at least one position.")
    _require_rows(comm, np.isfinite(points), points, "a position that is not finite")
    if weights is not None:
        _require_rows(comm, np.isfinite(weights) & (weights > 0), weights, "a mass that is not positive and finite")
    if mpiroot is None:
        return points, weights
    return spread_evenly(points, comm), None if weights is None else spread_evenly(weights, comm)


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
