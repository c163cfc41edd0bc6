"""Times a survey's reconstruction in memory, by phase: this checkout, another checkout, and pyrecon.

python benchmarks/survey_speed.py --baseline CHECKOUT --pyrecon FOLDER [--mock small]
python benchmarks/survey_speed.py --input NAME GALAXIES.npy RANDOMS.npy --growth-rate 0.77 --bias 2

The default input is a mock like CMASS North, with 571,000 galaxies and 11.4 million randoms, on a mesh of
200 x 384 x 216. Your own files have a row for each point: x, y and z in Mpc/h, and optionally a weight.

The contenders take turns, since a shared machine's speed drifts. Each run is kept, so the benchmark can resume.
The baseline's kernels must be built in place. pyrecon is the main branch of github.com/cosmodesi/pyrecon, also built
in place; the package of that name on PyPI is unrelated.
"""

import argparse
import json
import zlib
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import numpy as np
from measure import HERE, Bench, Row, markdown, survey_arguments, timed
from survey_inputs import BIAS, GROWTH_RATE

CLASSES = {"standard": "IterativeFFTReconstruction", "mak": "MAKReconstruction"}


class Survey(NamedTuple):
    name: str
    galaxies: Path
    randoms: Path


class Contender(NamedTuple):
    name: str
    folder: Path
    package: str = "mak_mpi"
    ranks: int = 1


def mock_in(bench: Bench, name: str) -> Survey:
    """It is made if it is not there."""
    survey = Survey(name, bench.folder / f"{name}-galaxies.npy", bench.folder / f"{name}-randoms.npy")
    if not survey.randoms.exists():
        print(f"making the mock {name}", flush=True)
        timed([*bench.python(1), HERE / "survey_inputs.py", "mock", name, survey.galaxies, survey.randoms])
    return survey


def settings_for(bench: Bench, survey: Survey, arguments: argparse.Namespace) -> dict[str, Any]:
    """Every contender gets the same box, since each would choose its own."""
    task = ["box", arguments.cellsize, survey.galaxies, survey.randoms]
    box = json.loads(timed([*bench.python(1), HERE / "survey_inputs.py", *task]).output)
    model = {"f": arguments.growth_rate, "bias": arguments.bias, "smoothing_radius": arguments.smoothing}
    return {**box, **model, "dtype": arguments.dtype}


def measured(
    bench: Bench, survey: Survey, settings: dict[str, Any], method: str, contender: Contender, turn: int
) -> Row:
    settings_text = json.dumps(settings)
    tags = [contender.name, contender.ranks, method, survey.name, f"{zlib.crc32(settings_text.encode()):08x}", turn]
    record = bench.folder / f"survey-{'-'.join(map(str, tags))}.json"
    if not record.exists():
        print(f"{contender.name} on {survey.name}, {method}, {contender.ranks} rank(s)", flush=True)
        task = [contender.folder, f"{contender.package}.{CLASSES[method]}", survey.galaxies, survey.randoms]
        run = timed([*bench.python(contender.ranks), HERE / "survey_worker.py", *task, settings_text])
        figures = json.loads(run.output.splitlines()[-1])
        record.write_text(json.dumps({**figures, "peak_memory_bytes": run.peak_memory_bytes}))
    return json.loads(record.read_text())


def summarised(method: str, runs_of: dict[Contender, list[Row]], clock: str) -> list[Row]:
    """A row for each contender. The galaxies' rms shift shows that all have done the same work."""
    totals_of = {contender: [sum(run[clock].values()) for run in runs] for contender, runs in runs_of.items()}
    first = next(iter(runs_of))
    rows = []
    for contender, runs in runs_of.items():
        totals = totals_of[contender]
        row: Row = {"method": method, "version": contender.name, "ranks": contender.ranks}
        for phase in runs[0][clock]:
            row[phase] = median(run[clock][phase] for run in runs)
        row["all"] = median(totals)
        row["range"] = f"{min(totals):.3g} to {max(totals):.3g}"
        row[f"times faster than {first.name}"] = median(totals_of[first]) / median(totals)
        row["rms shift"] = f"{runs[0]['rms_shift']:.4f}"
        row["GB of the largest rank"] = median(run["peak_memory_bytes"] for run in runs) / 1e9
        rows.append(row)
    return rows


def contenders_for(method: str, arguments: argparse.Namespace) -> list[Contender]:
    contenders = []
    if arguments.baseline:
        contenders += [Contender("baseline", arguments.baseline.resolve(), ranks=ranks) for ranks in arguments.ranks]
    contenders += [Contender("this", HERE.parent, ranks=ranks) for ranks in arguments.ranks]
    if arguments.pyrecon and method == "standard":
        contenders.append(Contender("pyrecon", arguments.pyrecon.resolve(), "pyrecon"))
    return contenders


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    survey_arguments(parser, repeats=3)
    add = parser.add_argument
    add("--pyrecon", type=Path, metavar="FOLDER", help="a folder that holds the package pyrecon")
    add("--input", nargs=3, metavar=("NAME", "GALAXIES.npy", "RANDOMS.npy"), help="a survey in place of the mock")
    add("--methods", nargs="+", choices=CLASSES, default=list(CLASSES))
    add("--growth-rate", type=float, default=GROWTH_RATE)
    add("--bias", type=float, default=BIAS)
    add("--cellsize", type=float, default=10.0, help="in Mpc/h (default: %(default)s)")
    add("--smoothing", type=float, default=15.0, help="in Mpc/h (default: %(default)s)")
    add("--dtype", choices=("f4", "f8"), default="f4", help="the mesh's precision (default: %(default)s)")
    add("--ranks", type=int, nargs="+", default=[1], help="for the checkouts; pyrecon has one")
    return parser.parse_args()


def main() -> None:
    arguments = parse_arguments()
    bench = Bench.from_arguments(arguments)
    if arguments.input:
        name, galaxies, randoms = arguments.input
        survey = Survey(name, Path(galaxies).resolve(), Path(randoms).resolve())
    else:
        survey = mock_in(bench, arguments.mock)
    settings = settings_for(bench, survey, arguments)

    rows = []
    for method in arguments.methods:
        runs_of: dict[Contender, list[Row]] = {contender: [] for contender in contenders_for(method, arguments)}
        for turn in range(arguments.repeats):
            for contender, runs in runs_of.items():
                runs.append(measured(bench, survey, settings, method, contender, turn))
        rows += summarised(method, runs_of, arguments.clock)

    galaxy_count, random_count = (len(np.load(path, mmap_mode="r")) for path in (survey.galaxies, survey.randoms))
    mesh = " x ".join(map(str, settings["nmesh"]))
    sizes = f"{galaxy_count} galaxies, {random_count} randoms, a mesh of {mesh}"
    print(markdown(f"Seconds of {arguments.clock} time in memory: {survey.name}, {sizes}", rows))


if __name__ == "__main__":
    main()
