"""Fits the weights that come with mak_mpi, from boxes of its own `simulate` alone.

python benchmarks/shipped_weights.py FOLDER

The folder keeps each simulation's cross spectra, so the run can resume. Several copies may share the work: give each
`--part I N`, and then run one without it.
"""

import argparse
import json
import pickle
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

from mpi4py import MPI

import mak_mpi
from mak_mpi.calibration.boxes import BoxSampler
from mak_mpi.calibration.sample import SampleSummary, fit_to_samples
from mak_mpi.estimators.calibrated.shipped import FILE, SAMPLINGS
from mak_mpi.estimators.calibrated.weights import Calibration, as_document, weights_of
from mak_mpi.io.outputs.atomic import FORMAT_VERSION, replacing, write_text
from mak_mpi.parallel.collective import on_root
from mak_mpi.points import seeded

SPACINGS = (2.0, 2.9, 4.1, 5.9, 8.4, 12.0)
STEPS = {0.0: 10, 0.7: 7, 2.0: 4}  # by redshift
# Boxes that are sampled at random, by their particles a side: each side, and the spacings drawn from it. Those are
# about three of the particles' own, since a coarser simulation grows too slowly and would make the weights too large.
PARENTS = {
    128: {128.0: (2.0, 2.9), 200.0: (4.1, 5.9), 400.0: (8.4, 12.0), 500.0: (12.0,)},
    192: {160.0: (2.9, 4.1), 320.0: (5.9, 8.4, 12.0)},
}
LATTICES = ((56, 2), (48, 3))  # particles a side, and force cells a particle
FIRST_SEED = 2_000_000  # no study, test or benchmark uses these
COMM = MPI.COMM_WORLD


@dataclass(frozen=True)
class Run:
    sampling: str
    redshift: float
    box: float
    ngrid: int
    force_mesh_factor: int
    spacings: tuple[float, ...]


def _parents(ngrid: int) -> list[Run]:
    return [Run("random", z, box, ngrid, 2, PARENTS[ngrid][box]) for z, box in product(STEPS, PARENTS[ngrid])]


def runs() -> list[Run]:
    """A run's place here sets its seed."""
    grid = product(STEPS, SPACINGS, LATTICES)
    whole = [Run("lattice", z, side * spacing, side, factor, (spacing,)) for z, spacing, (side, factor) in grid]
    # Fine samples today depend most on a box's largest clusters, so they get more volume.
    more = [Run("random", 0.0, 128.0, 128, 2, (2.0, 2.9, 4.1))] * 4
    return _parents(128) + whole + _parents(192) + more


def measure(run: Run, seed: int) -> list[SampleSummary]:
    """Without wiggles, so that the weights cannot learn the BAO scale."""
    box = mak_mpi.simulate(
        boxsize=run.box,
        ngrid=run.ngrid,
        seed=seed,
        spectrum=mak_mpi.LinearSpectrum.planck15().without_wiggles(),
        redshift=run.redshift,
        steps=STEPS[run.redshift],
        force_mesh_factor=run.force_mesh_factor,
    )
    measured = []
    for spacing in run.spacings:
        share = 1.0 if run.sampling == "lattice" else (run.box / run.ngrid / spacing) ** 3
        kept = seeded.uniform(seed, f"sample at {spacing}", box.ids) < share
        points = mak_mpi.Catalog(
            box.positions[kept], box.ids[kept], None, None, box.boxsize, run.redshift, box.omega_m, {}
        )
        measured.append(BoxSampler().sample(points, box.linear, spacing, COMM).measure())
    return measured


def keep(path: Path, measured: list[SampleSummary]) -> None:
    with replacing(path) as partial:
        partial.write_bytes(pickle.dumps(measured))


def write_weights(files: dict[Path, Run]) -> None:
    samples = [(run, each) for path, run in files.items() for each in pickle.loads(path.read_bytes())]
    sections = [f'"format_version": {FORMAT_VERSION}']
    for sampling in SAMPLINGS:
        lines = []
        for redshift, spacing in product(STEPS, SPACINGS):
            node = (sampling, redshift, spacing)
            calibration = fit_to_samples(
                [each for run, each in samples if (run.sampling, run.redshift, each.spacing) == node], sampling
            )
            weights = weights_of(calibration)
            calibration = Calibration(replace(weights, conditions=replace(weights.conditions, spacing=spacing)))
            lines.append(json.dumps(as_document(calibration), separators=(",", ":")))
        sections.append(f'"{sampling}": [\n' + ",\n".join(lines) + "\n]")
    write_text(FILE, "{" + ",\n".join(sections) + "}\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--part", type=int, nargs=2, metavar=("I", "N"), help="measure only every Nth run, from I")
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    files = {arguments.folder / f"{FIRST_SEED + number}.pickle": run for number, run in enumerate(runs())}
    first, step = arguments.part or (0, 1)
    for path, run in list(files.items())[first::step]:
        if not on_root(COMM, path.exists):
            measured = measure(run, int(path.stem))
            if COMM.rank == 0:
                keep(path, measured)
                print(run, flush=True)
    if not arguments.part:
        on_root(COMM, lambda: write_weights(files))


if __name__ == "__main__":
    main()
