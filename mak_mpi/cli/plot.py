"""The plot command: pictures of stored results and spectra."""

import argparse
from pathlib import Path

from mak_mpi.cli import options
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.plots.cells import WIDTH_IN_SPACINGS
from mak_mpi.plots.files import KINDS, plot


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "kind",
        choices=KINDS,
        help="cells draws a reconstruction's points and the regions that their mass came from, slice draws a plane of "
        "each mesh, and spectra draws power spectra",
    )
    add(
        "files",
        type=Path,
        nargs="+",
        help="for cells, one result of reconstruct; for slice, results or .npy meshes; for spectra, tables from power",
    )
    options.add_output(parser, "the picture to write: .png, .pdf, .svg or .jpg")
    add("--axis", choices=options.AXES, help="the axis that a slice is perpendicular to (default: z)")
    add("--at", type=float, help="the plane's position along that axis, in Mpc/h (default: the middle of the box)")
    add(
        "--width",
        type=float,
        help=f"the side of the view of the cells, in Mpc/h (default: {WIDTH_IN_SPACINGS} mean spacings of the points)",
    )
    options.add_box(parser, ", for .npy meshes")


def run(arguments: argparse.Namespace, comm: Comm) -> None:
    choices = options.given(arguments, "axis", "at", "width", "overwrite")
    on_root(comm, lambda: plot(arguments.kind, arguments.files, arguments.output, boxsize=arguments.box, **choices))
