"""The rank's side of ranks.py and hosts.py: one solve, with no start-up, files or mesh in its figures.

mpirun -n 8 python benchmarks/worker.py POINTS.npy BOX

Without arguments it only starts up, which gives the counts that start-up adds.
"""

import json
import sys
import time

import numpy as np
from mpi4py import MPI

from mak_mpi import solve_transport
from mak_mpi.parallel.channel import channel_of
from mak_mpi.parallel.collective import even_share

PINGS = 50


def one_way_seconds(comm: MPI.Intracomm) -> float:
    """Between the first rank and the last."""
    word, last, times = np.zeros(1), comm.size - 1, [0.0]
    for _ in range(PINGS if last else 0):
        start = time.perf_counter()
        if comm.rank == 0:
            comm.Send(word, last)
            comm.Recv(word, last)
        elif comm.rank == last:
            comm.Recv(word, 0)
            comm.Send(word, 0)
        times.append((time.perf_counter() - start) / 2)
    return float(np.median(times))


def start_up(comm: MPI.Intracomm) -> float:
    """Load the libraries and open the connections. Returns the latency."""
    solve_transport(np.random.default_rng(comm.rank).random((8, 3)), boxsize=1, tol=0.1, check_box=False)
    return one_way_seconds(comm)


def solve(path: str, box: float, latency: float, comm: MPI.Intracomm) -> None:
    rows, channel = np.load(path, mmap_mode="r"), channel_of(comm)
    points = np.array(rows[slice(*even_share(len(rows), comm))], np.float64)
    comm.Barrier()
    wall, cpu = time.perf_counter(), time.thread_time()
    waiting, exchanges = channel.waiting.seconds, channel.exchanges
    result = solve_transport(points, boxsize=box, check_box=False)
    wall, cpu, waiting = time.perf_counter() - wall, time.thread_time() - cpu, channel.waiting.seconds - waiting
    work, all_waiting = comm.allgather(cpu - waiting), comm.allreduce(waiting)
    if comm.rank == 0:
        figures = {"seconds": wall, "work_seconds": sum(work), "waiting_seconds": all_waiting}
        figures |= {"cost_imbalance": max(work) / np.mean(work)}
        figures |= {"latency": latency, "exchanges": channel.exchanges - exchanges}
        print(json.dumps({"points": len(rows), "ranks": comm.size, **figures, **result.statistics}))


if __name__ == "__main__":
    one_way = start_up(MPI.COMM_WORLD)
    if sys.argv[1:]:
        solve(sys.argv[1], float(sys.argv[2]), one_way, MPI.COMM_WORLD)
