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
from typing import Any

import h5py
import numpy as np
from inputs import SPACING

HERE = Path(__file__).resolve().parent
WORKER = (sys.executable, HERE / "worker.py")
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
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


def markdown(title: str, rows: Sequence[Row]) -> str:
    names = list(dict.fromkeys(name for row in rows for name in row))

    def text(value: Any) -> str:
        return (f"{value:.3g}" if value < 1000 else f"{value:.0f}") if isinstance(value, float) else str(value)

    lines = [names, ["---"] * len(names), *([text(row.get(name, "")) for name in names] for row in rows)]
    return f"## {title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)


def shared_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", type=Path, default=Path("benchmark-output"))
    parser.add_argument("--launcher", default="mpirun -n {ranks}", help="such as 'srun -n {ranks}'")
    parser.add_argument("--tol", type=float, default=1e-3)


def points_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("points", type=Path, metavar="POINTS.npy")
    parser.add_argument("box", type=float)


@dataclass(frozen=True)
class Version:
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
    def from_arguments(cls, arguments: argparse.Namespace) -> "Points":
        path = arguments.points.resolve()
        return cls(f"{path.parent.name}-{path.stem}", path, arguments.box)


def agreement(result: Path | str, reference: Path | str, points: Points, tol: float) -> float:
    """The largest difference between two results' displacements. Stops if it is more than the tolerance explains."""
    with h5py.File(result) as first, h5py.File(reference) as second:
        ours, theirs = (file["particles/displacement"][:] for file in (first, second))
    difference = float(np.abs(ours - theirs).max())
    if not difference <= 3 * tol * points.box / len(ours) ** (1 / 3):
        raise SystemExit(f"{result} and {reference} differ by {difference:.2g}")
    return difference


def timed(command: list[Any], version: Version = THIS_VERSION) -> tuple[float, str, int]:
    """Wall time from launch to exit, the output, and the largest process's peak memory."""
    start = time.perf_counter()
    environment = {**os.environ, **ONE_THREAD, **({"MAK_MPI_KERNEL": version.kernel} if version.kernel else {})}
    folder = None if version.checkout == HERE.parent else version.checkout  # python -m looks there first
    words = list(map(str, command))
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True, env=environment, cwd=folder) as process:
        output = process.stdout.read() if process.stdout else ""
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit(f"{output}\nfailed: {' '.join(map(str, command))}")
    return time.perf_counter() - start, output, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


@dataclass
class Bench:
    folder: Path
    launcher: str = "mpirun -n {ranks}"
    tol: float = 1e-3

    @classmethod
    def from_arguments(cls, arguments: argparse.Namespace) -> "Bench":
        arguments.output.mkdir(parents=True, exist_ok=True)
        return cls(arguments.output.resolve(), arguments.launcher, arguments.tol)

    def python(self, ranks: int) -> list[str]:
        return [*(self.launcher.format(ranks=ranks).split() if ranks > 1 else []), sys.executable]

    def box(self, side: int, ranks: int) -> Points:
        path = self.folder / f"box-{side}.npy"
        if not path.exists():
            print(f"simulating {side}^3 particles", flush=True)
            timed([*self.python(ranks), HERE / "inputs.py", side, path])
        return Points(f"{side}^3", path, side * SPACING)

    def _record(self, solver: str, points: Points) -> Path:
        return self.folder / f"{solver}_{points.name.replace('^', 'e')}_tol{self.tol:g}.json"

    def peer(self, points: Points) -> dict[str, Any]:
        """The peer's seconds are its own count, which leaves out its start-up, its build and reading the input."""
        record = self._record("peer", points)
        if not record.exists():
            print(f"peer on {points.name}", flush=True)
            options = ["--box", points.box, "--tol", self.tol]
            _, output, memory = timed([sys.executable, HERE / "peer" / "peer.py", "solve", points.path, *options])
            record.write_text(json.dumps({**json.loads(output), "peak_memory_bytes": memory}))
        return json.loads(record.read_text())

    def kept(self, name: str, points: Points, command: list[Any]) -> Row:
        """What a command prints as JSON."""
        record = self._record(name, points)
        if not record.exists():
            record.write_text(timed(command)[1])
        return json.loads(record.read_text())

    def reconstruct(self, points: Points, result: Path, mesh: bool = False) -> list[Any]:
        """Python's arguments. The mesh has one cell a point."""
        rows, columns = np.load(points.path, mmap_mode="r").shape
        options = ["--box", points.box, "--tol", self.tol, *(["--mass-column", 3] if columns == 4 else [])]
        options += ["--nmesh", round(rows ** (1 / 3))] if mesh else ["--no-mesh"]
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
        tags = [version.name, ranks, *["mesh"] * mesh, *["kept"] * keep, repeat]
        record = self._record("-".join(map(str, tags)), points)
        if not record.exists():
            print(f"{version.name} on {points.name}, {ranks} rank(s){', with the mesh' if mesh else ''}", flush=True)
            result = record.with_suffix(".h5")
            command = [*self.python(ranks), *self.reconstruct(points, result, mesh), "--overwrite"]
            seconds, output, _ = timed(command, version)
            with h5py.File(result) as file:
                figures = {name: file.attrs[name].item() for name in REPORTED}
                figures |= {"points": len(file["particles/psi"]), "phases": json.loads(file.attrs["timings"])}
            if not keep:
                result.unlink()
            record.with_suffix(".log").write_text(output)
            record.write_text(json.dumps({"seconds": seconds, "ranks": ranks, "result": str(result), **figures}))
        return json.loads(record.read_text())
