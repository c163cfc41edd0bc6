"""What more ranks cost in time, memory, work and iterations, and whether they agree with one. For one Linux machine.

python benchmarks/ranks.py POINTS.npy BOX --ranks 8 64 128

Each count of ranks runs the whole command, which is ended if the free memory falls below --reserve. The memory used is
the fall of the machine's free memory, so nothing else should run. The memory reported is the job's own figure.

For the CPU time, all ranks share one core. Work is their CPU time, the system's included, less what they spend in
waiting for messages. They evict each other from the core's caches, which makes it an upper bound. Where the system
allows it, a rank keeps the core until it has to wait, so that this happens less often.
"""

import argparse
import json
import os
import subprocess
from dataclasses import dataclass
from statistics import median

import h5py
from measure import ONE_THREAD, WORKER, Bench, Points, Row, agreement, markdown, points_arguments, shared_arguments
from watch import watched

GIGABYTE = 1e9
MEGABYTE = 1e6
COUNTS = ("diagrams", "linear_iterations", "ghost_fraction", "bytes_sent", "messages_sent", "peak_memory_bytes")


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


@dataclass(frozen=True)
class Jobs:
    """The command on one input, for any number of ranks."""

    bench: Bench
    points: Points
    mesh: bool
    docstrings: bool
    reserve_bytes: float

    def _environment(self) -> dict[str, str]:
        environment = {**os.environ, **ONE_THREAD}
        if not self.docstrings:
            # The libraries come without such bytecode. The run on one rank writes it for the others.
            environment["PYTHONOPTIMIZE"] = "2"
            environment["PYTHONPYCACHEPREFIX"] = str(self.bench.folder / "bytecode")
            environment.pop("PYTHONDONTWRITEBYTECODE", None)
        return environment

    def _name(self, ranks: int) -> str:
        tags = ["ranks", str(ranks), self.points.name, f"tol{self.bench.tol:g}"]
        if self.mesh:
            tags.append("mesh")
        if not self.docstrings:
            tags.append("no-docstrings")
        return "_".join(tags)

    def _measure(self, ranks: int) -> Row:
        print(f"{self.points.name} on {ranks} rank(s)", flush=True)
        result = self.bench.folder / f"{self._name(ranks)}.h5"
        command = [*self.bench.python(ranks), *self.bench.reconstruct(self.points, result, self.mesh), "--overwrite"]
        run = watched(command, self._environment(), self.reserve_bytes)
        result.with_suffix(".log").write_text("".join(f"{line.seconds:8.2f} {line.text}" for line in run.lines))
        with h5py.File(result) as file:
            figures = {name: file.attrs[name].item() for name in COUNTS}
            figures["points"] = len(file["particles/psi"])
        figures["ranks"] = ranks
        figures["result"] = str(result)
        figures["seconds"] = run.seconds
        figures["seconds_to_rows"] = next(line.seconds for line in run.lines if line.text.startswith("read "))
        figures["used_bytes"] = run.memory_bytes
        return figures

    def on(self, ranks: int) -> Row:
        record = self.bench.folder / f"{self._name(ranks)}.json"
        if not record.exists():
            record.write_text(json.dumps(self._measure(ranks)))
        return json.loads(record.read_text())


def time_and_memory(run: Row) -> Row:
    return {
        "ranks": run["ranks"],
        "seconds until the rows are read": run["seconds_to_rows"],
        "seconds in all": run["seconds"],
        "GB used": run["used_bytes"] / GIGABYTE,
        "MB used per rank": run["used_bytes"] / run["ranks"] / MEGABYTE,
        "GB reported": run["peak_memory_bytes"] / GIGABYTE,
    }


def iterations_and_traffic(run: Row, jobs: Jobs) -> Row:
    alone = jobs.on(1)
    ghosts = run["ghost_fraction"] * run["points"]
    return {
        "ranks": run["ranks"],
        "diagrams": run["diagrams"],
        "CG iterations": run["linear_iterations"],
        "against one rank": run["linear_iterations"] / alone["linear_iterations"],
        "ghosts per point": run["ghost_fraction"],
        "kB sent per ghost": run["bytes_sent"] / 1e3 / max(ghosts, 1),
        "messages per rank": run["messages_sent"] // run["ranks"],
        "largest difference, Mpc/h": agreement(run["result"], alone["result"], jobs.points, jobs.bench.tol),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    shared_arguments(parser)
    points_arguments(parser)
    parser.add_argument("--ranks", type=int, nargs="*", default=[8, 64], help="the counts to compare with one rank")
    parser.add_argument("--cpu-ranks", type=int, default=8, help="the count whose CPU time is measured")
    parser.add_argument("--repeats", type=int, default=3, help="of the CPU times; 0 leaves them out")
    parser.add_argument("--mesh", action="store_true", help="make a mesh too")
    parser.add_argument("--no-docstrings", action="store_true", help="run the command as python -OO does")
    parser.add_argument("--reserve", type=float, default=3, metavar="GB", help="to keep free (default: %(default)s)")
    arguments = parser.parse_args()
    bench = Bench.from_arguments(arguments)
    points = Points.from_file(arguments.points, arguments.box)
    if arguments.repeats:
        print(markdown("CPU time of the solve", [cpu_times(bench, points, arguments.cpu_ranks, arguments.repeats)]))
    jobs = Jobs(bench, points, arguments.mesh, not arguments.no_docstrings, arguments.reserve * GIGABYTE)
    runs = [jobs.on(ranks) for ranks in (1, *arguments.ranks)]
    print(markdown("Time and memory", [time_and_memory(run) for run in runs]))
    print(markdown("Iterations and traffic", [iterations_and_traffic(run, jobs) for run in runs]))


if __name__ == "__main__":
    main()
