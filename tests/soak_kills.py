"""Kills a survey at random moments. The same command must then resume, and also rerun, to an undisturbed run's result.

python tests/soak_kills.py [--first SEED] [--kills N]

A seed decides the method, the ranks, what the folder held, and roughly the moment. It needs Linux, whose /proc lists
the launcher's ranks.
"""

import argparse
import json
import os
import shutil
import signal
import sys
import tempfile
import time
import traceback
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import h5py
import numpy as np
from astropy.table import Table
from random_surveys import positions_in
from soak_surveys import AGREEMENT, TOLERANCE
from support import call, run_cli, start_python
from surveys import sky_points

RECORD = "survey.json"
CHECKPOINT = "survey.checkpoint"
JOURNAL = ".survey.json.journal"
# Writing and publishing are short, so a moment that was drawn from the whole run would seldom fall within them.
STAGES = ("publishing", "working", "writing", "anywhere")
MOST_TRIES = 8  # to kill a job that keeps finishing first


@dataclass(frozen=True)
class Kill:
    method: str
    ranks: int
    stage: str
    has_earlier_result: bool
    kills_one_rank: bool
    flags: tuple[str, str]  # to go on in the same folder and on as many ranks, and in a copy of it on one rank

    @classmethod
    def drawn(cls, seed, rng):
        return cls(
            method=("mak", "standard")[seed // len(STAGES) % 2],
            ranks=int(rng.choice([1, 1, 2, 3, 4])),
            stage=STAGES[seed % len(STAGES)],
            has_earlier_result=rng.random() < 0.5,
            kills_one_rank=rng.random() < 0.3,
            flags=tuple(rng.permutation(["--resume", "--overwrite"]).tolist()),
        )


def result_in(folder):
    """What each file in view says, less its times."""
    found = {}
    for path in folder.glob("*.fits"):
        found[path.name] = positions_in(Table.read(path))
    if (folder / "displacements.h5").exists():
        with h5py.File(folder / "displacements.h5") as file:
            found["displacements.h5"] = file["galaxies/shift"][:]
    if (folder / RECORD).exists():
        found[RECORD] = np.array(json.loads((folder / RECORD).read_text())["settings"]["bias"])
    return found


def is_part_of(found, whole, method):
    return all(
        name in whole and values.shape == whole[name].shape and np.allclose(values, whole[name], 0, AGREEMENT[method])
        for name, values in found.items()
    )


def ranks_of(job, count):
    """The process IDs of those that have started."""
    if count == 1:
        return [job.pid]
    children = []
    for listing in Path(f"/proc/{job.pid}/task").glob("*/children"):
        with suppress(OSError):
            children += map(int, listing.read_text().split())
    return children


def wait_until(condition, job, pause=0.001):
    while job.poll() is None and not condition():
        time.sleep(pause)


class Bench:
    """The inputs, and the undisturbed runs."""

    def __init__(self, home):
        self.home = home
        for seed, (name, count) in enumerate([("g.fits", 1500), ("r0.fits", 20_000), ("r1.fits", 10_000)]):
            Table(sky_points(count, seed), names=["RA", "DEC", "Z"]).write(home / name)
        shutil.copy(home / "r0.fits", home / "other.fits")
        self.undisturbed = cache(self._undisturbed)

    def command(self, method, bias=2, randoms=("r0.fits", "r1.fits")):
        files = [self.home / "g.fits", "--randoms", *(self.home / name for name in randoms)]
        return ["survey", *files, "--method", method, "--bias", bias, "--cellsize", 20, "--tol", TOLERANCE, "-q"]

    def _undisturbed(self, method):
        """Its folder and its seconds. The method "earlier" stands for another run, with other outputs."""
        folder = self.home / method
        command = self.command("standard", 1, ("r0.fits", "other.fits")) if method == "earlier" else None
        start = time.monotonic()
        assert call(*(command or self.command(method)), "-o", folder) == 0
        return folder, time.monotonic() - start

    def _wait_for_moment(self, kill, job, out, rng):
        def names():
            return os.listdir(out) if out.exists() else []

        def has_changed():
            return {name for name in names() if not name.startswith(".") and name != CHECKPOINT} != in_view

        def is_written(name):
            return lambda: any(each.startswith(f".{name}.") and each.endswith(".partial") for each in names())

        in_view = set(names())
        _, seconds = self.undisturbed(kill.method)
        if kill.stage == "anywhere":
            time.sleep(rng.uniform(0, 1.5 * seconds))
        elif kill.stage == "working":
            wait_until((out / JOURNAL).exists, job)
            time.sleep(rng.uniform(0, 0.6 * seconds))
        elif kill.stage == "writing":
            wait_until(is_written(rng.choice(["g.fits", "r0.fits", "r1.fits", "survey.png"])), job)
            time.sleep(rng.uniform(0, 0.01))
        else:
            wait_until(is_written("r1.fits"), job)
            wait_until(has_changed, job, pause=0)
            time.sleep(rng.uniform(0, 3e-4))

    def _is_killed(self, kill, command, out, rng):
        shutil.rmtree(out, ignore_errors=True)
        if kill.has_earlier_result:
            shutil.copytree(self.undisturbed("earlier")[0], out)
        with start_python("-m", "mak_mpi", *command, "-o", out, ranks=kill.ranks) as job:
            wait_until(lambda: len(ranks_of(job, kill.ranks)) == kill.ranks, job)
            self._wait_for_moment(kill, job, out, rng)
            victims = ranks_of(job, kill.ranks) if job.poll() is None else []
            if kill.kills_one_rank and victims:
                victims = [int(rng.choice(victims))]
            for process_id in victims:
                with suppress(ProcessLookupError):
                    os.kill(process_id, signal.SIGKILL)
            _, errors = job.communicate(timeout=200)
        assert victims or job.returncode == 0, errors
        return job.returncode != 0

    def _checked_state(self, kill, out):
        """In words. The folder must be one whole run, or part of one without a record."""
        found = result_in(out)
        runs = {"new": self.undisturbed(kill.method)[0]}
        if kill.has_earlier_result:
            runs["earlier"] = self.undisturbed("earlier")[0]
        owners = [run for run, folder in runs.items() if is_part_of(found, result_in(folder), kill.method)]
        assert owners, f"{sorted(found)} are not from one run"
        names = os.listdir(out) if out.exists() else []
        partials = sum(name.endswith(".partial") for name in names)
        beside = f"{partials} partials, {'a' if CHECKPOINT in names else 'no'} checkpoint"
        if RECORD in found:
            assert {name for name in names if name[0] != "."} - {CHECKPOINT} == set(os.listdir(runs[owners[0]]))
            return f"the whole {owners[0]} result, {beside}"
        return f"part of the {owners[0]} result, {beside}" if found else f"no result, {beside}"

    def try_kill(self, kill, rng):
        """What the kill left, in words."""
        out = self.home / "out"
        copy = self.home / "copy"
        expected, _ = self.undisturbed(kill.method)
        command = self.command(kill.method)
        if kill.has_earlier_result:
            command.append("--overwrite")
        assert any(self._is_killed(kill, command, out, rng) for _ in range(MOST_TRIES)), "it always finished first"
        state = self._checked_state(kill, out)

        shutil.rmtree(copy, ignore_errors=True)
        if out.exists():
            shutil.copytree(out, copy)
        assert not run_cli(*command, "-o", out, kill.flags[0], ranks=kill.ranks).stderr
        assert call(*command, "-o", copy, kill.flags[1]) == 0
        for folder in (out, copy):
            assert sorted(os.listdir(folder)) == sorted(os.listdir(expected))
            assert is_part_of(result_in(folder), result_in(expected), kill.method)
        return state


def failed_kills(seeds):
    failed = []
    with tempfile.TemporaryDirectory() as home:
        bench = Bench(Path(home))
        for seed in seeds:
            rng = np.random.default_rng(seed)
            kill = Kill.drawn(seed, rng)
            try:
                state = bench.try_kill(kill, rng)
            except AssertionError:
                failed.append(seed)
                print(f"FAILED seed {seed}: {kill}\n{traceback.format_exc(-2)}", flush=True)
            else:
                print(f"passed {seed}: {kill.method} on {kill.ranks} rank(s), {kill.stage}, left {state}", flush=True)
    return failed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed (default: 0)")
    parser.add_argument("--kills", type=int, default=20, help="default: 20")
    given = parser.parse_args()
    failures = failed_kills(range(given.first, given.first + given.kills))
    print(f"{given.kills - len(failures)} passed, {len(failures)} failed")
    sys.exit(f"failed seeds: {failures}" if failures else 0)
