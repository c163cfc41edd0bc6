"""The rank's side of survey_speed.py: one reconstruction in memory, timed by phase.

python benchmarks/survey_worker.py FOLDER CLASS GALAXIES.npy RANDOMS.npy SETTINGS

FOLDER holds the package of CLASS, such as mak_mpi.MAKReconstruction. SETTINGS is JSON, with the constructor's arguments
and `smoothing_radius`. Only calls that pyrecon and every release have in common are made.
"""

import argparse
import json
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

WEIGHT_COLUMN = 3  # of a catalogue that has one


class Stopwatch:
    """Each phase's wall time, and its processor time on all ranks together."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self._comm = comm
        self.wall: dict[str, float] = {}
        self.cpu: dict[str, float] = {}

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        self._comm.Barrier()
        wall_before = time.perf_counter()
        cpu_before = time.process_time()
        yield
        self.cpu[name] = self._comm.allreduce(time.process_time() - cpu_before)
        self.wall[name] = time.perf_counter() - wall_before


def class_in(folder: Path, dotted_name: str) -> Any:
    package_name, class_name = dotted_name.split(".")
    sys.path.insert(0, str(folder))
    package = import_module(package_name)
    if not Path(str(package.__file__)).is_relative_to(folder):
        raise SystemExit(f"{folder} has no package {package_name}")
    return getattr(package, class_name)


def own_points(path: Path, comm: MPI.Intracomm) -> tuple[np.ndarray, np.ndarray]:
    """This rank's positions and weights."""
    rows = np.array_split(np.load(path, mmap_mode="r"), comm.size)[comm.rank]
    positions = np.array(rows[:, :WEIGHT_COLUMN], np.float64, order="C")
    if rows.shape[1] == WEIGHT_COLUMN:
        return positions, np.ones(len(rows))
    return positions, np.array(rows[:, WEIGHT_COLUMN], np.float64)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("method", metavar="CLASS")
    parser.add_argument("galaxies", type=Path)
    parser.add_argument("randoms", type=Path)
    parser.add_argument("settings", type=json.loads)
    arguments = parser.parse_args()
    comm = MPI.COMM_WORLD
    method = class_in(arguments.folder.resolve(), arguments.method)
    galaxies, galaxy_weights = own_points(arguments.galaxies, comm)
    randoms, random_weights = own_points(arguments.randoms, comm)
    smoothing = arguments.settings.pop("smoothing_radius")

    stopwatch = Stopwatch(comm)
    with stopwatch.phase("painting"):
        reconstruction = method(**arguments.settings)
        reconstruction.assign_data(galaxies, galaxy_weights)
        reconstruction.assign_randoms(randoms, random_weights)
    with stopwatch.phase("contrast"):
        reconstruction.set_density_contrast(smoothing_radius=smoothing)
    with stopwatch.phase("run"):
        reconstruction.run()
    with stopwatch.phase("reading shifts"):
        shifted_galaxies = reconstruction.read_shifted_positions(galaxies)
        reconstruction.read_shifted_positions(randoms)

    squared_shifts = comm.allreduce(np.sum((galaxies - shifted_galaxies) ** 2))
    rms_shift = np.sqrt(squared_shifts / comm.allreduce(len(galaxies)))
    if comm.rank == 0:
        print(json.dumps({"wall": stopwatch.wall, "cpu": stopwatch.cpu, "rms_shift": rms_shift}))


if __name__ == "__main__":
    main()
