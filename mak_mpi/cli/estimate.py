"""The command `estimate`: the memory and the time that the reconstruction of a box or of a survey will need."""

import argparse

from mak_mpi.box.resources import estimate_resources
from mak_mpi.box.settings import ESTIMATORS
from mak_mpi.checks import require_number
from mak_mpi.cli import estimate_survey, options
from mak_mpi.errors import InputError
from mak_mpi.parallel.collective import Comm
from mak_mpi.transport.petsc import require_capacity, start_petsc


def _number_of_points(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a number. Give a survey's galaxies after --survey and its randoms after --randoms. "
            "With a mask, leave both the mask and the randoms out."
        ) from None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("points", type=_number_of_points, nargs="?", help="how many, such as 85e6; of a survey, the number of galaxies")
    add("--ranks", type=int, default=1, help="default: 1")
    add("--nmesh", type=int, nargs="+", metavar="N", help="N or Nx Ny Nz (default: as in the reconstruction)")
    add = parser.add_argument_group("a periodic box").add_argument
    add("--no-mesh", action="store_true")
    add("--estimator", choices=ESTIMATORS)
    estimate_survey.add_arguments(parser)


def _show_box(arguments: argparse.Namespace, comm: Comm) -> int:
    """Print the needs, and give the number of cells."""
    points = int(arguments.points)
    choices = options.given(arguments, "ranks", "nmesh", "estimator")
    needs = estimate_resources(points, mesh=not arguments.no_mesh, **choices)
    if comm.rank == 0:
        print(f"memory per rank: {needs.bytes_per_rank / 1e9:.2f} GB")
        print(f"memory in all:   {needs.bytes_total / 1e9:.2f} GB")
        print(f"ghost fraction:  {needs.ghost_fraction:.2f}")
        print(f"time:            about {needs.seconds:.0f} s on Zen 3 cores, plus start-up and I/O")
    return points


def run(arguments: argparse.Namespace, comm: Comm) -> None:
    if (arguments.points is None) == (arguments.data is None):
        raise InputError("give either a number of points, or a survey's catalogues with --survey.")
    if arguments.points is not None:
        require_number("the number of points", arguments.points, least=1)
    if not estimate_survey.is_asked_for(arguments):
        cells = _show_box(arguments, comm)
    elif arguments.no_mesh or arguments.estimator:
        raise InputError("--no-mesh and --estimator are for a periodic box. Leave them out for a survey.")
    else:
        cells = estimate_survey.show(arguments, comm)
    if cells:
        # Only PETSc itself can tell whether its integers are wide enough for this many points.
        start_petsc(comm)
        require_capacity(cells, arguments.ranks)
