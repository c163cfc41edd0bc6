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
from pathlib import Path
from statistics import median
from typing import Any

from measure import WORKER, Bench, Points, Row, agreement, markdown, points_arguments, shared_arguments
from network import Network, missing_requirement, private_hosts

from mak_mpi.box.resources import network_hops
from mak_mpi.io.outputs.checkpoint import checkpoint_beside

TIME_LIMIT = 900  # seconds a job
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


def agreements(bench: Bench, points: Points, hosts: int, ranks_a_host: int) -> list[Row]:
    alone = bench.mak(points, keep=True)["result"]
    whole, resumed = (bench.folder / f"hosts-{name}.h5" for name in ("whole", "resumed"))
    resumed.unlink(missing_ok=True)
    checkpoint_beside(resumed).unlink(missing_ok=True)
    with private_hosts(hosts) as network:

        def command(result: Path, *more: str) -> list[str]:
            return network.command(ranks_a_host, sys.executable, *bench.reconstruct(points, result), *more)

        finish(command(whole, "--overwrite"))
        lose_a_host(network, command(resumed), resumed)
        if "step 1:" in finish(command(resumed, "--resume")):
            raise SystemExit("the job began afresh instead of resuming")
    return [
        {"run": name, "largest difference from one rank, Mpc/h": agreement(result, alone, points, bench.tol)}
        for name, result in (("whole", whole), ("one host killed, then resumed", resumed))
    ]


def counts(points: Points, hosts: int, ranks_a_host: int, folder: Path) -> Row:
    """The first rank's exchanges, and the messages that it sends within collectives, by Open MPI's own count."""
    monitoring = {"pml": "ob1,monitoring", "pml_monitoring_enable": 2, "pml_monitoring_enable_output": 3}
    monitoring["pml_monitoring_filename"] = folder / "messages"
    internal = []
    with private_hosts(hosts) as network:
        for arguments in ([], [points.path, points.box]):
            output = finish(network.command(ranks_a_host, *WORKER, *arguments, options=monitoring))
            lines = re.findall(r"(?m)^I\t.*\t(\d+) msgs sent", (folder / "messages.0.prof").read_text())
            internal.append(sum(map(int, lines)))
    run, in_collectives = json.loads(output), internal[1] - internal[0]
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
    rows: list[Row] = [
        {"latency, ms": 1e3 * median(run["latency"] for run in runs), "seconds": median(run["seconds"] for run in runs)}
        for runs in zip(*turns, strict=True)
    ]
    least = rows[1]
    for row in rows[2:]:
        added_latency = (row["latency, ms"] - least["latency, ms"]) / 1e3
        row["added seconds"] = row["seconds"] - least["seconds"]
        row |= {f"from the {kind}": added_latency * counted[kind] for kind in ("hops", "modelled hops")}
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    shared_arguments(parser)
    points_arguments(parser)
    add = parser.add_argument
    add("--hosts", type=int, default=4)
    add("--ranks-a-host", type=int, default=2, help="the runs with delays have one")
    add("--delays", type=float, nargs="*", default=[1, 4, 8], help="in ms on each link; a message crosses two")
    add("--delay-side", type=int, default=24, help="side^3 points for those runs: few, as the delay line is slow")
    add("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    if missing := missing_requirement(bool(arguments.delays)):
        raise SystemExit(f"this benchmark cannot run: {missing}")
    bench, points, hosts = Bench.from_arguments(arguments), Points.from_arguments(arguments), arguments.hosts
    print(markdown(f"On {hosts} hosts", agreements(bench, points, hosts, arguments.ranks_a_host)), flush=True)
    small = bench.box(arguments.delay_side, 1)
    counted = [counts(each, hosts, ranks, bench.folder) for each, ranks in ((small, 1), (points, 1), (points, 4))]
    print(markdown("Counts", counted), flush=True)
    if arguments.delays:
        print(markdown("With delays", latencies(small, hosts, counted[0], arguments.delays, arguments.repeats)))


if __name__ == "__main__":
    main()
