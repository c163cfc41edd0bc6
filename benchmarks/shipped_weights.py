"""Fits the weights that come with mak_mpi, from boxes of its own `simulate` alone.

python benchmarks/shipped_weights.py FOLDER

The folder keeps each simulation's cross spectra, so the run can resume. Several copies may share the work: give each
`--part I N`, and then run one without it.
"""

import argparse
import json
import pickle
from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

from mpi4py import MPI

import mak_mpi
from mak_mpi.calibration.boxes import BoxSampler
from mak_mpi.calibration.sample import SampleSummary, fit_to_samples
from mak_mpi.estimators.calibrated.calibration import Calibration, as_document
from mak_mpi.estimators.calibrated.shipped import FILE, SAMPLINGS
from mak_mpi.io.outputs.atomic import replacing, write_text
from mak_mpi.io.outputs.format_version import FORMAT_VERSION
from mak_mpi.parallel.collective import on_root
from mak_mpi.points import seeded
from mak_mpi.simulation.run import as_catalog

SPACINGS = (2.0, 2.9, 4.1, 5.9, 8.4, 12.0)
STEPS = {0.0: 10, 0.7: 7, 2.0: 4}  # by redshift
# Boxes that are sampled at random, by their particles per side: each side, and the spacings drawn from it. Those are
# about three of the particles' own, since a coarser simulation grows too slowly and would make the weights too large.
PARENTS = {
    128: {128.0: (2.0, 2.9), 200.0: (4.1, 5.9), 400.0: (8.4, 12.0), 500.0: (12.0,)},
    192: {160.0: (2.9, 4.1), 320.0: (5.9, 8.4, 12.0)},
}
PARENT_FORCE_MESH_FACTOR = 2
LATTICES = ((56, 2), (48, 3))  # particles per side, and force cells per particle along it
FIRST_SEED = 2_000_000  # no study, test or benchmark uses these
COMM = MPI.COMM_WORLD


@dataclass(frozen=True)
class Run:
    """One simulation, and the mean spacings of the samples that are drawn from it."""

    sampling: str
    redshift: float
    box: float
    ngrid: int
    force_mesh_factor: int
    spacings: tuple[float, ...]


def _parents(ngrid: int) -> list[Run]:
    return [
        Run("random", redshift, box, ngrid, PARENT_FORCE_MESH_FACTOR, spacings)
        for redshift, (box, spacings) in product(STEPS, PARENTS[ngrid].items())
    ]


def _lattices() -> list[Run]:
    return [
        Run("lattice", redshift, ngrid * spacing, ngrid, factor, (spacing,))
        for redshift, spacing, (ngrid, factor) in product(STEPS, SPACINGS, LATTICES)
    ]


def runs() -> list[Run]:
    """A run's place here sets its seed."""
    # Fine samples today depend most on a box's largest clusters, so they get four more boxes.
    fine_today = Run("random", 0.0, 128.0, 128, PARENT_FORCE_MESH_FACTOR, (2.0, 2.9, 4.1))
    return _parents(128) + _lattices() + _parents(192) + [fine_today] * 4


def summarise(run: Run, seed: int) -> list[SampleSummary]:
    """Collective. One summary per spacing. The box has no wiggles, so that the weights cannot learn the BAO scale."""
    snapshot = mak_mpi.simulate(
        boxsize=run.box,
        ngrid=run.ngrid,
        seed=seed,
        spectrum=mak_mpi.LinearSpectrum.planck15().without_wiggles(),
        redshift=run.redshift,
        steps=STEPS[run.redshift],
        force_mesh_factor=run.force_mesh_factor,
    )
    particles = as_catalog(snapshot)
    summaries = []
    for spacing in run.spacings:
        share = 1.0 if run.sampling == "lattice" else (run.box / run.ngrid / spacing) ** 3
        is_kept = seeded.uniform(seed, f"sample at {spacing}", particles.ids) < share
        points = replace(particles, positions=particles.positions[is_kept], ids=particles.ids[is_kept], velocities=None)
        summaries.append(BoxSampler().sample(points, snapshot.linear, spacing, COMM).summary())
    return summaries


def keep(path: Path, summaries: list[SampleSummary]) -> None:
    with replacing(path) as partial:
        partial.write_bytes(pickle.dumps(summaries))


def _line_for(samples: list[SampleSummary], sampling: str, spacing: float) -> str:
    """The JSON of one node of the grid. Its spacing is the node's own, which random samples only come near."""
    weights = fit_to_samples(samples, origin=sampling)
    weights = replace(weights, conditions=replace(weights.conditions, spacing=spacing))
    return json.dumps(as_document(Calibration(weights)), separators=(",", ":"))


def write_weights(files: dict[Path, Run]) -> None:
    by_node = defaultdict(list)
    for path, run in files.items():
        for summary in pickle.loads(path.read_bytes()):
            by_node[run.sampling, run.redshift, summary.spacing].append(summary)

    sections = [f'"format_version": {FORMAT_VERSION}']
    for sampling in SAMPLINGS:
        lines = []
        for redshift, spacing in product(STEPS, SPACINGS):
            lines.append(_line_for(by_node[sampling, redshift, spacing], sampling, spacing))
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
            summaries = summarise(run, int(path.stem))
            if COMM.rank == 0:
                keep(path, summaries)
                print(run, flush=True)
    if not arguments.part:
        on_root(COMM, lambda: write_weights(files))


if __name__ == "__main__":
    main()
