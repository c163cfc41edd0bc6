"""Times the command `survey` from files to files, by phase and on several numbers of ranks.

python benchmarks/survey_files.py --baseline CHECKOUT
python benchmarks/survey_files.py --mock small --randoms 3e6 --methods standard

The default input is survey_speed.py's mock of 571,000 galaxies, with 57 million randoms in three FITS files that have
DESI's columns. Those take 6 GB of disk, and their copies as much again. They are read from the system's cache.

Each run is kept, so the benchmark can resume. The baseline's kernels must be built in place.
"""

import argparse
import json
import os
import shutil
from pathlib import Path
from statistics import median
from typing import NamedTuple

import h5py
import numpy as np
from measure import HERE, Bench, Row, markdown, survey_arguments, timed
from phase_worker import START_UP
from survey_inputs import BIAS, GROWTH_RATE
from survey_speed import mock_in

METHODS = ("standard", "mak")
FILES_OF_RANDOMS = 3
READ_BYTES = 1 << 24
AGREEMENT = 0.01  # of the rms shift, by which one version's shifts may differ between two numbers of ranks, in the rms


class Catalogs(NamedTuple):
    name: str
    galaxies: Path
    randoms: list[Path]


class Contender(NamedTuple):
    name: str
    checkout: Path
    ranks: int

    def __str__(self) -> str:
        return f"{self.name}, {self.ranks} rank{'s' * (self.ranks > 1)}"


def catalogs_in(bench: Bench, mock: str, randoms: int) -> Catalogs:
    """They are made if they are not there."""
    name = f"{mock}-{randoms}"
    files = [bench.folder / f"{name}-{number}.ran.fits" for number in range(FILES_OF_RANDOMS)]
    catalogs = Catalogs(name, bench.folder / f"{mock}.dat.fits", files)
    if not files[-1].exists():
        points = mock_in(bench, mock).galaxies
        print(f"writing the catalogues {name}", flush=True)
        task = [mock, points, catalogs.galaxies, randoms // FILES_OF_RANDOMS, *files]
        timed([*bench.python(1), HERE / "survey_catalogs.py", *task])
    return catalogs


def settle(catalogs: Catalogs) -> None:
    """Give every run the same start: the inputs in the cache, and a disk that has nothing left to write."""
    for path in (catalogs.galaxies, *catalogs.randoms):
        with open(path, "rb") as file:
            while file.read(READ_BYTES):
                pass
    os.sync()


def measured(bench: Bench, catalogs: Catalogs, method: str, contender: Contender, turn: int, copies: Path) -> Row:
    """The whole command's seconds, each rank's by phase, and a file of the galaxies' shifts."""
    stem = bench.folder / f"files-{contender.name}-{contender.ranks}-{method}-{catalogs.name}-{copies.name}-{turn}"
    record = Path(f"{stem}.json")
    if not record.exists():
        print(f"{contender}, {method}, on {catalogs.name}", flush=True)
        output = copies / "mak_mpi-benchmark-copies"
        shutil.rmtree(output, ignore_errors=True)
        settle(catalogs)
        command = ["survey", catalogs.galaxies, "--randoms", *catalogs.randoms, "-o", output, "--method", method]
        command += ["--bias", BIAS, "--growth-rate", GROWTH_RATE]
        run = timed([*bench.python(contender.ranks), HERE / "phase_worker.py", contender.checkout, stem, *command])
        Path(f"{stem}.log").write_text(run.output)
        with h5py.File(output / "displacements.h5") as file:
            np.save(f"{stem}.npy", file["galaxies/shift"][:].astype(np.float32))
        shutil.rmtree(output)
        ranks = [json.loads(Path(f"{stem}.{rank}.json").read_text()) for rank in range(contender.ranks)]
        record.write_text(json.dumps({"seconds": run.seconds, "ranks": ranks, "memory": run.peak_memory_bytes}))
    return json.loads(record.read_text()) | {"shifts": f"{stem}.npy"}


def phase_seconds(run: Row, clock: str) -> dict[str, float]:
    """Of wall time on rank 0, where start-up includes the launch and the exit. Or else of work on the busiest rank."""
    first_rank, *_ = run["ranks"]
    if clock == "cpu":
        return {phase: max(rank.get(phase, {}).get("cpu", 0) for rank in run["ranks"]) for phase in first_rank}
    seconds = {phase: times["wall"] for phase, times in first_rank.items()}
    seconds[START_UP] += run["seconds"] - sum(seconds.values())
    return seconds


def busy_shares(run: Row, phase: str, clock: str) -> tuple[float, float]:
    """The shares of the phase for which the idlest rank worked, and the busiest."""
    times = [rank[phase] for rank in run["ranks"] if phase in rank]
    if clock == "cpu":
        shares = [each["cpu"] / max(each["cpu"] for each in times) for each in times]
    else:
        shares = [each["busy"] / each["wall"] for each in times]
    return min(shares), max(shares)


def shift_difference(run: Row, reference: Row) -> float:
    """The rms difference of the galaxies' shifts, as a share of their rms."""
    shifts = np.load(reference["shifts"])
    return float(np.linalg.norm(np.load(run["shifts"]) - shifts) / np.linalg.norm(shifts))


def summarised(runs_of: dict[Contender, list[Row]], clock: str) -> list[Row]:
    """A row for each phase, and a column for each contender."""
    phases: dict[str, Row] = {}
    ends: dict[str, Row] = {}
    totals = {}
    for contender, runs in runs_of.items():
        seconds = [phase_seconds(run, clock) for run in runs]
        for phase in seconds[0]:
            row = phases.setdefault(phase, {})
            row[str(contender)] = median(each[phase] for each in seconds)
            if contender.ranks > 1:
                least, most = np.median([busy_shares(run, phase, clock) for run in runs], axis=0)
                row[f"{contender}: busy"] = f"{least:.0%} to {most:.0%}"
        totals[contender] = median(sum(each.values()) for each in seconds)

        fewest = next(other for other in runs_of if other.name == contender.name)
        difference = shift_difference(runs[0], runs_of[fewest][0])
        if not difference <= AGREEMENT:
            raise SystemExit(f"the shifts of {contender} and of {fewest} differ by {difference:.2g} of their rms")
        figures = {
            "all": totals[contender],
            "times faster than on the fewest ranks": totals[fewest] / totals[contender],
            "times faster than the first column": next(iter(totals.values())) / totals[contender],
            "shifts' difference from the fewest ranks'": difference,
            "GB of the largest rank": median(run["memory"] for run in runs) / 1e9,
        }
        for label, figure in figures.items():
            ends.setdefault(label, {})[str(contender)] = figure
    return [{"phase": label, **row} for label, row in (phases | ends).items()]


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    survey_arguments(parser, repeats=1)
    add = parser.add_argument
    add("--randoms", type=float, default=57e6, help="how many, in all files together (default: %(default)g)")
    add("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    add("--ranks", type=int, nargs="+", default=[1, 2])
    add("--copies", type=Path, metavar="FOLDER", help="where the job writes, such as /dev/shm to leave the disk out")
    return parser.parse_args()


def main() -> None:
    arguments = parse_arguments()
    bench = Bench.from_arguments(arguments)
    catalogs = catalogs_in(bench, arguments.mock, int(arguments.randoms))
    copies = (arguments.copies or bench.folder).resolve()
    checkouts = {"this": HERE.parent}
    if arguments.baseline:
        checkouts = {"baseline": arguments.baseline.resolve(), **checkouts}
    contenders = [Contender(*named, ranks) for named in checkouts.items() for ranks in sorted(arguments.ranks)]

    for method in arguments.methods:
        runs_of: dict[Contender, list[Row]] = {contender: [] for contender in contenders}
        for turn in range(arguments.repeats):
            for contender, runs in runs_of.items():
                runs.append(measured(bench, catalogs, method, contender, turn, copies))
        title = f"Seconds of {arguments.clock} time from files to files: {catalogs.name} randoms, {method}"
        print(markdown(title, summarised(runs_of, arguments.clock)))


if __name__ == "__main__":
    main()
