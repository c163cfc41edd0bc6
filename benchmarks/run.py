"""Times mak_mpi, and the paper's engine beside it. Run it with plain python: it starts the MPI jobs itself.

Each measurement is kept in the output folder and not repeated, so a run can resume. Remove the folder to start anew.
"""

import argparse
import math
from pathlib import Path

from matplotlib.figure import Figure
from measure import Bench, Points, Row, markdown, shared_arguments


def describe(points: Points, run: Row) -> Row:
    return {
        "input": points.name,
        "ranks": run["ranks"],
        "seconds": run["seconds"],
        "core µs a point": 1e6 * run["seconds"] * run["ranks"] / run["points"],
        "steps": run["newton_steps"],
        "diagrams": run["diagrams"],
        "local updates": run["local_updates"],
        "CG iterations": run["linear_iterations"],
        "bytes a point": run["peak_memory_bytes"] // run["points"],
    }


def versus_peer(bench: Bench, inputs: list[Points]) -> list[str]:
    rows, phases = [], []
    for points in inputs:
        peer, ours, meshed = bench.peer(points), bench.mak(points), bench.mak(points, mesh=True)
        if not math.isclose(peer["rms_displacement"], ours["rms_displacement"], rel_tol=bench.tol):
            raise SystemExit(f"the solvers disagree on {points.name}: {peer} and {ours}")
        rows.append(
            describe(points, ours)
            | {
                "peer seconds": peer["seconds"],
                "peer steps / diagrams": f"{peer['newton_steps']} / {peer['diagrams']}",
                "peer bytes a point": peer["peak_memory_bytes"] // ours["points"],
                "times faster": peer["seconds"] / ours["seconds"],
                "mesh adds": f"{meshed['phases']['mesh'] / (meshed['seconds'] - meshed['phases']['mesh']):.0%}",
            }
        )
        phases.append({"input": points.name, **meshed["phases"]})
    return [markdown("Against the peer, on one core", rows), markdown("Seconds per phase", phases)]


def scaling(bench: Bench, title: str, jobs: list[tuple[Points, int]], against: str) -> list[str]:
    runs = [bench.mak(points, ranks) for points, ranks in jobs]
    rows = [describe(points, run) for (points, _), run in zip(jobs, runs, strict=True)]
    for row, run in zip(rows, runs, strict=True):
        row["cost against the first"] = row["core µs a point"] / rows[0]["core µs a point"]
        row |= {
            "ghost fraction": float(run["ghost_fraction"]),
            "MB sent a rank": run["bytes_sent"] / run["ranks"] / 1e6,
        }
    figure = Figure(figsize=(5, 3.5), constrained_layout=True)
    axes = figure.subplots()
    axes.semilogx([run[against] for run in runs], [row["core µs a point"] for row in rows], "o-")
    axes.set(title=title, xlabel=against, ylabel="core µs a point (flat is ideal)", ylim=(0, None))
    figure.savefig(bench.folder / f"{title.split()[0].lower()}.png")
    return [markdown(title, rows)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    shared_arguments(parser)
    add = parser.add_argument
    add(
        "--parts", nargs="+", choices=["peer", "growth", "strong", "weak"], default=["peer", "growth", "strong", "weak"]
    )
    add(
        "--sides",
        type=int,
        nargs="*",
        default=[64],
        help="boxes of side^3 points for the peer; the last for strong scaling",
    )
    add("--growth-sides", type=int, nargs="+", default=[64, 128], help="run on the most ranks")
    add("--weak-side", type=int, default=64, help="side^3 points a rank")
    add("--ranks", type=int, nargs="+", default=[1, 2])
    add("--points", nargs=2, metavar=("FILE.npy", "BOX"), help="one more input for the peer")
    arguments = parser.parse_args()
    bench, most, report = Bench.from_arguments(arguments), max(arguments.ranks), []
    if "peer" in arguments.parts:
        inputs = [bench.box(side, most) for side in arguments.sides]
        if arguments.points:
            path = Path(arguments.points[0]).resolve()
            inputs.insert(0, Points(f"{path.parent.name}-{path.stem}", path, float(arguments.points[1])))
        report += versus_peer(bench, inputs)
    if "strong" in arguments.parts:
        jobs = [(bench.box(arguments.sides[-1], most), ranks) for ranks in arguments.ranks]
        report += scaling(bench, "Strong scaling", jobs, "ranks")
    if "weak" in arguments.parts:
        jobs = [
            (bench.box(2 * round(arguments.weak_side * ranks ** (1 / 3) / 2), ranks), ranks)
            for ranks in arguments.ranks
        ]
        report += scaling(bench, "Weak scaling", jobs, "ranks")
    if "growth" in arguments.parts:
        report += scaling(
            bench, "Growth with N", [(bench.box(side, most), most) for side in arguments.growth_sides], "points"
        )
    (arguments.output / "report.md").write_text("\n".join(report), encoding="utf-8")
    print("\n".join(report))


if __name__ == "__main__":
    main()
