"""Small collective operations, and errors that reach every rank."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
from mpi4py import MPI

from mak_mpi.errors import InputError, MakError
from mak_mpi.parallel.channel import channel_of
from mak_mpi.parallel.launcher import warn_of_wrong_launcher
from mak_mpi.parallel.limits import is_out_of_memory, out_of_memory

T = TypeVar("T")
Comm = MPI.Intracomm


def comm_or_world(mpicomm: Comm | None) -> Comm:
    """The caller's communicator as a plain one: subclasses such as pkl5's change the methods that we rely on."""
    if mpicomm is None:
        warn_of_wrong_launcher()
        return MPI.COMM_WORLD
    if hasattr(mpicomm, "tompi4py"):  # PETSc's
        mpicomm = mpicomm.tompi4py()
    if not isinstance(mpicomm, MPI.Comm):
        raise InputError(f"mpicomm is a {type(mpicomm).__name__}. Pass an mpi4py intracommunicator, or None.")
    if mpicomm == MPI.COMM_NULL:
        raise InputError("mpicomm is COMM_NULL on this rank. Call mak_mpi only on the ranks of a live communicator.")
    if mpicomm.Is_inter():
        raise InputError("mpicomm is an intercommunicator. Pass one of its groups' own, or its Merge().")
    if type(mpicomm) is Comm:
        return mpicomm
    return Comm(mpicomm)


def require_same_ranks(first: Comm, second: Comm) -> None:
    if MPI.Comm.Compare(first, second) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError("the two fields are spread over different ranks. Make both with the same mpicomm.")


def _as_expected(error: Exception) -> MakError | None:
    """The error with a remedy, if it is of a kind that users can mend."""
    if isinstance(error, MakError):
        return error
    if is_out_of_memory(error):
        return out_of_memory(error)
    if isinstance(error, OSError):
        return MakError(f"{error}. Check the path and its file system.")
    return None


@contextmanager
def fail_together(comm: Comm) -> Iterator[None]:
    """Collective. If the block fails on any rank, raise on all of them. The block itself must not communicate."""
    error: Exception | None = None
    try:
        yield
    except Exception as caught:
        error = caught
    no_rank = comm.size
    failed = np.array([no_rank if error is None else comm.rank])
    comm.Allreduce(MPI.IN_PLACE, failed, MPI.MIN)  # in half the hops that a pickled number takes
    first_failed = failed.item()
    if first_failed == no_rank:
        return
    shared = None
    if comm.rank == first_failed and error is not None:
        expected = _as_expected(error)
        if expected is None and comm.size == 1:
            raise error
        shared = expected or MakError(f"rank {first_failed} failed with {type(error).__name__}: {error}")
    raise comm.bcast(shared, root=first_failed) from error


def on_root(comm: Comm, work: Callable[[], T]) -> T:
    """Collective. Run `work` on rank 0 and give its (small) result, or its error, to every rank."""
    result = None
    with fail_together(comm):
        if comm.rank == 0:
            result = work()
    return comm.bcast(result)


def divide_up(total: int, parts: int) -> int:
    """The quotient, rounded up."""
    return (total + parts - 1) // parts


def even_share(total: int, comm: Comm) -> tuple[int, int]:
    """This rank's [start, stop) of `total` rows dealt out in contiguous, nearly equal runs."""
    start = total * comm.rank // comm.size
    stop = total * (comm.rank + 1) // comm.size
    return start, stop


def offset_and_total(count: int, comm: Comm) -> tuple[int, int]:
    """Collective. The number of rows on lower ranks, and on all of them."""
    offset = comm.exscan(int(count)) or 0  # rank 0 gets None
    total = comm.allreduce(int(count))
    return offset, total


def reduce_array(comm: Comm, local: np.ndarray, op: MPI.Op = MPI.SUM) -> np.ndarray:
    """Collective. The element-wise reduction of a small array, on every rank."""
    result = np.array(local, order="C")
    with channel_of(comm).waiting:
        comm.Allreduce(MPI.IN_PLACE, result, op)
    return result


def reduce_number(comm: Comm, value: float, op: MPI.Op = MPI.SUM) -> float:
    """Collective. The reduction of one float. `comm.allreduce` would pickle it, and cross the network twice."""
    (reduced,) = reduce_array(comm, np.array([value], np.float64), op)
    return float(reduced)


def require_root(mpiroot: int | None, comm: Comm) -> None:
    if mpiroot is not None and mpiroot not in range(comm.size):
        raise InputError(f"mpiroot is {mpiroot}, but the ranks are 0 to {comm.size - 1}.")


def column_ranges(values: np.ndarray, comm: Comm) -> tuple[np.ndarray, np.ndarray]:
    """Collective. The least and the greatest of each column."""
    column_count = values.shape[1] if values.ndim > 1 else 1
    columns = values.reshape(len(values), column_count).T
    least = np.array([column.min(initial=np.inf) for column in columns])
    greatest = np.array([column.max(initial=-np.inf) for column in columns])
    return reduce_array(comm, least, MPI.MIN), reduce_array(comm, greatest, MPI.MAX)
