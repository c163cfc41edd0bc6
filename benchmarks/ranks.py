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
    """The words that pin a command to the last core, and let it keep that core if the system allows."""
    words: list[object] = ["taskset", "-c", max(os.sched_getaffinity(0))]
    unpreempted = ["chrt", "--fifo", "1"]
    is_allowed = subprocess.run([*unpreempted, "true"], capture_output=True).returncode == 0
    if is_allowed:
        words += unpreempted
    return words


def cpu_times(bench: Bench, points: Points, ranks: int, repeats: int) -> Row:
    launcher = ["mpirun", "--bind-to", "none", "--mca", "mpi_yield_when_idle", 1, "-n"]
    job = [*on_one_core(), *WORKER, points.path, points.box]
    alone = []
    together = []
    for turn in range(repeats):
        alone.append(bench.kept(f"cpu-1-{turn}", points, [*launcher, 1, *job]))
        together.append(bench.kept(f"cpu-{ranks}-{turn}", points, [*launcher, ranks, *job]))
    seconds_alone = median(run["work_seconds"] for run in alone)
    seconds_together = median(run["work_seconds"] for run in together)
    return {
        "ranks": ranks,
        "one rank's seconds": seconds_alone,
        "summed seconds": seconds_together,
        "ratio": seconds_together / seconds_alone,
        "waiting seconds": median(run["waiting_seconds"] for run in together),
        "slowest rank over the mean": median(run["cost_imbalance"] for run in together),
    }


def on_ranks(bench: Bench, points: Points, ranks: int) -> Row:
    alone = bench.mak(points, 1, keep=True)
    run = bench.mak(points, ranks, keep=True)
    ghosts = run["ghost_fraction"] * run["points"]
    return {
        "ranks": ranks,
        "diagrams": run["diagrams"],
        "CG iterations": run["linear_iterations"],
        "against one rank": run["linear_iterations"] / alone["linear_iterations"],
        "ghosts per point": run["ghost_fraction"],
        "kB sent per ghost": run["bytes_sent"] / 1e3 / max(ghosts, 1),
        "messages per rank": run["messages_sent"] // ranks,
        "largest difference, Mpc/h": agreement(run["result"], alone["result"], points, bench.tol),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    shared_arguments(parser)
    points_arguments(parser)
    parser.add_argument("--ranks", type=int, nargs="*", default=[8, 64], help="the counts to compare with one rank")
    parser.add_argument("--cpu-ranks", type=int, default=8, help="the count whose CPU time is measured")
    parser.add_argument("--repeats", type=int, default=3, help="of the CPU times; 0 leaves them out")
    arguments = parser.parse_args()
    bench = Bench.from_arguments(arguments)
    points = Points.from_file(arguments.points, arguments.box)
    if arguments.repeats:
        print(markdown("CPU time of the solve", [cpu_times(bench, points, arguments.cpu_ranks, arguments.repeats)]))
    print(markdown("Iterations and traffic", [on_ranks(bench, points, ranks) for ranks in (1, *arguments.ranks)]))


if __name__ == "__main__":
    main()
