"""Where our own messages travel, and what they have cost."""

from time import thread_time

from mpi4py import MPI

# Each kind of message has its own tag, so that it cannot match a receive of another kind.
POST_TAGS = (1, 2)
ROWS_TAG = 3
HALO_TAG = 4
TABLE_BATCH_TAG = 5
WRITTEN_PARTS_TAG = 6

_channel_key = MPI.Comm.Create_keyval(delete_fn=lambda comm, key, channel: channel.comm.Free())


class CpuClock:
    """Adds up the processor time that this thread spends within its `with` blocks."""

    seconds = 0.0

    def __enter__(self) -> None:
        self.seconds -= thread_time()

    def __exit__(self, *_: object) -> None:
        self.seconds += thread_time()


class Channel:
    """A private copy of a communicator, so that our messages never match the caller's, with traffic counters."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.comm = comm.Dup()
        self.posts = 0
        self.exchanges = 0
        self.bytes_sent = 0
        self.messages_sent = 0
        self.waiting = CpuClock()  # MPI polls while it waits, which would otherwise pass for work

    def count_exchange(self, messages: int, byte_count: int) -> None:
        if messages > 0:
            self.exchanges += 1
        self.messages_sent += messages
        self.bytes_sent += byte_count


def channel_of(comm: MPI.Intracomm) -> Channel:
    """The channel that lasts as long as `comm` does. Collective on first use, which makes it."""
    channel = comm.Get_attr(_channel_key)
    if channel is None:
        channel = Channel(comm)
        comm.Set_attr(_channel_key, channel)
    return channel  # type: ignore[return-value]
