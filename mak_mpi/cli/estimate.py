"""The command `estimate`: the memory and the time that a reconstruction will need."""

import argparse

from mak_mpi.box.resources import estimate_resources
from mak_mpi.box.settings import ESTIMATORS
from mak_mpi.checks import require_number
from mak_mpi.cli import options
from mak_mpi.parallel.collective import Comm
from mak_mpi.transport.petsc import require_capacity, start_petsc


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("points", type=float, help="how many, such as 85e6")
    parser.add_argument("--ranks", type=int, default=1, help="default: 1")
    parser.add_argument("--nmesh", type=int, nargs="+", metavar="N", help="N or Nx Ny Nz (default: reconstruct's)")
    parser.add_argument("--no-mesh", action="store_true")
    parser.add_argument("--estimator", choices=ESTIMATORS)


def run(arguments: argparse.Namespace, comm: Comm) -> None:
    require_number("the number of points", arguments.points, least=1)
    points = int(arguments.points)
    choices = options.given(arguments, "ranks", "nmesh", "estimator")
    needs = estimate_resources(points, mesh=not arguments.no_mesh, **choices)
    if comm.rank == 0:
        print(f"memory per rank: {needs.bytes_per_rank / 1e9:.2f} GB")
        print(f"memory in all:   {needs.bytes_total / 1e9:.1f} GB")
        print(f"ghost fraction:  {needs.ghost_fraction:.2f}")
        print(f"time:            about {needs.seconds:.0f} s on 2 GHz Xeon cores, plus start-up and I/O")
    # Only PETSc itself can tell whether its integers are wide enough for this many points.
    start_petsc(comm)
    require_capacity(points, arguments.ranks)
