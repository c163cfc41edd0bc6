"""The demo command: a first run that needs no input."""

import argparse
from pathlib import Path

from mak_mpi.cli.demo_steps import run_demo
from mak_mpi.parallel.collective import Comm


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", type=Path, default=Path("demo-output"), help="the folder to write to (default: %(default)s)")
    add("--overwrite", action="store_true", help="replace the files of an earlier demo")


def run(arguments: argparse.Namespace, comm: Comm) -> None:
    run_demo(arguments.output, arguments.overwrite, comm)
