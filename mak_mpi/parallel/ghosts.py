"""A *ghost* is a local copy of another rank's site. *Local indices* number the owned sites, then the ghosts."""

import numpy as np

from mak_mpi.parallel.collective import Comm
from mak_mpi.parallel.route import Route


class Ghosts:
    """Ghosts are added when they are first named, and stay. `starts` is each rank's first global index."""

    def __init__(self, comm: Comm, starts: np.ndarray) -> None:
        self._comm, self._starts = comm, starts
        self._first, self.owned = starts[comm.rank], int(starts[comm.rank + 1] - starts[comm.rank])
        self.global_indices = np.empty(0, np.int64)
        self._order = np.empty(0, np.intp)
        self._plan: tuple[Route, np.ndarray] | None = None

    def _owners(self, global_indices: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._starts, global_indices, side="right") - 1

    def to_global(self, local: np.ndarray) -> np.ndarray:
        result, foreign = local.astype(np.int64) + self._first, local >= self.owned
        result[foreign] = self.global_indices[local[foreign] - self.owned]
        return result

    def to_local(self, global_indices: np.ndarray, owned_data: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Collective. The local indices, and for the ghosts that this adds: their rows of `owned_data`, and owners."""
        local = global_indices - self._first
        foreign = np.flatnonzero((local < 0) | (local >= self.owned))
        wanted = global_indices[foreign]
        known = np.append(self.global_indices[self._order], np.iinfo(np.int64).max)
        places = np.searchsorted(known, wanted)
        missing = known[places] != wanted
        new, which = np.unique(wanted[missing], return_inverse=True)
        local[foreign[~missing]] = self.owned + self._order[places[~missing]]
        local[foreign[missing]] = self.owned + len(self.global_indices) + which
        self._order = np.insert(self._order, np.searchsorted(known, new), len(self._order) + np.arange(len(new)))
        self.global_indices, self._plan = np.concatenate([self.global_indices, new]), None
        owners = self._owners(new)
        route = Route(self._comm, owners)
        return local.astype(np.int32), route.backward(owned_data[route.forward(new) - self._first]), owners

    def extended(self, owned_values: np.ndarray) -> np.ndarray:
        """Collective. The values of the owned sites, followed by those of the ghosts."""
        if self._comm.size == 1:
            return owned_values
        if self._plan is None:
            route = Route(self._comm, self._owners(self.global_indices))
            self._plan = route, route.forward(self.global_indices) - self._first
        route, lent = self._plan
        return np.concatenate([owned_values, route.backward(owned_values[lent])])
