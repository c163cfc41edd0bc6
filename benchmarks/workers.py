"""A long script's stages, shared among several processes that each run that script again."""

import argparse
import subprocess
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

Work = Callable[[str, slice, Path], None]  # of a stage, this worker's share of its tasks, and the folder


def folder_of_stages(description: str | None, default: Path, stages: Sequence[str], work: Work) -> Path:
    """Parse the command line, do the stages in their order, and return their folder. A worker exits in here."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("-o", "--output", type=Path, default=default, help="the folder for all that is kept")
    add("--workers", type=int, default=1, help="processes, each of which uses one core")
    add("--worker", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    folder = arguments.output
    if arguments.worker:
        stage, number = arguments.worker
        work(stage, slice(int(number), None, arguments.workers), folder)
        raise SystemExit

    folder.mkdir(parents=True, exist_ok=True)
    command = [sys.executable, sys.argv[0], "-o", str(folder), "--workers", str(arguments.workers), "--worker"]
    for stage in stages:
        workers = [subprocess.Popen([*command, stage, str(number)]) for number in range(arguments.workers)]
        if any([worker.wait() for worker in workers]):
            raise SystemExit("a worker has failed")
    return folder
