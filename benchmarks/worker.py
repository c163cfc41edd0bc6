"""The rank's side of ranks.py and hosts.py: one solve, with no start-up, files or mesh in its figures.

mpirun -n 8 python benchmarks/worker.py POINTS.npy BOX

Without arguments it only starts up, which gives the counts that start-up adds.
"""

import argparse
import json
import time

import numpy as np
from mpi4py import MPI

from mak_mpi import solve_transport
from mak_mpi.parallel.channel import channel_of
from mak_mpi.parallel.collective import even_share

PINGS = 50


def one_way_seconds(comm: MPI.Intracomm) -> float:
    """Between the first rank and the last."""
    last = comm.size - 1
    if last == 0:
        return 0.0
    word = np.zeros(1)
    times = [0.0]
    for _ in range(PINGS):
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
    rows = np.load(path, mmap_mode="r")
    start, stop = even_share(len(rows), comm)
    points = np.array(rows[start:stop], np.float64)
    channel = channel_of(comm)
    comm.Barrier()

    wall_before = time.perf_counter()
    cpu_before = time.thread_time()
    waiting_before = channel.waiting.seconds
    exchanges_before = channel.exchanges
    result = solve_transport(points, boxsize=box, check_box=False)
    wall = time.perf_counter() - wall_before
    cpu = time.thread_time() - cpu_before
    waiting = channel.waiting.seconds - waiting_before

    work_per_rank = comm.allgather(cpu - waiting)
    all_waiting = comm.allreduce(waiting)
    if comm.rank == 0:
        figures = {
            "points": len(rows),
            "ranks": comm.size,
            "seconds": wall,
            "work_seconds": sum(work_per_rank),
            "waiting_seconds": all_waiting,
            "cost_imbalance": max(work_per_rank) / np.mean(work_per_rank),
            "latency": latency,
            "exchanges": channel.exchanges - exchanges_before,
        }
        print(json.dumps({**figures, **result.statistics}))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("points", nargs="?", metavar="POINTS.npy", help="positions in Mpc/h")
    parser.add_argument("box", nargs="?", type=float, help="the side of their box, in Mpc/h")
    arguments = parser.parse_args()
    latency = start_up(MPI.COMM_WORLD)
    if arguments.points is not None:
        solve(arguments.points, arguments.box, latency, MPI.COMM_WORLD)


if __name__ == "__main__":
    main()
