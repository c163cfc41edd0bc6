"""Times whole commands on one core: this checkout on each kernel path, another checkout, and the peer.

python benchmarks/versions.py --baseline CHECKOUT --input NAME POINTS.npy BOX [--input ...] --sides 128

The contenders take turns, since a shared machine's speed drifts. Each run is kept, so the benchmark can resume.
The baseline's kernels must be built in place. An input with masses has them as a fourth column.
"""

import argparse
from pathlib import Path
from statistics import median

from inputs import THINNING_HELP
from measure import Bench, Points, Row, Version, markdown, shared_arguments


def compare(bench: Bench, points: Points, versions: list[Version], repeats: int, with_peer: bool) -> list[Row]:
    turns = []
    peer_seconds = []
    for turn in range(repeats):
        turns.append([bench.mak(points, version=version, repeat=turn) for version in versions])
        if with_peer:
            peer_seconds.append(bench.peer(points, repeat=turn)["seconds"])
    first_seconds = median(first["seconds"] for first, *_ in turns)
    rows = []
    for version, runs in zip(versions, zip(*turns, strict=True), strict=True):
        seconds = [run["seconds"] for run in runs]
        row = {
            "input": points.name,
            "version": version.name,
            "seconds": median(seconds),
            "range": f"{min(seconds):.3g} to {max(seconds):.3g}",
            f"times faster than {versions[0].name}": first_seconds / median(seconds),
            "diagrams": runs[0]["diagrams"],
            "CG iterations": runs[0]["linear_iterations"],
            "bytes per point": int(median(run["peak_memory_bytes"] / run["points"] for run in runs)),
        }
        if with_peer:
            ratios = [theirs / ours for theirs, ours in zip(peer_seconds, seconds, strict=True)]
            row["peer seconds"] = median(peer_seconds)
            row["times faster than the peer"] = median(ratios)
            row["range of that"] = f"{min(ratios):.3g} to {max(ratios):.3g}"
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
    add("--repeats", type=int, default=3, help="runs per contender")
    add("--peer", action="store_true", help="let it take turns too, for equal masses")
    arguments = parser.parse_args()
    bench = Bench.from_arguments(arguments)
    versions = []
    if arguments.baseline:
        versions.append(Version("baseline", arguments.baseline.resolve()))
    versions += [Version(kernel or "this", kernel=kernel) for kernel in arguments.kernels]
    inputs = [Points(name, Path(path).resolve(), float(box)) for name, path, box in arguments.input]
    inputs += [bench.box(side, 1, arguments.thinning) for side in arguments.sides]
    rows = []
    for points in inputs:
        rows += compare(bench, points, versions, arguments.repeats, arguments.peer)
    print(markdown("One core, --no-mesh, the whole command", rows))


if __name__ == "__main__":
    main()
