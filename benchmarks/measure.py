"""Runs one solver on one input in its own processes, and keeps each measurement so that a benchmark can resume."""

import json
import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from inputs import SPACING

HERE = Path(__file__).resolve().parent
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


@dataclass(frozen=True)
class Points:
    name: str
    path: Path
    box: float


def timed(command: list[Any]) -> tuple[float, str, int]:
    """Wall time from launch to exit, the output, and the largest process's peak memory."""
    start = time.perf_counter()
    environment = {**os.environ, **ONE_THREAD}
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE, text=True, env=environment) as process:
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

    def _python(self, ranks: int) -> list[str]:
        return [*(self.launcher.format(ranks=ranks).split() if ranks > 1 else []), sys.executable]

    def box(self, side: int, ranks: int) -> Points:
        path = self.folder / f"box-{side}.npy"
        if not path.exists():
            print(f"simulating {side}^3 particles", flush=True)
            timed([*self._python(ranks), HERE / "inputs.py", side, path])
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

    def mak(self, points: Points, ranks: int = 1, mesh: bool = False) -> dict[str, Any]:
        """Seconds are those of the whole command. The mesh has one cell a point."""
        record = self._record(f"mak-{ranks}{'-mesh' if mesh else ''}", points)
        if not record.exists():
            print(f"mak_mpi on {points.name}, {ranks} rank(s){', with the mesh' if mesh else ''}", flush=True)
            result = record.with_suffix(".h5")
            side = round(len(np.load(points.path, mmap_mode="r")) ** (1 / 3))
            meshing = ["--nmesh", side] if mesh else ["--no-mesh"]
            options = ["--box", points.box, "--tol", self.tol, "--overwrite", *meshing]
            command = [*self._python(ranks), "-m", "mak_mpi", "reconstruct", points.path, "-o", result, *options]
            seconds, output, _ = timed(command)
            with h5py.File(result) as file:
                figures = {name: file.attrs[name].item() for name in REPORTED}
                figures |= {"points": len(file["particles/psi"]), "phases": json.loads(file.attrs["timings"])}
            result.unlink()
            record.with_suffix(".log").write_text(output)
            record.write_text(json.dumps({"seconds": seconds, "ranks": ranks, **figures}))
        return json.loads(record.read_text())
