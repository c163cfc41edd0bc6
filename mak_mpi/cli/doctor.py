"""The command that checks an installation. Unlike the others, it runs before MPI has started."""

import argparse
from pathlib import Path

from mak_mpi.doctor.run import examine


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", type=Path, default=Path(), help="a folder to try writing to (default: the current one)"
    )


def run(arguments: argparse.Namespace) -> int:
    """Returns the exit status."""
    return examine(arguments.output, arguments.quiet)
