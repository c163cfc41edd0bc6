"""Runs a job on this machine while it watches the free memory, and ends the job before that runs out. For Linux."""

import os
import re
import signal
import subprocess
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import IO, NamedTuple

POLLING_INTERVAL = 0.05  # seconds
LAUNCHER_GRACE = 30  # seconds, to remove its files of shared memory
NICENESS = 10  # of the job, so that hundreds of ranks do not keep the watch from its turn
FIRST_TO_BE_KILLED = "1000"  # if the system runs out after all


class Line(NamedTuple):
    seconds: float  # since the launch
    text: str


class Watched(NamedTuple):
    seconds: float  # from launch to exit
    lines: list[Line]  # of the standard output
    memory_bytes: float  # the most by which the machine's free memory fell, whoever took it


def free_bytes() -> float:
    found = re.search(r"^MemAvailable:\s*(\d+) kB", Path("/proc/meminfo").read_text(), re.MULTILINE)
    assert found is not None
    return 1024 * float(found[1])


def _give_way() -> None:
    os.nice(NICENESS)
    Path("/proc/self/oom_score_adj").write_text(FIRST_TO_BE_KILLED)


def _kill_ranks(launcher: int) -> None:
    """They are the others in the session that was made for the launcher. A rank would only checkpoint on SIGTERM."""
    processes = [int(name) for name in os.listdir("/proc") if name.isdecimal()]
    for process in processes:
        with suppress(ProcessLookupError):
            if process != launcher and os.getsid(process) == launcher:
                os.kill(process, signal.SIGKILL)


def _end(job: subprocess.Popen[str]) -> None:
    job.terminate()
    deadline = time.monotonic() + LAUNCHER_GRACE
    while job.poll() is None:
        _kill_ranks(job.pid)  # again and again, as the launcher may still be starting some
        if time.monotonic() > deadline:
            job.kill()
        time.sleep(POLLING_INTERVAL)
    _kill_ranks(job.pid)


def _timed_lines(stream: IO[str], start: float) -> list[Line]:
    return [Line(time.perf_counter() - start, text) for text in stream]


def _least_free_until_exit(job: subprocess.Popen[str], reserve_bytes: float) -> float:
    least_free = free_bytes()
    while job.poll() is None:
        least_free = min(least_free, free_bytes())
        if least_free < reserve_bytes:
            raise SystemExit(f"ended the job, as only {least_free / 1e9:.1f} GB were free. Use fewer ranks.")
        time.sleep(POLLING_INTERVAL)
    return least_free


def watched(command: Sequence[object], environment: Mapping[str, str], reserve_bytes: float) -> Watched:
    """Run the command. The benchmark stops if it fails, or if less memory than the reserve is free."""
    words = list(map(str, command))
    free_before = free_bytes()
    start = time.perf_counter()
    job = subprocess.Popen(
        words,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        text=True,
        env=environment,
        start_new_session=True,
        preexec_fn=_give_way,
    )
    with job, ThreadPoolExecutor(1) as reader:
        assert job.stdout is not None
        reading = reader.submit(_timed_lines, job.stdout, start)
        try:
            least_free = _least_free_until_exit(job, reserve_bytes)
            seconds = time.perf_counter() - start
        finally:
            _end(job)
    lines = reading.result()
    if job.returncode:
        raise SystemExit(f"{''.join(line.text for line in lines)}\nfailed: {' '.join(words)}")
    return Watched(seconds, lines, free_before - least_free)
