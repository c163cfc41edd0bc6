import argparse
from pathlib import Path

from mak_mpi.cli import options
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.plots.files import KINDS, plot


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("kind", choices=KINDS, help="the paper's Figure 1, planes of meshes, or tables from power")
    parser.add_argument("files", type=Path, nargs="+")
    options.add_output(parser, "the picture to write: .png, .pdf, .svg or .jpg")
    parser.add_argument("--axis", choices=options.AXES, help="across the plane (default: z)")
    parser.add_argument("--at", type=float, help="the plane's position in Mpc/h (default: mid-box)")
    parser.add_argument("--width", type=float, help="of the view of the cells in Mpc/h (default: 20 spacings)")
    options.add_box(parser, ", for .npy meshes")


def run(arguments: argparse.Namespace, comm: Comm) -> None:
    choices = options.given(arguments, "axis", "at", "width", "overwrite")
    on_root(comm, lambda: plot(arguments.kind, arguments.files, arguments.output, boxsize=arguments.box, **choices))
