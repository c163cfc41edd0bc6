"""Sending rows to the ranks that need them, and answers back. Only ranks with rows for each other communicate."""

import numpy as np
from mpi4py import MPI

from mak_mpi.parallel.channel import POST_TAGS, ROWS_TAG, Channel, channel_of
from mak_mpi.parallel.collective import Comm

# MPI counts are 32-bit, so longer messages go in pieces.
MAX_MESSAGE_BYTES = 1 << 30
MOST_16_BIT_RANKS = 1 << 16


def post(comm: Comm, messages: dict[int, np.ndarray], flag: int = 0) -> tuple[dict[int, np.ndarray], int]:
    """Collective. Deliver int64 arrays to ranks that do not expect them. Returns them by sender, and the largest flag.

    There is no all-to-all: a rank whose synchronous sends have ended enters a reduction, and listens until that ends.
    This is the nonblocking consensus of Hoefler, Siebert & Lumsdaine (2010).
    """
    channel = channel_of(comm)
    private = channel.comm
    # A fast rank can start the next post while a slow one still listens for this one, so the tags alternate.
    tag = POST_TAGS[channel.posts % len(POST_TAGS)]
    channel.posts += 1
    received = {rank: words for rank, words in messages.items() if rank == comm.rank}
    others = {rank: words for rank, words in messages.items() if rank != comm.rank}
    sends = [private.Issend([words, MPI.INT64_T], rank, tag) for rank, words in others.items()]
    channel.count_exchange(len(others), sum(words.nbytes for words in others.values()))
    status = MPI.Status()
    largest_flag = np.array([flag])
    reduction = None
    with channel.waiting:
        while reduction is None or not reduction.Test():
            if private.Iprobe(MPI.ANY_SOURCE, tag, status):
                received[status.source] = np.empty(status.Get_count(MPI.INT64_T), np.int64)
                private.Recv([received[status.source], MPI.INT64_T], status.source, tag)
            elif reduction is None and MPI.Request.Testall(sends):
                reduction = private.Iallreduce(MPI.IN_PLACE, largest_flag, MPI.MAX)
    by_sender = dict(sorted(received.items()))
    return by_sender, int(largest_flag.item())


def _runs(rows: np.ndarray, counts: dict[int, int]) -> dict[int, np.ndarray]:
    """The bytes of each rank's run of rows."""
    runs = {}
    start = 0
    for rank, count in counts.items():
        runs[rank] = rows[start : start + count].reshape(-1).view(np.uint8)
        start += count
    return runs


def _pieces(run: np.ndarray) -> list[np.ndarray]:
    return [run[start : start + MAX_MESSAGE_BYTES] for start in range(0, len(run), MAX_MESSAGE_BYTES)]


def _exchange(channel: Channel, rows: np.ndarray, outgoing: dict[int, int], incoming: dict[int, int]) -> np.ndarray:
    """Send runs of rows and receive others. Both dicts give a count of rows per rank."""
    comm = channel.comm
    received = np.empty((sum(incoming.values()), *rows.shape[1:]), rows.dtype)
    sources = _runs(np.ascontiguousarray(rows), outgoing)
    targets = _runs(received, incoming)
    if comm.rank in sources:
        own_target = targets.pop(comm.rank)
        own_target[:] = sources.pop(comm.rank)
    requests = [comm.Irecv(piece, rank, ROWS_TAG) for rank, run in targets.items() for piece in _pieces(run)]
    requests += [comm.Isend(piece, rank, ROWS_TAG) for rank, run in sources.items() for piece in _pieces(run)]
    channel.count_exchange(len(sources), sum(len(run) for run in sources.values()))
    with channel.waiting:
        MPI.Request.Waitall(requests)
    return received


class Route:
    """A reusable plan that sends row i to rank `destination[i]`. Making and using one is collective.

    Rows arrive ordered by sending rank, and in their original order within it.
    With `run_lengths`, the rows are already in order: that many go to each entry of an ascending `destination`.
    `outgoing` and `incoming` count the rows that go to each rank, and that come from each.
    """

    def __init__(self, comm: Comm, destination: np.ndarray, run_lengths: np.ndarray | None = None) -> None:
        self._channel = channel_of(comm)
        self._order = None
        if np.any(destination[1:] < destination[:-1]):
            # NumPy's stable sort is a radix sort for 16-bit keys.
            key_type = np.uint16 if comm.size <= MOST_16_BIT_RANKS else np.int32
            self._order = np.argsort(destination.astype(key_type), kind="stable")
        counts = np.bincount(destination, run_lengths)
        self.outgoing = {int(rank): int(counts[rank]) for rank in np.flatnonzero(counts)}
        announcements = {rank: np.array([count], np.int64) for rank, count in self.outgoing.items()}
        announced, _ = post(comm, announcements)
        self.incoming = {rank: int(count.item()) for rank, count in announced.items()}

    def forward(self, rows: np.ndarray) -> np.ndarray:
        """Send one row per entry of `destination`; return the rows that were sent here."""
        if self._order is not None:
            rows = np.take(rows, self._order, axis=0)
        return _exchange(self._channel, rows, self.outgoing, self.incoming)

    def backward(self, answers: np.ndarray) -> np.ndarray:
        """Send one answer per received row to its sender; return the answers in the order of `destination`."""
        ordered = _exchange(self._channel, answers, self.incoming, self.outgoing)
        if self._order is None:
            return ordered
        restored = np.empty_like(ordered)
        restored[self._order] = ordered
        return restored
