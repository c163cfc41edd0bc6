"""Writing one table on rank 0 from the batches of all ranks, where only a library can write the format."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from typing import Any

from mak_mpi.io.outputs.hdf5_output import reporting_write_faults
from mak_mpi.parallel.channel import TABLE_BATCH_TAG, channel_of
from mak_mpi.parallel.collective import Comm

Append = Callable[[Any], object]  # adds one encoded batch to a copy


def _arrivals(encoded: Any, comm: Comm) -> Iterator[Any]:
    """On rank 0, every rank's batch in turn; on the others, nothing."""
    own_comm = channel_of(comm).comm
    if comm.rank > 0:
        own_comm.send(encoded, 0, TABLE_BATCH_TAG)
        return
    yield encoded
    for rank in range(1, comm.size):
        yield own_comm.recv(source=rank, tag=TABLE_BATCH_TAG)


def _append_round(encoded: Any, append: Append | None, comm: Comm) -> None:
    """Collective. Rank 0, which alone has `append`, writes one batch of each rank."""
    arrivals = _arrivals(encoded, comm)
    try:
        for arrived in arrivals:
            if append is not None and arrived is not None:
                append(arrived)
    finally:
        for _ in arrivals:  # after a failure too, or the senders would wait for ever
            pass


def write_in_turn(
    name: Path, writer: Callable[[], AbstractContextManager[Append]], encoded_batches: Iterable[Any], comm: Comm
) -> None:
    """Collective. Each rank has a batch, or None, in every round. Rank 0 alone writes, and holds one at a time.

    `name` is what messages call the file.
    """
    channel_of(comm)  # making it is collective, so it cannot wait until a block that may fail on one rank
    with ExitStack() as files:
        with reporting_write_faults(name, comm):
            append = files.enter_context(writer()) if comm.rank == 0 else None
        for encoded in encoded_batches:
            with reporting_write_faults(name, comm):
                _append_round(encoded, append, comm)
        with reporting_write_faults(name, comm):
            files.close()
