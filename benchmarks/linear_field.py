"""How closely each method recovers the linear field of matter: the tables in docs/estimators.md.

python benchmarks/linear_field.py FOLDER

It simulates its own boxes, so it needs no input, and it may run under mpirun. The folder keeps each box's figures, so
the same command resumes an interrupted run. The tables give the mean over the boxes.
"""

import argparse
import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
from mpi4py import MPI
from scoring import mesh_in, print_row, shells_against

import mak_mpi
from mak_mpi.box.settings import ESTIMATORS
from mak_mpi.io.outputs.atomic import write_text
from mak_mpi.parallel.collective import on_root

# No weights were fitted to these seeds, and no setting was chosen on them. Keep it so: tune on others.
SEEDS = (3_000_001, 3_000_002, 3_000_003)
BOX = 200.0  # Mpc/h
PARTICLES_PER_SIDE = 128
SUBSAMPLE = 1 / 8  # leaves the points 3.1 Mpc/h apart, as in the paper
NMESH = 96  # what `reconstruct` takes by default for that many points
SMOOTHING_RADII = (2, 3, 5, 10, 15)  # Mpc/h
WAVENUMBERS = (0.1, 0.2, 0.3, 0.35, 0.4, 0.5)  # h/Mpc
COMM = MPI.COMM_WORLD


@dataclass(frozen=True)
class BoxFigures:
    """For each method, a value at each of WAVENUMBERS."""

    correlation: dict[str, list[float]]
    amplitude: dict[str, list[float]]


def fields_by_method(positions: np.ndarray) -> Iterator[tuple[str, mak_mpi.Field]]:
    """Collective. Each method's name, and its estimate of the linear field."""
    cells = mak_mpi.reconstruct(positions, boxsize=BOX, mesh=False)
    for estimator in ESTIMATORS:
        yield estimator, mesh_in(mak_mpi.remesh(cells, nmesh=NMESH, estimator=estimator))
    for radius in SMOOTHING_RADII:
        standard = mak_mpi.standard_reconstruction(positions, boxsize=BOX, nmesh=NMESH, smoothing=radius)
        yield f"standard, R = {radius}", standard.delta
    yield "no reconstruction", mak_mpi.paint(positions, boxsize=BOX, nmesh=NMESH)


def measure(seed: int) -> BoxFigures:
    """Collective. Simulate one box, and compare every method with its true linear field."""
    snapshot = mak_mpi.simulate(boxsize=BOX, ngrid=PARTICLES_PER_SIDE, seed=seed, subsample=SUBSAMPLE)
    figures = BoxFigures(correlation={}, amplitude={})
    for method, field in fields_by_method(snapshot.positions):
        shells = shells_against(field, snapshot.linear, WAVENUMBERS)
        figures.correlation[method] = shells.correlation.tolist()
        figures.amplitude[method] = shells.amplitude.tolist()
    return figures


def kept_or_measured(folder: Path, seed: int) -> BoxFigures:
    """Collective. A box's figures from the folder, where they are first written if they are missing."""
    path = folder / f"seed-{seed}.json"
    if not on_root(COMM, path.exists):
        if COMM.rank == 0:
            print(f"simulating and reconstructing the box of seed {seed}", flush=True)
        document = json.dumps(asdict(measure(seed)))
        on_root(COMM, lambda: write_text(path, document))
    return BoxFigures(**json.loads(on_root(COMM, path.read_text)))


def print_table(title: str, boxes: list[dict[str, list[float]]]) -> None:
    """A row for each method: the mean over the boxes, and then how far any one box lies from that mean."""
    print()
    print_row(title, [f"k = {k}" for k in WAVENUMBERS] + ["Largest departure of one box"])
    print_row("---", ["---"] * (len(WAVENUMBERS) + 1))
    for method in boxes[0]:
        values = np.array([box[method] for box in boxes])
        mean = values.mean(axis=0)
        departure = np.abs(values - mean).max()
        print_row(method, [f"{value:.3f}" for value in (*mean, departure)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)
    boxes = [kept_or_measured(folder, seed) for seed in SEEDS]
    if COMM.rank == 0:
        print_table("r(k)", [box.correlation for box in boxes])
        print_table("Amplitude", [box.amplitude for box in boxes])


if __name__ == "__main__":
    main()
