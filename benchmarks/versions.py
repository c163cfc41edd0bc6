"""Times whole commands on one core: this checkout on each kernel path, another checkout, and the peer.

python benchmarks/versions.py --baseline CHECKOUT --input NAME POINTS.npy BOX [--input ...] --sides 128

The contenders take turns, since a shared machine's speed drifts. Each run is kept, so the benchmark can resume.
The baseline's kernels must be built in place. An input with masses has them as a fourth column.
"""

import argparse
from itertools import product
from pathlib import Path
from statistics import median
from typing import NamedTuple

from inputs import THINNING_HELP
from measure import Bench, Points, Row, Version, markdown, shared_arguments

JOBS = ["no-mesh", "default"]


class Contender(NamedTuple):
    """One command to time. `baseline` is the same command of the other checkout, if there is one."""

    version: Version
    mesh: bool
    baseline: "Contender | None" = None


def contenders(kernels: list[str], jobs: list[str], baseline: Path | None) -> list[Contender]:
    """In the order of their turns."""
    found = []
    for kernel, job in product(kernels, jobs):
        mesh = job == "default"
        name = kernel or "fastest"
        other = None
        if baseline is not None:
            other = Contender(Version(f"baseline-{name}", baseline.resolve(), kernel), mesh)
            found.append(other)
        found.append(Contender(Version(name, kernel=kernel), mesh, other))
    return found


def _range(values: list[float]) -> str:
    return f"{min(values):.3g} to {max(values):.3g}"


def compare(bench: Bench, points: Points, players: list[Contender], repeats: int, with_peer: bool) -> list[Row]:
    runs: dict[Contender, list[Row]] = {player: [] for player in players}
    peer_seconds = []
    for turn in range(repeats):
        for player in players:
            runs[player].append(bench.mak(points, mesh=player.mesh, version=player.version, repeat=turn))
        if with_peer:
            peer_seconds.append(bench.peer(points, repeat=turn)["seconds"])
    seconds = {player: [run["seconds"] for run in runs[player]] for player in players}

    rows = []
    for player in players:
        own_runs = runs[player]
        row = {
            "input": points.name,
            "version": player.version.name,
            "job": "default" if player.mesh else "no-mesh",
            "seconds": median(seconds[player]),
            "range": _range(seconds[player]),
            "diagrams": own_runs[0]["diagrams"],
            "CG iterations": own_runs[0]["linear_iterations"],
            "bytes per point": int(median(run["peak_memory_bytes"] / run["points"] for run in own_runs)),
        }
        if player.baseline is not None:
            row["times faster than the baseline"] = median(seconds[player.baseline]) / median(seconds[player])
        if with_peer:
            ratios = [theirs / ours for theirs, ours in zip(peer_seconds, seconds[player], strict=True)]
            row["peer seconds"] = median(peer_seconds)
            row["times faster than the peer"] = median(ratios)
            row["range of that"] = _range(ratios)
        rows.append(row)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    shared_arguments(parser)
    add = parser.add_argument
    add("--baseline", type=Path, help="another checkout")
    add("--input", nargs=3, action="append", default=[], metavar=("NAME", "POINTS.npy", "BOX"), help="one input")
    add("--sides", type=int, nargs="*", default=[], help="simulated boxes of side^3 points")
    add("--thinning", type=int, default=1, help=THINNING_HELP)
    add("--kernels", nargs="+", default=[""], help="of avx512, avx2 and portable (default: the fastest)")
    add("--jobs", nargs="+", choices=JOBS, default=JOBS, help="with --no-mesh, and with the default mesh")
    add("--repeats", type=int, default=3, help="runs per contender")
    add("--peer", action="store_true", help="let it take turns too, for equal masses")
    arguments = parser.parse_args()
    bench = Bench.from_arguments(arguments)
    players = contenders(arguments.kernels, arguments.jobs, arguments.baseline)
    inputs = [Points(name, Path(path).resolve(), float(box)) for name, path, box in arguments.input]
    inputs += [bench.box(side, 1, arguments.thinning) for side in arguments.sides]
    rows = []
    for points in inputs:
        rows += compare(bench, points, players, arguments.repeats, arguments.peer)
    print(markdown("One core, the whole command", rows))


if __name__ == "__main__":
    main()
