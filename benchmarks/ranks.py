"""What more ranks cost in work and in iterations, and whether they agree with one. It needs only one machine.

python benchmarks/ranks.py POINTS.npy BOX --ranks 8 64 128

For the CPU time, all ranks share one core. Work is their CPU time, the system's included, less what they spend in
waiting for messages. They evict each other from the core's caches, which makes it an upper bound. Where the system
allows it, a rank keeps the core until it has to wait, so that this happens less often.
"""

import argparse
import os
import subprocess
from statistics import median

from measure import WORKER, Bench, Points, Row, agreement, markdown, points_arguments, shared_arguments


def on_one_core() -> list[object]:
    unpreempted = ["chrt", "--fifo", "1"]
    is_allowed = subprocess.run([*unpreempted, "true"], capture_output=True).returncode == 0
    return ["taskset", "-c", max(os.sched_getaffinity(0)), *(unpreempted if is_allowed else [])]


def cpu_times(bench: Bench, points: Points, ranks: int, repeats: int) -> list[Row]:
    launcher = ["mpirun", "--bind-to", "none", "--mca", "mpi_yield_when_idle", 1, "-n"]
    job = [*on_one_core(), *WORKER, points.path, points.box]
    turns = [
        [bench.kept(f"cpu-{count}-{turn}", points, [*launcher, count, *job]) for count in (1, ranks)]
        for turn in range(repeats)
    ]
    alone, together = (median(run["work_seconds"] for run in runs) for runs in zip(*turns, strict=True))
    row = {"ranks": ranks, "one rank's seconds": alone, "summed seconds": together, "ratio": together / alone}
    row["waiting seconds"] = median(turn[1]["waiting_seconds"] for turn in turns)
    return [row | {"slowest rank over the mean": median(turn[1]["cost_imbalance"] for turn in turns)}]


def on_ranks(bench: Bench, points: Points, ranks: int) -> Row:
    alone, run = (bench.mak(points, count, keep=True) for count in (1, ranks))
    return {
        "ranks": ranks,
        "diagrams": run["diagrams"],
        "CG iterations": run["linear_iterations"],
        "against one rank": run["linear_iterations"] / alone["linear_iterations"],
        "ghosts a point": run["ghost_fraction"],
        "kB sent a ghost": run["bytes_sent"] / 1e3 / max(run["ghost_fraction"] * run["points"], 1),
        "messages a rank": run["messages_sent"] // ranks,
        "largest difference, Mpc/h": agreement(run["result"], alone["result"], points, bench.tol),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    shared_arguments(parser)
    points_arguments(parser)
    parser.add_argument("--ranks", type=int, nargs="*", default=[8, 64])
    parser.add_argument("--cpu-ranks", type=int, default=8)
    parser.add_argument("--repeats", type=int, default=3, help="of the CPU times; 0 leaves them out")
    arguments = parser.parse_args()
    bench, points = Bench.from_arguments(arguments), Points.from_arguments(arguments)
    if arguments.repeats:
        print(markdown("CPU time of the solve", cpu_times(bench, points, arguments.cpu_ranks, arguments.repeats)))
    print(markdown("Iterations and traffic", [on_ranks(bench, points, ranks) for ranks in (1, *arguments.ranks)]))


if __name__ == "__main__":
    main()
