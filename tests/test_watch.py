"""The watch on the free memory, under which benchmarks/ranks.py runs its jobs."""

import os
import sys
from importlib import import_module
from pathlib import Path

import pytest
from support import ROOT

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")

# A launcher with one rank. As under mpirun, that has a process group of its own, and SIGTERM does not end it.
LAUNCHER = """
import os, pathlib, signal, sys, time
if os.fork() == 0:
    os.setpgid(0, 0)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    pathlib.Path(sys.argv[1], str(os.getpid())).touch()
time.sleep(100)
pathlib.Path(sys.argv[1], "survived").touch()
"""


@pytest.fixture
def watch(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return import_module("watch")


def test_a_job_gives_its_lines_and_the_memory_that_it_took(watch, monkeypatch):
    readings = iter([9e9, 8e9, 5e9])
    monkeypatch.setattr(watch, "free_bytes", lambda: next(readings, 7e9))
    run = watch.watched([sys.executable, "-c", "import time; print('a'); time.sleep(0.3); print('b')"], os.environ, 1e9)
    assert [line.text for line in run.lines] == ["a\n", "b\n"]
    assert run.memory_bytes == 4e9


def test_a_job_and_its_ranks_are_ended_when_memory_runs_low(watch, tmp_path, monkeypatch):
    monkeypatch.setattr(watch, "free_bytes", lambda: 5e8 if any(tmp_path.iterdir()) else 9e9)
    with pytest.raises(SystemExit, match=r"only 0\.5 GB were free"):
        watch.watched([sys.executable, "-c", LAUNCHER, tmp_path], os.environ, 1e9)
    assert not Path(tmp_path, "survived").exists()  # and the watch has waited for the rank to close its output
