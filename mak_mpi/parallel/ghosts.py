"""A *ghost* is a local copy of another rank's site. *Local indices* number the owned sites, then the ghosts."""

import numpy as np

from mak_mpi._kernels.graph import Graph
from mak_mpi.parallel.collective import Comm
from mak_mpi.parallel.halo import Halo
from mak_mpi.parallel.route import Route


class Ghosts:
    """Fetches values for the graph's ghosts. `starts` is each rank's first global index. Methods are collective."""

    def __init__(self, graph: Graph, comm: Comm, starts: np.ndarray) -> None:
        self._graph, self._comm, self._starts = graph, comm, starts
        self._plan: tuple[Route, np.ndarray] | None = None

    def __len__(self) -> int:
        return self._graph.size - self._graph.owned

    def forget_plan(self) -> None:
        """Whenever some rank may have gained a ghost."""
        self._plan = None

    def extended(self, owned_values: np.ndarray) -> np.ndarray:
        """The values of the owned sites, followed by those of the ghosts."""
        if self._comm.size == 1:
            return owned_values
        if self._plan is None:
            route = Route(self._comm, self._graph.ghost_owner_array())
            self._plan = route, route.forward(self._graph.ghost_name_array()) - self._starts[self._comm.rank]
        route, lent = self._plan
        return np.concatenate([owned_values, route.backward(owned_values[lent])])

    def halo(self, local: np.ndarray) -> Halo:
        """For these ghosts alone."""
        ghosts = local - self._graph.owned
        owners = self._graph.ghost_owner_array()[ghosts]
        return Halo.asking(self._comm, local, owners, self._graph.ghost_name_array()[ghosts] - self._starts[owners])
