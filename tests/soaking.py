"""Running seeded jobs on 1 to 13 ranks. Those with one rank count share a launch, which costs more than most jobs."""

import argparse
import faulthandler
import re
import sys
import tempfile
import time
import traceback
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from support import start_python

MOST_RANKS = 13
SECONDS_PER_JOB = 150


def ranks_of(seed):
    return 1 + seed % MOST_RANKS


def sleep_until_all_arrive(comm):
    """In a barrier, the idle ranks would take the cores from the one that works."""
    arrival = comm.Ibarrier()
    while not arrival.Test():
        time.sleep(0.005)


@dataclass(frozen=True)
class Soak:
    """`script` calls `main`. `run_job(seed, comm, folder)` is collective, and raises if the job fails."""

    script: Path
    run_job: Callable
    describe: Callable

    def _work(self, folder, seeds):
        from mpi4py import MPI

        comm = MPI.COMM_WORLD
        for seed in seeds:
            faulthandler.dump_traceback_later(SECONDS_PER_JOB, exit=True)
            try:
                self.run_job(seed, comm, folder)
            except Exception:
                sys.stderr.write(traceback.format_exc(-4))  # in one piece, as the ranks share the stream
                comm.Abort(1)
            sleep_until_all_arrive(comm)
            if comm.rank == 0:
                print(f"passed {seed}", flush=True)

    def _launch(self, seeds):
        """How many passed before the first that did not, and what went to stderr."""
        with tempfile.TemporaryDirectory() as folder:
            arguments = [self.script.name, "--worker", folder, *seeds]
            process = start_python(*arguments, ranks=ranks_of(seeds[0]), cwd=self.script.parent)
            stdout, stderr = process.communicate()
        loosened = stdout.count("loosened")
        if loosened:
            print(f"double precision forced a looser tolerance {loosened} time(s)")
        passed = len(re.findall(r"passed \d+", stdout))
        if process.returncode != 0:
            passed = min(passed, len(seeds) - 1)  # a failure at the very end counts against the last job
        return passed, stderr

    def failures(self, seeds):
        """Runs the jobs, and gives the seeds that failed."""
        by_ranks = defaultdict(list)
        failed = []
        for seed in seeds:
            by_ranks[ranks_of(seed)].append(seed)
        for ranks, waiting in by_ranks.items():
            while waiting:
                passed, errors = self._launch(waiting)
                print(f"{ranks} rank(s): {passed} jobs passed", flush=True)
                if passed < len(waiting):
                    seed = waiting[passed]
                    failed.append(seed)
                    print(f"FAILED seed {seed}: {self.describe(seed)}\n{errors[:1500]}", flush=True)
                waiting = waiting[passed + 1 :]
        return failed

    def main(self, description, default_jobs):
        if sys.argv[1:2] == ["--worker"]:
            self._work(Path(sys.argv[2]), [int(seed) for seed in sys.argv[3:]])
            return
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--first", type=int, default=0, help="the first seed (default: 0)")
        parser.add_argument("--jobs", type=int, default=default_jobs, help="default: %(default)s")
        given = parser.parse_args()
        failed = self.failures(range(given.first, given.first + given.jobs))
        print(f"{given.jobs - len(failed)} passed, {len(failed)} failed")
        sys.exit(f"failed seeds: {failed}" if failed else 0)
