"""The rank's side of survey_files.py: runs a command of some checkout, and notes when the rank waits for others.

mpirun -n 2 python benchmarks/phase_worker.py CHECKOUT FIGURES survey GALAXIES ...

Each rank writes FIGURES.RANK.json. MPI polls while it waits, so processor time cannot tell waiting from work. Instead
a timer interrupts the rank, and looks whether its line of Python calls MPI. Waiting within PETSc thus counts as work.
"""

import json
import linecache
import re
import signal
import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from types import FrameType
from typing import Any

INTERVAL = 0.004  # seconds
CALLS_MPI = re.compile(r"(comm|private|column)\.\w+\(|MPI\.Request\.|\.(Test|Wait)\(")
START_UP = "start-up"
THE_REST = "the rest"


class PhaseSampler:
    """The seconds of each phase: of wall time, of that while the rank did not wait, and of processor time then."""

    def __init__(self) -> None:
        self.seconds: dict[str, dict[str, float]] = defaultdict(lambda: {"wall": 0.0, "busy": 0.0, "cpu": 0.0})
        self._phases = [START_UP]
        self._follows_phases = False
        self._wall = time.perf_counter()
        self._cpu = time.process_time()

    def count(self, is_waiting: bool = False) -> None:
        wall = time.perf_counter() - self._wall
        cpu = time.process_time() - self._cpu
        self._wall += wall
        self._cpu += cpu
        seconds = self.seconds[self._phases[-1]]
        seconds["wall"] += wall
        if not is_waiting:
            seconds["busy"] += wall
            seconds["cpu"] += cpu

    def on_timer(self, _: int, frame: FrameType | None) -> None:
        """Python calls this as soon as a compiled function returns, so a long call is seen on its own line."""
        if not self._follows_phases:
            self._follow_phases()
        if frame is not None and frame.f_code.co_filename != __file__:
            line = linecache.getline(frame.f_code.co_filename, frame.f_lineno or 0)
            self.count(is_waiting=CALLS_MPI.search(line) is not None)

    def _follow_phases(self) -> None:
        """Take them from the package's class Timings, once that has been imported."""
        timings = getattr(sys.modules.get("mak_mpi.parallel.report"), "Timings", None)
        if timings is None:
            return
        self._follows_phases = True
        timed_phase = timings.phase

        @contextmanager
        def phase(clock: Any, name: str) -> Iterator[None]:
            self.count()
            self._phases = [THE_REST, *self._phases[1:], name]
            with timed_phase(clock, name):
                yield
            self.count()
            self._phases.pop()

        timings.phase = phase


def main() -> int:
    """The command must start MPI and import its modules by itself, just as it does for a user."""
    checkout, figures, *command = sys.argv[1:]
    sys.path.insert(0, checkout)
    sys.argv[1:] = command
    sampler = PhaseSampler()
    signal.signal(signal.SIGALRM, sampler.on_timer)
    signal.siginterrupt(signal.SIGALRM, False)
    signal.setitimer(signal.ITIMER_REAL, INTERVAL, INTERVAL)
    status = import_module("mak_mpi.cli.main").main()
    signal.setitimer(signal.ITIMER_REAL, 0)
    sampler.count()
    rank = import_module("mpi4py.MPI").COMM_WORLD.rank
    Path(f"{figures}.{rank}.json").write_text(json.dumps(sampler.seconds))
    return status


if __name__ == "__main__":
    sys.exit(main())
