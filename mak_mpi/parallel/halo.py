"""Refreshing the ghosts' entries of a vector many times over, with no work but the messages."""

from itertools import accumulate
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from mak_mpi._kernels.laplacian import distinct_in_runs
from mak_mpi.parallel.channel import HALO_TAG, channel_of
from mak_mpi.parallel.collective import Comm
from mak_mpi.parallel.route import Route


class Shared(NamedTuple):
    """Places in a vector, in runs, and the length of each rank's run."""

    places: np.ndarray
    counts: dict[int, int]

    def runs(self, buffer: np.ndarray) -> list[tuple[np.ndarray, int]]:
        ends = accumulate(self.counts.values())
        return [(buffer[end - count : end], rank) for (rank, count), end in zip(self.counts.items(), ends, strict=True)]

    def merged(self, labels: np.ndarray) -> tuple["Shared", np.ndarray]:
        """Each run's distinct labels, and for each place, which of them it has. The label -1 stays as it is."""
        distinct, lengths, which = distinct_in_runs(labels, list(self.counts.values()))
        return Shared(distinct, {rank: n for rank, n in zip(self.counts, lengths, strict=True) if n}), which


class Halo:
    """What one rank lends, another borrows in the same order. Only those two take part. Call `free` at the end."""

    def __init__(self, comm: Comm, lent: Shared, borrowed: Shared) -> None:
        self.comm, self._lent, self._borrowed = comm, lent, borrowed
        self._channel = channel_of(comm)
        self._outbox, self._inbox = np.empty(len(lent.places)), np.empty(len(borrowed.places))
        private = self._channel.comm
        receives = [private.Recv_init(run, rank, HALO_TAG) for run, rank in borrowed.runs(self._inbox)]
        sends = [private.Send_init(run, rank, HALO_TAG) for run, rank in lent.runs(self._outbox)]
        self._requests, self._messages = receives + sends, len(sends)

    @classmethod
    def asking(cls, comm: Comm, places: np.ndarray, owners: np.ndarray, places_there: np.ndarray) -> "Halo":
        """Collective. Tells the owners what this rank borrows."""
        order = np.argsort(owners, kind="stable")
        route = Route(comm, owners[order])
        lent = Shared(route.forward(places_there[order]), route.incoming)
        return cls(comm, lent, Shared(places[order], route.outgoing))

    def reversed(self) -> "Halo":
        return Halo(self.comm, self._borrowed, self._lent)

    def refresh(self, vector: np.ndarray) -> None:
        if self._requests:
            self._outbox[:] = vector.take(self._lent.places)
            MPI.Prequest.Startall(self._requests)
            with self._channel.waiting:
                MPI.Request.Waitall(self._requests)
            vector[self._borrowed.places] = self._inbox
            self._channel.count_exchange(self._messages, self._outbox.nbytes)

    def merged(self, label: np.ndarray, count: int) -> tuple["Halo", int]:
        """The halo of `count` groups of rows, and its number of ghosts. Fills in the ghosts' part of `label`.

        Both sides can work out which groups they share, so this needs one refresh and no collective.
        """
        self.refresh(label)
        lent, _ = self._lent.merged(label[self._lent.places])
        borrowed, which = self._borrowed.merged(label[self._borrowed.places])
        label[self._borrowed.places] = np.where(which < 0, -1, count + which)
        ghosts = len(borrowed.places)
        return Halo(self.comm, lent, Shared(np.arange(count, count + ghosts), borrowed.counts)), ghosts

    def free(self) -> None:
        while self._requests:
            self._requests.pop().Free()
