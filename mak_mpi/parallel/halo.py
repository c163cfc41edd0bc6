"""Refreshing the ghosts' entries of a vector many times over, with no work but the messages.

A *halo* here is the plan of that exchange, and no clump of matter. A rank *lends* the entries that it owns and that
others need, and *borrows* those of its ghosts.
"""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from mak_mpi._kernels.laplacian import add_at, distinct_in_runs
from mak_mpi.parallel.channel import HALO_TAG, channel_of
from mak_mpi.parallel.collective import Comm
from mak_mpi.parallel.route import Route

NO_LABEL = -1  # of a row that belongs to no group; the kernels know this value too


class Shared(NamedTuple):
    """Places in a vector, in runs, and the length of each rank's run."""

    places: np.ndarray
    counts: dict[int, int]

    def runs(self, buffer: np.ndarray) -> dict[int, np.ndarray]:
        """Each rank's part of a buffer that has one entry per place."""
        runs = {}
        start = 0
        for rank, count in self.counts.items():
            runs[rank] = buffer[start : start + count]
            start += count
        return runs

    def merged(self, labels: np.ndarray) -> tuple["Shared", np.ndarray]:
        """Each run's distinct labels, and for each place, which of them it has. NO_LABEL stays as it is."""
        distinct, lengths, which = distinct_in_runs(labels, list(self.counts.values()))
        counts = {rank: length for rank, length in zip(self.counts, lengths, strict=True) if length > 0}
        return Shared(distinct, counts), which


class _Exchange:
    """Messages between buffers that stay in place, so that MPI prepares them only once."""

    def __init__(self, comm: Comm, outgoing: dict[int, np.ndarray], incoming: dict[int, np.ndarray]) -> None:
        self._channel = channel_of(comm)
        private = self._channel.comm
        receives = [private.Recv_init(run, rank, HALO_TAG) for rank, run in incoming.items()]
        sends = [private.Send_init(run, rank, HALO_TAG) for rank, run in outgoing.items()]
        self._requests = receives + sends
        self._send_count = len(sends)
        self._byte_count = sum(run.nbytes for run in outgoing.values())

    def run(self) -> None:
        MPI.Prequest.Startall(self._requests)
        with self._channel.waiting:
            MPI.Request.Waitall(self._requests)
        self._channel.count_exchange(self._send_count, self._byte_count)

    def free(self) -> None:
        while self._requests:
            self._requests.pop().Free()


class Halo:
    """What one rank lends, another borrows in the same order. Only those two take part. Call `free` at the end."""

    def __init__(self, comm: Comm, lent: Shared, borrowed: Shared) -> None:
        self.comm = comm
        self._lent = Shared(lent.places.astype(np.intp, copy=False), lent.counts)
        self._borrowed = borrowed
        self._lent_values = np.empty(len(lent.places))
        self._borrowed_values = np.empty(len(borrowed.places))
        lent_runs = lent.runs(self._lent_values)
        borrowed_runs = borrowed.runs(self._borrowed_values)
        self._lending = _Exchange(comm, lent_runs, borrowed_runs)
        self._returning = _Exchange(comm, borrowed_runs, lent_runs)
        self._is_empty = not lent_runs and not borrowed_runs

    @classmethod
    def asking(cls, comm: Comm, places: np.ndarray, owners: np.ndarray, places_at_owners: np.ndarray) -> "Halo":
        """Collective. The halo that fills these places of this rank's vector. The owners are told what to lend."""
        order = np.argsort(owners, kind="stable")
        route = Route(comm, owners[order])
        lent = Shared(route.forward(places_at_owners[order]), route.incoming)
        borrowed = Shared(places[order], route.outgoing)
        return cls(comm, lent, borrowed)

    def reversed(self) -> "Halo":
        """The halo that copies the other way."""
        return Halo(self.comm, lent=self._borrowed, borrowed=self._lent)

    def refresh(self, vector: np.ndarray) -> None:
        """Overwrite the borrowed entries with their owners' values."""
        if self._is_empty:
            return
        self._lent_values[:] = vector.take(self._lent.places)
        self._lending.run()
        vector[self._borrowed.places] = self._borrowed_values

    def add_to_owners(self, vector: np.ndarray) -> None:
        """Add the borrowed entries to their owners' values. This is the transpose of `refresh`."""
        if self._is_empty:
            return
        self._borrowed_values[:] = vector.take(self._borrowed.places)
        self._returning.run()
        add_at(vector, self._lent.places, self._lent_values)

    def merged(self, label: np.ndarray, count: int) -> tuple["Halo", int]:
        """The halo of `count` groups of rows, and its number of ghosts. Fills in the ghosts' part of `label`.

        Both sides can work out which groups they share, so this needs one refresh and no collective.
        """
        self.refresh(label)
        lent, _ = self._lent.merged(label[self._lent.places])
        foreign_groups, which = self._borrowed.merged(label[self._borrowed.places])
        label[self._borrowed.places] = np.where(which == NO_LABEL, NO_LABEL, count + which)
        ghost_count = len(foreign_groups.places)
        borrowed = Shared(np.arange(count, count + ghost_count), foreign_groups.counts)
        return Halo(self.comm, lent, borrowed), ghost_count

    def free(self) -> None:
        self._lending.free()
        self._returning.free()
