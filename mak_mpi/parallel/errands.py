"""Sharing out pieces of work that any one rank can do by itself."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from mak_mpi.parallel.channel import channel_of
from mak_mpi.parallel.collective import Comm, fail_together

T = TypeVar("T")


def dealt_out(errands: Sequence[Callable[[], T]], comm: Comm) -> list[T]:
    """Collective. Each errand's (small) result, on every rank. Of several that fail, the first is reported."""
    results = []
    for round_start in range(0, len(errands), comm.size):
        with fail_together(comm):
            own = [errand() for errand in errands[round_start + comm.rank :][:1]]
        results += [result for share in comm.allgather(own) for result in share]
    return results


def _joined(own: dict[int, T], comm: Comm) -> dict[int, T]:
    return {number: result for share in comm.allgather(own) for number, result in share.items()}


def _done_meanwhile(errands: Sequence[Callable[[], T]], work: Callable[[], object], comm: Comm) -> dict[int, T]:
    """Collective. By their numbers, the results of the errands that the other ranks do while the last one works."""
    others = comm.size - 1
    own_comm = channel_of(comm).comm
    own = {}
    with fail_together(comm):
        if comm.rank == others:
            try:
                work()
            finally:
                own_comm.Ibarrier().Wait()
        else:
            work_ends = own_comm.Ibarrier()
            try:
                for number in range(comm.rank, len(errands), others):
                    if work_ends.Test():
                        break
                    own[number] = errands[number]()
            finally:
                work_ends.Wait()
    return _joined(own, comm)


def dealt_around(work: Callable[[], object], errands: Sequence[Callable[[], T]], comm: Comm) -> list[T]:
    """Collective. The last rank does `work`, and the others start on the errands. Then all share those that are left.

    This gives each errand's (small) result, on every rank. Errands should be short, since none is broken off.
    """
    results = _done_meanwhile(errands, work, comm)
    left = [number for number in range(len(errands)) if number not in results]
    with fail_together(comm):
        own = {number: errands[number]() for number in left[comm.rank :: comm.size]}
    results |= _joined(own, comm)
    return [results[number] for number in range(len(errands))]
