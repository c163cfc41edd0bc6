"""Where our own messages travel, and what they have cost."""

from time import thread_time

from mpi4py import MPI

POST_TAGS, ROWS_TAG, HALO_TAG = (1, 2), 3, 4

_channel_key = MPI.Comm.Create_keyval(delete_fn=lambda comm, key, channel: channel.comm.Free())


class CpuClock:
    """Runs within `with`."""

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

    def count_exchange(self, messages: int, size: int) -> None:
        self.exchanges += messages > 0
        self.messages_sent += messages
        self.bytes_sent += size


def channel_of(comm: MPI.Intracomm) -> Channel:
    """Collective on first use."""
    channel = comm.Get_attr(_channel_key)
    if channel is None:
        channel = Channel(comm)
        comm.Set_attr(_channel_key, channel)
    return channel  # type: ignore[return-value]
