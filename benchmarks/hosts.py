"""Runs the job on several test hosts, with MPI over TCP: whole, killed and resumed, and with delays on the links.

python benchmarks/hosts.py POINTS.npy BOX

It needs root and Open MPI. network.py makes the hosts and removes them, and every job has a time limit.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

from measure import WORKER, Bench, Points, Row, agreement, markdown, points_arguments, shared_arguments
from network import Network, missing_requirement, private_hosts

from mak_mpi.box.resources import network_hops
from mak_mpi.io.outputs.checkpoint import checkpoint_beside

TIME_LIMIT = 900  # seconds per job
# Importing mak_mpi starts MPI here. Unlike the C environment, os.environ holds nothing that this has added.
DETACHED: dict[str, Any] = {"stdin": subprocess.DEVNULL, "env": os.environ}


def finish(command: list[str]) -> str:
    job = subprocess.run(command, capture_output=True, text=True, timeout=TIME_LIMIT, **DETACHED)
    if job.returncode:
        raise SystemExit(f"{job.stdout}{job.stderr}\nfailed: {command[-1]}")
    return job.stdout


def lose_a_host(network: Network, command: list[str], result: Path) -> None:
    """Kill all that runs on the last host, as soon as the first step has been saved."""
    job = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, **DETACHED)
    deadline = time.monotonic() + TIME_LIMIT
    while not checkpoint_beside(result).exists() and job.poll() is None and time.monotonic() < deadline:
        time.sleep(0.01)
    network.kill(network.hosts[-1])
    if job.wait(TIME_LIMIT) == 0 or result.exists() or not checkpoint_beside(result).exists():
        raise SystemExit("the job did not fail in the middle of its solve. Give it more points.")


def reconstruct_on(
    network: Network, ranks_per_host: int, bench: Bench, points: Points, result: Path, *more: str
) -> list[str]:
    return network.command(ranks_per_host, sys.executable, *bench.reconstruct(points, result), *more)


def agreements(bench: Bench, points: Points, hosts: int, ranks_per_host: int) -> list[Row]:
    alone = bench.mak(points, keep=True)["result"]
    whole = bench.folder / "hosts-whole.h5"
    resumed = bench.folder / "hosts-resumed.h5"
    resumed.unlink(missing_ok=True)
    checkpoint_beside(resumed).unlink(missing_ok=True)
    with private_hosts(hosts) as network:
        command = partial(reconstruct_on, network, ranks_per_host, bench, points)
        finish(command(whole, "--overwrite"))
        lose_a_host(network, command(resumed), resumed)
        if "step 1:" in finish(command(resumed, "--resume")):
            raise SystemExit("the job began afresh instead of resuming")
    return [
        {"run": name, "largest difference from one rank, Mpc/h": agreement(result, alone, points, bench.tol)}
        for name, result in (("whole", whole), ("one host killed, then resumed", resumed))
    ]


def monitored(network: Network, ranks_per_host: int, folder: Path, *arguments: Any) -> tuple[str, int]:
    """The worker's output, and the messages that its first rank sends within collectives, by Open MPI's own count."""
    monitoring = {
        "pml": "ob1,monitoring",
        "pml_monitoring_enable": 2,  # count the messages within collectives apart from the rest
        "pml_monitoring_enable_output": 3,  # write a file per rank
        "pml_monitoring_filename": folder / "messages",
    }
    output = finish(network.command(ranks_per_host, *WORKER, *arguments, options=monitoring))
    per_receiver = re.findall(r"(?m)^I\t.*\t(\d+) msgs sent", (folder / "messages.0.prof").read_text())
    return output, sum(map(int, per_receiver))


def counts(points: Points, hosts: int, ranks_per_host: int, folder: Path) -> Row:
    """The first rank's exchanges, and its messages within collectives, in one solve without the start-up."""
    with private_hosts(hosts) as network:
        _, in_start_up = monitored(network, ranks_per_host, folder)
        output, in_all = monitored(network, ranks_per_host, folder, points.path, points.box)
    run = json.loads(output)
    in_collectives = in_all - in_start_up
    return {
        "input": points.name,
        "ranks": run["ranks"],
        "CG iterations": run["linear_iterations"],
        "exchanges": run["exchanges"],
        "messages in collectives": in_collectives,
        "hops": run["exchanges"] + in_collectives,
        "modelled hops": network_hops(run["points"], run["ranks"]),
    }


def timed_with_delay(points: Points, hosts: int, delay_ms: float) -> Row:
    with private_hosts(hosts, delay_ms) as network:
        return json.loads(finish(network.command(1, *WORKER, points.path, points.box)))


def latencies(points: Points, hosts: int, counted: Row, delays: list[float], repeats: int) -> list[Row]:
    """Hops times the added latency, from the least delay on: the delay line costs time of its own for each packet."""
    turns = [[timed_with_delay(points, hosts, delay) for delay in (0, *sorted(delays))] for _ in range(repeats)]
    rows: list[Row] = []
    for runs in zip(*turns, strict=True):
        latency = median(run["latency"] for run in runs)
        rows.append({"latency, ms": 1e3 * latency, "seconds": median(run["seconds"] for run in runs)})
    _, least_delayed, *more_delayed = rows
    for row in more_delayed:
        added_latency = (row["latency, ms"] - least_delayed["latency, ms"]) / 1e3
        row["added seconds"] = row["seconds"] - least_delayed["seconds"]
        row["from the hops"] = added_latency * counted["hops"]
        row["from the modelled hops"] = added_latency * counted["modelled hops"]
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    shared_arguments(parser)
    points_arguments(parser)
    add = parser.add_argument
    add("--hosts", type=int, default=4, help="how many to make (default: %(default)s)")
    add("--ranks-per-host", "--ranks-a-host", type=int, default=2, help="the runs with delays have one")
    add("--delays", type=float, nargs="*", default=[1, 4, 8], help="in ms on each link; a message crosses two")
    add("--delay-side", type=int, default=24, help="side^3 points for those runs: few, as the delay line is slow")
    add("--repeats", type=int, default=3, help="of the runs with delays")
    arguments = parser.parse_args()
    missing = missing_requirement(bool(arguments.delays))
    if missing:
        raise SystemExit(f"this benchmark cannot run: {missing}")
    bench = Bench.from_arguments(arguments)
    points = Points.from_file(arguments.points, arguments.box)
    hosts = arguments.hosts
    print(markdown(f"On {hosts} hosts", agreements(bench, points, hosts, arguments.ranks_per_host)), flush=True)

    small = bench.box(arguments.delay_side, 1)
    small_counts = counts(small, hosts, 1, bench.folder)
    large_counts = [counts(points, hosts, ranks_per_host, bench.folder) for ranks_per_host in (1, 4)]
    print(markdown("Counts", [small_counts, *large_counts]), flush=True)
    if arguments.delays:
        print(markdown("With delays", latencies(small, hosts, small_counts, arguments.delays, arguments.repeats)))


if __name__ == "__main__":
    main()
