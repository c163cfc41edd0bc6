"""The command `halos`: find the friends-of-friends halos of a snapshot."""

import argparse
from dataclasses import replace
from typing import Any

from mak_mpi.cli import options
from mak_mpi.halos.finder import DEFAULT_LINKING_LENGTH, DEFAULT_MIN_PARTICLES, find_halos, require_finder_options
from mak_mpi.io.outputs.reading import holds_mesh, read_field
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.parallel.report import log


def add_finder_options(group: Any) -> None:
    add = group.add_argument
    link_help = f"in mean spacings of the particles (default: {DEFAULT_LINKING_LENGTH})"
    add("--linking-length", type=float, metavar="B", help=link_help)
    add("--min-particles", type=int, metavar="N", help=f"the fewest in a halo (default: {DEFAULT_MIN_PARTICLES})")


def finder_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Those that are given, checked."""
    given = options.given(arguments, "linking_length", "min_particles")
    require_finder_options(**given)
    return given


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_input(parser, "a snapshot, whose particles stand for all the matter")
    options.add_output(parser, "the HDF5 file to write")
    add_finder_options(parser)
    parser.add_argument("--no-velocities", action="store_true", help="for an input that has none")


def run(arguments: argparse.Namespace, comm: Comm) -> None:
    choices = finder_options(arguments)
    options.check_output(arguments, comm, [arguments.input, arguments.masses], shared=True)
    particles = options.read_input(arguments, comm, velocities=not arguments.no_velocities, uses=options.COSMOLOGY)
    halos = find_halos(particles, mpicomm=comm, **choices)
    del particles
    if on_root(comm, lambda: holds_mesh(arguments.input)):  # the linear field of a snapshot from simulate
        halos = replace(halos, linear=read_field(arguments.input, mpicomm=comm))
    halos.save(arguments.output, overwrite=arguments.overwrite)
    log(comm, f"wrote {arguments.output}")
