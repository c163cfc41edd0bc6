"""Makes the inputs of survey_speed.py: a clustered mock like CMASS North, and the box around a survey.

python benchmarks/survey_inputs.py mock {cmass,small} GALAXIES.npy RANDOMS.npy
python benchmarks/survey_inputs.py box CELLSIZE GALAXIES.npy RANDOMS.npy

A catalogue is an array with a row for each point: x, y and z in Mpc/h from the observer, and optionally a weight.
"""

import argparse
import json
from pathlib import Path
from typing import NamedTuple

import numpy as np


class Footprint(NamedTuple):
    ra_range: tuple[float, float]
    dec_range: tuple[float, float]


# The first has the area of CMASS North, and the second a tenth of it.
MOCKS = {"cmass": Footprint((122, 256), (-4, 64)), "small": Footprint((165, 195), (-12.5, 12.5))}
# Redshifts, and galaxies per (Mpc/h)^3. The larger footprint then has 571,000.
DENSITIES = np.array([[0.43, 0.65e-4], [0.47, 3.10e-4], [0.52, 3.50e-4], [0.60, 1.85e-4], [0.70, 0.44e-4]])
RANDOMS_PER_GALAXY = 20
REDSHIFT = 0.55
GROWTH_RATE = 0.77
BIAS = 2.0


def _save(path: Path, positions: np.ndarray, weights: np.ndarray) -> None:
    partial = path.with_suffix(".partial.npy")
    np.save(partial, np.column_stack([positions, weights]))
    partial.rename(path)


def write_mock(footprint: Footprint, galaxies: Path, randoms: Path) -> None:
    """Biased tracers of a periodic box, which repeats to fill the survey. The weights are FKP's."""
    # Not above, since scripts that launch MPI jobs import this module and must not start MPI themselves.
    from mak_mpi import mock_survey, simulate

    densities = galaxies.with_suffix(".nz.txt")
    np.savetxt(densities, DENSITIES)
    snapshot = simulate(boxsize=800, ngrid=128, redshift=REDSHIFT, steps=5, subsample=0.1, tracer_bias=BIAS, seed=1)
    mock = mock_survey(
        snapshot,
        zrange=(DENSITIES[0, 0], DENSITIES[-1, 0]),
        nz=densities,
        ra_range=footprint.ra_range,
        dec_range=footprint.dec_range,
        randoms_factor=RANDOMS_PER_GALAXY,
        seed=1,
    )
    _save(galaxies, mock.data_positions, mock.data_weights)
    _save(randoms, mock.randoms_positions, mock.randoms_weights)


def print_box(cellsize: float, catalogs: list[Path]) -> None:
    """The box that the command `survey` would choose, as arguments of the classes."""
    from mak_mpi.survey.geometry import joined_bounds, padded_box

    point_sets = [np.load(path, mmap_mode="r")[:, :3] for path in catalogs]
    bounds = joined_bounds([(positions.min(axis=0), positions.max(axis=0)) for positions in point_sets])
    box = padded_box(bounds, cellsize)
    print(json.dumps({"nmesh": box.nmesh, "boxsize": box.size.tolist(), "boxcenter": box.centre.tolist()}))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    tasks = parser.add_subparsers(dest="task", required=True)
    mock = tasks.add_parser("mock")
    mock.add_argument("name", choices=MOCKS)
    box = tasks.add_parser("box")
    box.add_argument("cellsize", type=float)
    for task in (mock, box):
        task.add_argument("galaxies", type=Path)
        task.add_argument("randoms", type=Path)
    arguments = parser.parse_args()
    if arguments.task == "mock":
        write_mock(MOCKS[arguments.name], arguments.galaxies, arguments.randoms)
    else:
        print_box(arguments.cellsize, [arguments.galaxies, arguments.randoms])


if __name__ == "__main__":
    main()
