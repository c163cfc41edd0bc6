"""How much memory a job has used. The ranks of a node share one copy of the libraries' code."""

import resource
import sys

from mpi4py import MPI

from mak_mpi.parallel.collective import Comm
from mak_mpi.parallel.limits import KIBIBYTE, process_bytes


def peak_memory_bytes() -> int:
    """This process's peak resident size, with all that it shares."""
    own_peak = process_bytes("status", "VmHWM")
    if own_peak:  # the figure below starts from the peak of the launcher that the process was forked from
        return int(own_peak)
    bytes_per_unit = 1 if sys.platform == "darwin" else KIBIBYTE
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_per_unit


def _shared_memory_of_others() -> float:
    """MPI's buffers are resident in each rank that touches them, but only a part of them is charged to each."""
    own_part = process_bytes("smaps_rollup", "Pss_Shmem")
    if not own_part:  # before Linux 5.3
        return 0.0
    return process_bytes("status", "RssShmem") - own_part


def job_peak_memory_bytes(comm: Comm) -> int:
    """Collective. The sum of the ranks' peaks, in which what the ranks of a node share counts once.

    Only Linux says what is shared. Elsewhere it counts once per rank, so the sum is an upper bound.
    """
    if comm.size == 1:
        return peak_memory_bytes()
    mapped_files = process_bytes("status", "RssFile")
    own = peak_memory_bytes() - mapped_files - _shared_memory_of_others()
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    files_per_rank = node.allreduce(mapped_files, MPI.MAX) / node.size
    node.Free()
    return round(comm.allreduce(own + files_per_rank))
