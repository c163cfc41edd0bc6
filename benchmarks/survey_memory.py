"""Compares the memory that surveys and mocks are estimated to need with the peak that they reach.

python benchmarks/survey_memory.py            # the jobs to which the constants were fitted
python benchmarks/survey_memory.py --check    # other jobs

Each job runs in processes of its own. A peak is the resident memory of all ranks together, less what their libraries
had taken before the job. The inputs are kept, and the jobs run afresh each time. The script fails if an estimate is
below its peak, or far above it.
"""

import argparse
import json
import sys
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from measure import Bench, Row, markdown, shared_arguments, timed

LIBRARIES = ("astropy.io.fits", "h5py", "matplotlib.backends.backend_agg", "matplotlib.figure", "mpi4py_fft")
ACCEPTED_RATIOS = (1.0, 1.8)  # of the estimate to the peak
SIMULATION = "simulate -q --box 500 --ngrid 96 --seed 1 --steps 3"
LOOSE_TOLERANCE = 0.5  # the first Newton step reaches the solver's peak
THINNING = 10  # of the points that are passed to a class, whose memory is the caller's
WEIGHTS_SPACING = 8.0  # Mpc/h

MOCKS = {
    "wedge": "--zrange 0.2 0.3 --ra-range 0 80 --dec-range 0 45 --density 4e-4 --randoms-factor 8",
    "ball": "--zrange 0.01 0.1 --density 4e-4 --randoms-factor 5",
    "stripe": "--zrange 0.1 0.35 --ra-range -50 50 --dec-range -3 3 --density 4e-4 --randoms-factor 10",
    "dense": "--zrange 0.02 0.2 --ra-range 0 180 --dec-range -30 60 --density 6e-3 --randoms-factor 1",
    "cap": "--zrange 0.1 0.22 --dec-range 35 90 --density 4e-4 --randoms-factor 20",
    "shell": "--zrange 0.25 0.3 --ra-range 30 170 --dec-range -10 50 --density 2e-4 --randoms-factor 10",
    "crowd": "--zrange 0.05 0.25 --ra-range 0 90 --dec-range 0 70 --density 5e-3 --randoms-factor 2",
}


@dataclass(frozen=True)
class Job:
    """`_run_job` knows the kinds. A mock's `options` replace those that MOCKS gives it."""

    kind: str
    mock: str
    options: str = ""
    ranks: int = 1


FITTED = [
    Job("standard", "wedge"),
    Job("standard", "wedge", "--cellsize 4.5"),
    Job("standard", "stripe", "--cellsize 4", ranks=3),
    Job("standard", "dense"),
    Job("standard", "dense", "--velocities", ranks=2),
    Job("pencils", "wedge", "--cellsize 5", ranks=4),
    Job("single precision", "wedge", "--cellsize 4"),
    Job("double precision", "wedge", "--cellsize 5", ranks=2),
    Job("mak", "wedge"),
    Job("mak", "wedge", ranks=3),
    Job("mak", "ball"),
    Job("mak", "stripe"),
    Job("mak", "wedge", "--cellsize 5 --dust-spacing 16"),
    Job("mak", "stripe", "--cellsize 6 --dust-spacing 6 --velocities", ranks=2),
    Job("mak", "ball", "--box 1600 --cellsize 9 --dust-spacing 9"),
    Job("calibrated", "wedge"),
    Job("mock", "dense", "--zrange 0.02 0.3"),
    Job("mock", "dense", "--zrange 0.28 0.35", ranks=3),
    Job("mock_survey", "dense", "--zrange 0.02 0.3"),
    Job("mock_survey", "wedge", "--randoms-factor 200"),
]
CHECKED = [
    Job("standard", "cap", "--cellsize 4"),
    Job("standard", "shell", "--cellsize 6", ranks=4),
    Job("standard", "crowd", "--velocities"),
    Job("single precision", "cap", "--cellsize 4", ranks=2),
    Job("mak", "cap", "--velocities"),
    Job("mak", "shell", ranks=2),
    Job("mak", "crowd", "--dust-spacing 12 --zrange 0.05 0.2"),
    Job("calibrated", "shell", "--dust-spacing 12", ranks=2),
    Job("mock", "crowd", "--zrange 0.05 0.45", ranks=2),
    Job("mock_survey", "crowd", "--randoms-factor 8", ranks=2),
]


def _keywords(words: list[str]) -> dict[str, Any]:
    """Numeric options as a function takes them."""
    keywords = {}
    for option in " ".join(words).split("--")[1:]:
        name, *texts = option.split()
        numbers = [float(text) for text in texts]
        keywords[name.replace("-", "_")] = numbers if len(numbers) > 1 else numbers[0]
    return keywords


def _run_class(folder: Path, dtype: str, options: list[str]) -> None:
    """The standard method from Python, as pyrecon's scripts call it. Its estimate is for the mesh alone."""
    from astropy.io import fits
    from mpi4py import MPI

    import mak_mpi
    from mak_mpi.cosmology.distances import Distances
    from mak_mpi.cosmology.growth import Background
    from mak_mpi.points.sky import to_cartesian

    def positions_in(name: str) -> np.ndarray:
        rows = fits.getdata(folder / name)[MPI.COMM_WORLD.rank :: THINNING * MPI.COMM_WORLD.size]
        return to_cartesian(rows["RA"], rows["DEC"], Distances.flat(Background()).distance(rows["Z"]))

    galaxies = positions_in("galaxies.fits")
    randoms = positions_in("randoms.fits")
    choices = {"f": 0.7, "bias": 1.5, "boxpad": 1.3, "dtype": dtype, **_keywords(options)}
    reconstruction = mak_mpi.IterativeFFTReconstruction(data_positions=galaxies, randoms_positions=randoms, **choices)
    reconstruction.read_shifted_positions(galaxies)


def _write_weights(path: Path) -> None:
    """Weights of 1, which need as much memory as fitted ones."""
    from mak_mpi.estimators.calibrated.calibration import Calibration
    from mak_mpi.estimators.calibrated.conditions import Conditions
    from mak_mpi.estimators.calibrated.features import FEATURES
    from mak_mpi.estimators.calibrated.weights import FeatureWeights

    conditions = Conditions(spacing=WEIGHTS_SPACING, is_survey=True)
    tables = {name: np.ones((1, 2)) for name in FEATURES}
    weights = FeatureWeights("ones", conditions, WEIGHTS_SPACING, np.array([0.01, 0.3]), tables, 0.0, 0.0)
    Calibration(weights).save(path, overwrite=True)


def _run_command(*words: Any) -> None:
    from mak_mpi.cli.main import main

    if main([*map(str, words), "--overwrite", "--quiet"]):
        raise SystemExit(1)


def _run_job(folder: Path, kind: str, mock: str, options: list[str]) -> None:
    import mak_mpi

    inputs = folder / mock
    output = folder / "output"
    survey = ["survey", inputs / "galaxies.fits", "--randoms", inputs / "randoms.fits", "--bias", 1.5, "-o", output]
    survey += ["--force", "--tol", LOOSE_TOLERANCE, *options]
    selection = [*MOCKS[mock].split(), *options]
    if kind in ("mak", "standard"):
        _run_command(*survey, "--method", kind)
    elif kind == "pencils":  # the standard method, with its mesh divided as among hundreds of ranks
        with patch("mak_mpi.mesh.fft.THINNEST_SLAB", sys.maxsize):
            _run_command(*survey, "--method", "standard")
    elif kind == "calibrated":
        _write_weights(folder / "weights.json")
        with patch("mak_mpi.estimators.calibrated.conditions.Conditions.mismatch", return_value=None):
            _run_command(*survey, "--calibration", folder / "weights.json")
    elif kind == "mock":
        _run_command("mock", folder / "simulation.h5", *selection, "-o", folder / "mock")
    elif kind == "mock_survey":
        points = mak_mpi.read_catalog(folder / "simulation.h5", velocities=True)
        mak_mpi.mock_survey(points, seed=0, **_keywords(selection))
    else:
        _run_class(inputs, "f4" if kind == "single precision" else "f8", options)


def work(folder: str, kind: str, mock: str, *options: str) -> None:
    """On every rank of a job. It prints the first estimate that the memory guard was given, and the peak."""
    from mpi4py import MPI

    from mak_mpi.parallel.peak import peak_memory_bytes
    from mak_mpi.transport.petsc import start_petsc

    comm = MPI.COMM_WORLD
    with patch("mak_mpi.parallel.memory.require_memory") as guard:  # before any module imports it
        for name in (*LIBRARIES, "mak_mpi.cli.survey", "mak_mpi.cli.mock"):
            import_module(name)
        start_petsc(comm)
        for_libraries = peak_memory_bytes()
        _run_job(Path(folder), kind, mock, list(options))
    estimate = comm.allreduce(guard.call_args_list[0].args[0])
    peak = comm.allreduce(peak_memory_bytes() - for_libraries)
    if comm.rank == 0:
        print(json.dumps({"estimate": estimate, "peak": peak, "libraries": for_libraries}))


def _make_inputs(bench: Bench, job: Job) -> None:
    command = [sys.executable, "-m", "mak_mpi"]
    simulation = bench.folder / "simulation.h5"
    if not simulation.exists():
        timed([*command, *SIMULATION.split(), "-o", simulation])
    if not (bench.folder / job.mock / "randoms.fits").exists():
        timed([*command, "mock", "-q", simulation, *MOCKS[job.mock].split(), "-o", bench.folder / job.mock])


def measure(bench: Bench, job: Job) -> Row:
    _make_inputs(bench, job)
    run = timed([*bench.python(job.ranks), __file__, "work", bench.folder, job.kind, job.mock, *job.options.split()])
    found = json.loads(run.output.splitlines()[-1])
    row = {
        "Job": job.kind,
        "Mock": job.mock,
        "Options": job.options,
        "Ranks": job.ranks,
        "Libraries, MB per rank": round(found["libraries"] / 1e6),
        "Estimate, MB": round(found["estimate"] / 1e6),
        "Peak, MB": round(found["peak"] / 1e6),
        "Ratio": found["estimate"] / found["peak"],
    }
    print(*row.values(), file=sys.stderr, flush=True)
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    shared_arguments(parser)
    parser.add_argument("--check", action="store_true", help="run the jobs that were left out of the fit")
    parser.add_argument("--kinds", nargs="+", metavar="KIND", help="run only these, such as mak or standard")
    arguments = parser.parse_args()
    bench = Bench.from_arguments(arguments)
    jobs = CHECKED if arguments.check else FITTED
    rows = [measure(bench, job) for job in jobs if not arguments.kinds or job.kind in arguments.kinds]
    print(markdown("The estimated memory, and the peak", rows))
    least, most = ACCEPTED_RATIOS
    if not all(least <= row["Ratio"] <= most for row in rows):
        raise SystemExit(f"a ratio is outside {least} to {most}")


if __name__ == "__main__":
    if sys.argv[1:2] == ["work"]:
        work(*sys.argv[2:])
    else:
        main()
