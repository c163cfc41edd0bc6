"""Fetching values for ghosts.

A *site* is a distinct point, which one rank *owns*. A *ghost* is a local copy of another rank's site. *Local indices*
number a rank's owned sites and then its ghosts. A site's *name* is its global index, the same on every rank.
"""

from typing import NamedTuple

import numpy as np

from mak_mpi._kernels.graph import Graph
from mak_mpi.parallel.collective import Comm
from mak_mpi.parallel.halo import Halo
from mak_mpi.parallel.route import Route


class _Plan(NamedTuple):
    route: Route  # from each ghost to its owner
    lent: np.ndarray  # the local indices of the owned sites that were asked for, in the route's order


class Ghosts:
    """Fetches values for the graph's ghosts. `starts` is each rank's first global index. Methods are collective."""

    def __init__(self, graph: Graph, comm: Comm, starts: np.ndarray) -> None:
        self._graph = graph
        self._comm = comm
        self._starts = starts
        self._plan: _Plan | None = None

    def __len__(self) -> int:
        return self._graph.size - self._graph.owned

    def forget_plan(self) -> None:
        """Call this on all ranks whenever one of them may have gained a ghost."""
        self._plan = None

    def _new_plan(self) -> _Plan:
        route = Route(self._comm, self._graph.ghost_owner_array())
        asked_names = route.forward(self._graph.ghost_name_array())
        return _Plan(route, asked_names - self._starts[self._comm.rank])

    def extended(self, owned_values: np.ndarray) -> np.ndarray:
        """The values of the owned sites, followed by those of the ghosts."""
        if self._comm.size == 1:
            return owned_values
        if self._plan is None:
            self._plan = self._new_plan()
        ghost_values = self._plan.route.backward(owned_values[self._plan.lent])
        return np.concatenate([owned_values, ghost_values])

    def halo(self, local_indices: np.ndarray) -> Halo:
        """A halo that refreshes these ghosts alone."""
        ghosts = local_indices - self._graph.owned
        owners = self._graph.ghost_owner_array()[ghosts]
        places_at_owners = self._graph.ghost_name_array()[ghosts] - self._starts[owners]
        return Halo.asking(self._comm, local_indices, owners, places_at_owners)
