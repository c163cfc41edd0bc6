"""Times mak_mpi, and the paper's engine beside it. Run it with plain python: it starts the MPI jobs itself.

Each measurement is kept in the output folder and not repeated, so a run can resume. Remove the folder to start anew.
"""

import argparse
import math
from pathlib import Path

from matplotlib.figure import Figure
from measure import Bench, Points, Row, markdown, shared_arguments

PARTS = ["peer", "growth", "strong", "weak"]
COST = "core µs per point"


def describe(points: Points, run: Row) -> Row:
    return {
        "input": points.name,
        "ranks": run["ranks"],
        "seconds": run["seconds"],
        COST: 1e6 * run["seconds"] * run["ranks"] / run["points"],
        "steps": run["newton_steps"],
        "diagrams": run["diagrams"],
        "local updates": run["local_updates"],
        "CG iterations": run["linear_iterations"],
        "bytes per point": run["peak_memory_bytes"] // run["points"],
    }


def versus_peer(bench: Bench, inputs: list[Points]) -> list[str]:
    rows = []
    phases = []
    for points in inputs:
        peer = bench.peer(points)
        ours = bench.mak(points)
        meshed = bench.mak(points, mesh=True)
        if not math.isclose(peer["rms_displacement"], ours["rms_displacement"], rel_tol=bench.tol):
            raise SystemExit(f"the solvers disagree on {points.name}: {peer} and {ours}")
        mesh_seconds = meshed["phases"]["mesh"]
        row = describe(points, ours)
        row["peer seconds"] = peer["seconds"]
        row["peer steps / diagrams"] = f"{peer['newton_steps']} / {peer['diagrams']}"
        row["peer bytes per point"] = peer["peak_memory_bytes"] // ours["points"]
        row["times faster"] = peer["seconds"] / ours["seconds"]
        row["mesh adds"] = f"{mesh_seconds / (meshed['seconds'] - mesh_seconds):.0%}"
        rows.append(row)
        phases.append({"input": points.name, **meshed["phases"]})
    return [markdown("Against the peer, on one core", rows), markdown("Seconds per phase", phases)]


def scaling(bench: Bench, title: str, jobs: list[tuple[Points, int]], against: str) -> str:
    """A table of the jobs, each an input and its ranks. Their cost is also drawn `against` the ranks or the points."""
    runs = [bench.mak(points, ranks) for points, ranks in jobs]
    rows = [describe(points, run) for (points, _), run in zip(jobs, runs, strict=True)]
    for row, run in zip(rows, runs, strict=True):
        row["cost against the first"] = row[COST] / rows[0][COST]
        row["ghost fraction"] = float(run["ghost_fraction"])
        row["MB sent per rank"] = run["bytes_sent"] / run["ranks"] / 1e6
    figure = Figure(figsize=(5, 3.5), constrained_layout=True)
    axes = figure.subplots()
    axes.semilogx([run[against] for run in runs], [row[COST] for row in rows], "o-")
    axes.set(title=title, xlabel=against, ylabel=f"{COST} (flat is ideal)", ylim=(0, None))
    first_word = title.split()[0].lower()
    figure.savefig(bench.folder / f"{first_word}.png")
    return markdown(title, rows)


def weak_side(side_per_rank: int, ranks: int) -> int:
    """The even side that gives each rank about side_per_rank^3 points."""
    return 2 * round(side_per_rank * ranks ** (1 / 3) / 2)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    shared_arguments(parser)
    add = parser.add_argument
    add("--parts", nargs="+", choices=PARTS, default=PARTS, help="what to measure (default: all)")
    add(
        "--sides",
        type=int,
        nargs="*",
        default=[64],
        help="boxes of side^3 points for the peer; the last is also for strong scaling",
    )
    add("--growth-sides", type=int, nargs="+", default=[64, 128], help="boxes for the growth, run on the most ranks")
    add("--weak-side", type=int, default=64, help="weak scaling has side^3 points per rank")
    add("--ranks", type=int, nargs="+", default=[1, 2], help="the counts for strong and weak scaling")
    add("--points", nargs=2, metavar=("FILE.npy", "BOX"), help="one more input for the peer")
    return parser.parse_args()


def main() -> None:
    arguments = parse_arguments()
    bench = Bench.from_arguments(arguments)
    most_ranks = max(arguments.ranks)
    tables = []
    if "peer" in arguments.parts:
        inputs = [bench.box(side, most_ranks) for side in arguments.sides]
        if arguments.points:
            file, box = arguments.points
            inputs.insert(0, Points.from_file(Path(file), float(box)))
        tables += versus_peer(bench, inputs)
    if "strong" in arguments.parts:
        points = bench.box(arguments.sides[-1], most_ranks)
        jobs = [(points, ranks) for ranks in arguments.ranks]
        tables.append(scaling(bench, "Strong scaling", jobs, "ranks"))
    if "weak" in arguments.parts:
        jobs = [(bench.box(weak_side(arguments.weak_side, ranks), ranks), ranks) for ranks in arguments.ranks]
        tables.append(scaling(bench, "Weak scaling", jobs, "ranks"))
    if "growth" in arguments.parts:
        jobs = [(bench.box(side, most_ranks), most_ranks) for side in arguments.growth_sides]
        tables.append(scaling(bench, "Growth with N", jobs, "points"))
    report = "\n".join(tables)
    (arguments.output / "report.md").write_text(report, encoding="utf-8")
    print(report)


if __name__ == "__main__":
    main()
