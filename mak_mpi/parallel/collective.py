"""Small collective operations, and errors that reach every rank."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
from mpi4py import MPI

from mak_mpi.errors import InputError, MakError
from mak_mpi.parallel.channel import channel_of
from mak_mpi.parallel.launcher import warn_of_wrong_launcher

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
    return mpicomm if type(mpicomm) is Comm else Comm(mpicomm)


def require_same_ranks(first: Comm, second: Comm) -> None:
    if MPI.Comm.Compare(first, second) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError("the two fields are spread over different ranks. Make both with the same mpicomm.")


def _as_expected(error: Exception) -> MakError | None:
    if isinstance(error, MakError):
        return error
    if isinstance(error, MemoryError):
        return MakError(f"out of memory ({error}). Use more nodes, or fewer particles or mesh cells.")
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
    first = comm.allreduce(comm.size if error is None else comm.rank, MPI.MIN)
    if first == comm.size:
        return
    shared = None
    if comm.rank == first and error is not None:
        expected = _as_expected(error)
        if expected is None and comm.size == 1:
            raise error
        shared = expected or MakError(f"rank {first} failed with {type(error).__name__}: {error}")
    raise comm.bcast(shared, root=first) from error


def on_root(comm: Comm, work: Callable[[], T]) -> T:
    """Collective. Run `work` on rank 0 and give its (small) result, or its error, to every rank."""
    result = None
    with fail_together(comm):
        if comm.rank == 0:
            result = work()
    return comm.bcast(result)


def even_share(total: int, comm: Comm) -> tuple[int, int]:
    """This rank's [start, stop) of `total` rows dealt out in contiguous, nearly equal runs."""
    return total * comm.rank // comm.size, total * (comm.rank + 1) // comm.size


def offset_and_total(count: int, comm: Comm) -> tuple[int, int]:
    """Collective. The number of rows on lower ranks, and on all of them."""
    return comm.exscan(int(count)) or 0, comm.allreduce(int(count))


def reduce_array(comm: Comm, local: np.ndarray, op: MPI.Op = MPI.SUM) -> np.ndarray:
    """Collective. The element-wise reduction of a small array, on every rank."""
    result = np.array(local, order="C")
    with channel_of(comm).waiting:
        comm.Allreduce(MPI.IN_PLACE, result, op)
    return result


def reduce_number(comm: Comm, value: float, op: MPI.Op = MPI.SUM) -> float:
    """Collective. Like `comm.allreduce` of a float, which pickles it and passes over the network twice."""
    return float(reduce_array(comm, np.array([value], np.float64), op)[0])


def require_root(mpiroot: int | None, comm: Comm) -> None:
    if mpiroot is not None and mpiroot not in range(comm.size):
        raise InputError(f"mpiroot is {mpiroot}, but the ranks are 0 to {comm.size - 1}.")


def column_ranges(values: np.ndarray, comm: Comm) -> tuple[np.ndarray, np.ndarray]:
    """Collective. The least and the greatest of each column."""
    columns = values.reshape(len(values), values.shape[1] if values.ndim > 1 else 1).T
    low, high = [column.min(initial=np.inf) for column in columns], [column.max(initial=-np.inf) for column in columns]
    return reduce_array(comm, np.array(low), MPI.MIN), reduce_array(comm, np.array(high), MPI.MAX)
