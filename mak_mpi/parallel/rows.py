"""Moving rows between the ranks, as for pyrecon's `mpiroot` convention."""

import numpy as np

from mak_mpi.parallel.collective import Comm, divide_up, even_share, offset_and_total
from mak_mpi.parallel.route import Route


def spread_evenly(rows: np.ndarray, comm: Comm) -> np.ndarray:
    """Collective. The same rows in the same global order, with each rank holding its `even_share`."""
    if comm.size == 1:
        return rows
    offset, total = offset_and_total(len(rows), comm)
    _, stop = even_share(total, comm)
    stops = np.array(comm.allgather(stop))
    route = Route(comm, np.searchsorted(stops, np.arange(offset, offset + len(rows)), side="right"))
    return route.forward(rows)


def return_to_root(rows: np.ndarray, comm: Comm, mpiroot: int | None) -> np.ndarray:
    """Collective. Undo `spread_evenly`: every row on `mpiroot` and none elsewhere. Without a root, the rows stay."""
    if mpiroot is None:
        return rows
    route = Route(comm, np.full(len(rows), mpiroot))
    return route.forward(rows)


def in_index_order(arrays: list[np.ndarray], index: np.ndarray, bound: int, comm: Comm) -> list[np.ndarray]:
    """Collective. The rows of each array, sorted across the ranks by an index that is below `bound`."""
    indices_per_rank = divide_up(bound, comm.size)
    route = Route(comm, (index // index.dtype.type(indices_per_rank)).astype(np.int64, copy=False))
    order = np.argsort(route.forward(index), kind="stable")
    return [np.take(route.forward(rows), order, axis=0) for rows in arrays]
