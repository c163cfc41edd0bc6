"""Runs one solver on one input in its own processes, and keeps each measurement so that a benchmark can resume."""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from inputs import SPACING
from survey_inputs import MOCKS

HERE = Path(__file__).resolve().parent
WORKER = (sys.executable, HERE / "worker.py")
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
DEFAULT_LAUNCHER = "mpirun -n {ranks}"
DEFAULT_TOL = 1e-3
AGREEMENT = 3  # two results' displacements may differ by this times the tolerance times the mean spacing
MAXRSS_UNIT = 1 if sys.platform == "darwin" else 1024  # bytes
MASS_COLUMN = 3  # of an input that has one
REPORTED = (
    "newton_steps",
    "diagrams",
    "local_updates",
    "linear_iterations",
    "rms_displacement",
    "peak_memory_bytes",
    "ghost_fraction",
    "load_imbalance",
    "bytes_sent",
    "messages_sent",
)

Row = dict[str, Any]


def _cell_text(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:.3g}" if value < 1000 else f"{value:.0f}"


def markdown(title: str, rows: Sequence[Row]) -> str:
    """A table with a column for every key that any row has."""
    names = list(dict.fromkeys(name for row in rows for name in row))
    lines = [names, ["---"] * len(names)]
    for row in rows:
        lines.append([_cell_text(row.get(name, "")) for name in names])
    return f"## {title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _bench_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", type=Path, default=Path("benchmark-output"), help="the folder for inputs and measurements")
    add("--launcher", default=DEFAULT_LAUNCHER, help="what starts an MPI job, such as 'srun -n {ranks}'")


def shared_arguments(parser: argparse.ArgumentParser) -> None:
    """Those of the benchmarks of boxes."""
    _bench_arguments(parser)
    parser.add_argument("--tol", type=float, default=DEFAULT_TOL, help="the solver's tolerance (default: %(default)s)")


def survey_arguments(parser: argparse.ArgumentParser, repeats: int) -> None:
    _bench_arguments(parser)
    parser.set_defaults(tol=DEFAULT_TOL)  # for the Bench; a survey has its own stopping rule
    add = parser.add_argument
    add("--baseline", type=Path, metavar="CHECKOUT", help="another checkout")
    add("--mock", choices=MOCKS, default="cmass", help="the small one has a tenth of the area")
    add("--repeats", type=int, default=repeats, help="runs per contender")
    add("--clock", choices=("wall", "cpu"), default="wall", help="on a busy machine, processor time says more")


def points_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("points", type=Path, metavar="POINTS.npy", help="positions in Mpc/h")
    parser.add_argument("box", type=float, help="the side of their box, in Mpc/h")


@dataclass(frozen=True)
class Version:
    """A checkout to run, and its kernel path, which by default is the fastest."""

    name: str = "mak"
    checkout: Path = HERE.parent
    kernel: str = ""


THIS_VERSION = Version()


@dataclass(frozen=True)
class Points:
    name: str
    path: Path
    box: float

    @classmethod
    def from_file(cls, path: Path, box: float) -> "Points":
        path = path.resolve()
        return cls(f"{path.parent.name}-{path.stem}", path, box)


def _displacements(result: Path | str) -> np.ndarray:
    with h5py.File(result) as file:
        return file["particles/displacement"][:]


def agreement(result: Path | str, reference: Path | str, points: Points, tol: float) -> float:
    """The largest difference between two results' displacements. Stops if it is more than the tolerance explains."""
    displacements = _displacements(result)
    difference = float(np.abs(displacements - _displacements(reference)).max())
    spacing = points.box / len(displacements) ** (1 / 3)
    if not difference <= AGREEMENT * tol * spacing:  # which NaN fails too
        raise SystemExit(f"{result} and {reference} differ by {difference:.2g}")
    return difference


class Timed(NamedTuple):
    seconds: float  # of wall time, from launch to exit
    output: str
    peak_memory_bytes: int  # of the largest process


def timed(command: list[Any], version: Version = THIS_VERSION) -> Timed:
    """Run a command with one thread per process. The benchmark stops if it fails."""
    start = time.perf_counter()
    environment = {**os.environ, **ONE_THREAD}
    if version.kernel:
        environment["MAK_MPI_KERNEL"] = version.kernel
    folder = None if version.checkout == HERE.parent else version.checkout  # python -m looks there first
    words = list(map(str, command))
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True, env=environment, cwd=folder) as process:
        assert process.stdout is not None
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit(f"{output}\nfailed: {' '.join(words)}")
    return Timed(time.perf_counter() - start, output, usage.ru_maxrss * MAXRSS_UNIT)


def _figures_in(result: Path) -> Row:
    with h5py.File(result) as file:
        figures = {name: file.attrs[name].item() for name in REPORTED}
        figures["points"] = len(file["particles/psi"])
        figures["phases"] = json.loads(file.attrs["timings"])
    return figures


@dataclass
class Bench:
    """Runs the jobs, and keeps their inputs and measurements in its folder."""

    folder: Path
    launcher: str = DEFAULT_LAUNCHER
    tol: float = DEFAULT_TOL

    @classmethod
    def from_arguments(cls, arguments: argparse.Namespace) -> "Bench":
        arguments.output.mkdir(parents=True, exist_ok=True)
        return cls(arguments.output.resolve(), arguments.launcher, arguments.tol)

    def python(self, ranks: int) -> list[str]:
        """The words that start Python on that many ranks."""
        if ranks == 1:
            return [sys.executable]
        return [*self.launcher.format(ranks=ranks).split(), sys.executable]

    def box(self, side: int, ranks: int, thinning: int = 1) -> Points:
        """A simulated input of about side^3 points, which is made on that many ranks if it is not there."""
        name = f"{side}^3"
        stem = f"box-{side}"
        if thinning > 1:
            name += f"-of-{side * thinning}^3"
            stem += f"-of-{side * thinning}"
        path = self.folder / f"{stem}.npy"
        if not path.exists():
            print(f"simulating {side * thinning}^3 particles", flush=True)
            timed([*self.python(ranks), HERE / "inputs.py", side, path, "--thinning", thinning])
        return Points(name, path, side * SPACING)

    def _record(self, solver: str, points: Points) -> Path:
        return self.folder / f"{solver}_{points.name.replace('^', 'e')}_tol{self.tol:g}.json"

    def peer(self, points: Points, repeat: int = 0) -> dict[str, Any]:
        """The peer's seconds are its own count, which leaves out its start-up, its build and reading the input."""
        record = self._record(f"peer-{repeat}", points)
        if not record.exists():
            print(f"peer on {points.name}", flush=True)
            options = ["--box", points.box, "--tol", self.tol]
            run = timed([sys.executable, HERE / "peer" / "peer.py", "solve", points.path, *options])
            record.write_text(json.dumps({**json.loads(run.output), "peak_memory_bytes": run.peak_memory_bytes}))
        return json.loads(record.read_text())

    def kept(self, name: str, points: Points, command: list[Any]) -> Row:
        """What a command prints as JSON."""
        record = self._record(name, points)
        if not record.exists():
            record.write_text(timed(command).output)
        return json.loads(record.read_text())

    def reconstruct(self, points: Points, result: Path, mesh: bool = False) -> list[Any]:
        """Python's arguments for the command. The mesh is the default one."""
        _, columns = np.load(points.path, mmap_mode="r").shape
        options: list[Any] = ["--box", points.box, "--tol", self.tol]
        if columns == MASS_COLUMN + 1:
            options += ["--mass-column", MASS_COLUMN]
        if not mesh:
            options.append("--no-mesh")
        return ["-m", "mak_mpi", "reconstruct", points.path, "-o", result, *options]

    def mak(
        self,
        points: Points,
        ranks: int = 1,
        mesh: bool = False,
        version: Version = THIS_VERSION,
        repeat: int = 0,
        keep: bool = False,
    ) -> Row:
        """Seconds are those of the whole command. With `keep`, its file stays."""
        tags = [version.name, str(ranks)]
        if mesh:
            tags.append("mesh")
        if keep:
            tags.append("kept")
        tags.append(str(repeat))
        record = self._record("-".join(tags), points)
        if not record.exists():
            title = f"{version.name} on {points.name}, {ranks} rank(s)"
            if mesh:
                title += ", with the mesh"
            print(title, flush=True)
            result = record.with_suffix(".h5")
            run = timed([*self.python(ranks), *self.reconstruct(points, result, mesh), "--overwrite"], version)
            figures = _figures_in(result)
            if not keep:
                result.unlink()
            record.with_suffix(".log").write_text(run.output)
            record.write_text(json.dumps({"seconds": run.seconds, "ranks": ranks, "result": str(result), **figures}))
        return json.loads(record.read_text())
