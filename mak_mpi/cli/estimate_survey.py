"""The part of the command `estimate` that is for surveys."""

import argparse
from pathlib import Path

import numpy as np

from mak_mpi.checks import require_count, require_number
from mak_mpi.cli import sky_options
from mak_mpi.errors import InputError
from mak_mpi.parallel.collective import Comm
from mak_mpi.survey.catalogs.sets import open_survey
from mak_mpi.survey.geometry import SurveyBox, SurveyBoxOptions, box_around
from mak_mpi.survey.job.estimate import SurveyOutline, outline_of_catalogs, outline_of_sizes, survey_needs
from mak_mpi.survey.mocks.observe import DEFAULT_RANDOMS_FACTOR
from mak_mpi.survey.recon.settings import DEFAULT_SMOOTHING, METHODS, FlowSettings, TransportSettings
from mak_mpi.survey.recon.sizing import default_cell
from mak_mpi.survey.selection.function import redshift_range

DESI_ROW_BYTES = 105
BOX_REMEDY = "Enlarge --box, or leave it to its default"
# Any of these among the arguments shows that a survey is meant.
SURVEY_OPTIONS = (
    *("data", "randoms", "area", "zrange", "randoms_factor", "row_bytes"),
    *("method", "smoothing", "dust_spacing", "cellsize", "box", "velocities"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("a survey, from its catalogues")
    add = group.add_argument
    add("--survey", dest="data", type=Path, nargs="+", metavar="GALAXIES", help="the galaxies, which are read through")
    add(
        "--randoms",
        type=Path,
        nargs="+",
        action="extend",
        default=[],
        metavar="FILE",
        help="its randoms, which are only counted (default: they are drawn from a mask)",
    )

    add = parser.add_argument_group("a survey, from its number of galaxies and --zrange").add_argument
    add("--area", type=float, metavar="A", help="that of its footprint, in square degrees")
    add("--randoms-factor", type=float, metavar="F", help=f"randoms per galaxy (default: {DEFAULT_RANDOMS_FACTOR})")
    add("--row-bytes", type=float, metavar="B", help=f"the size of a row (default: {DESI_ROW_BYTES}, about DESI's)")

    add = parser.add_argument_group("a survey's reconstruction, as in the command survey").add_argument
    add("--method", type=str.lower, choices=METHODS, help="default: mak")
    add("--smoothing", type=float, metavar="R", help="the radius of the Gaussian smoothing, in Mpc/h")
    add("--dust-spacing", type=float, metavar="L", help="the spacing of the dust, in Mpc/h")
    add("--cellsize", type=float, metavar="L", help="the side of the mesh's voxels, in Mpc/h")
    add("--box", "--boxsize", type=float, nargs="+", metavar="L", help="the sides of the box: L or Lx Ly Lz, in Mpc/h")
    add("--velocities", action="store_true", default=None, help="with real-space positions and peculiar velocities")
    sky_options.add_read_options(parser)


def is_asked_for(arguments: argparse.Namespace) -> bool:
    return any(getattr(arguments, name) not in (None, []) for name in SURVEY_OPTIONS)


def _outline(arguments: argparse.Namespace, comm: Comm) -> SurveyOutline:
    factor = DEFAULT_RANDOMS_FACTOR if arguments.randoms_factor is None else arguments.randoms_factor
    require_number("--randoms-factor", factor, above=0)
    if arguments.data is not None:
        if arguments.area is not None or arguments.row_bytes is not None:
            raise InputError("the catalogues of --survey tell their own sizes. Leave out --area and --row-bytes.")
        if arguments.randoms and arguments.randoms_factor is not None:
            raise InputError("the files of --randoms tell their own number. Leave out --randoms-factor.")
        galaxy_options, random_options = sky_options.read_options(arguments, comm)
        galaxies, randoms = open_survey(arguments.data, galaxy_options, arguments.randoms, random_options, comm)
        return outline_of_catalogs(galaxies, randoms, factor, comm)

    if arguments.randoms:
        raise InputError("--randoms goes with the files of --survey. With a number of galaxies, give --randoms-factor.")
    if arguments.area is None or arguments.zrange is None:
        raise InputError("a survey's size is not known. Give both --area and --zrange, or its files with --survey.")
    distances, _ = sky_options.distances_of(arguments, comm)
    row_bytes = DESI_ROW_BYTES if arguments.row_bytes is None else arguments.row_bytes
    zrange = redshift_range(arguments.zrange)
    return outline_of_sizes(int(arguments.points), arguments.area, zrange, factor, row_bytes, distances)


def _box(arguments: argparse.Namespace, outline: SurveyOutline, cell: float) -> SurveyBox:
    options = SurveyBoxOptions(arguments.cellsize, arguments.nmesh, arguments.box)
    bounds = outline.bounds
    is_set_by_user = arguments.box is not None or None not in (arguments.cellsize, arguments.nmesh)
    if arguments.data is None and is_set_by_user:  # who knows the footprint's shape better than we do
        bounds = (np.zeros(3), np.zeros(3))
    box = box_around(bounds, options, cell, BOX_REMEDY)
    if arguments.data is None and box.size.prod() < outline.size.volume:
        volumes = f"{box.size.prod():.3g} (Mpc/h)^3 cannot hold a survey of {outline.size.volume:.3g}"
        raise InputError(f"a box of {volumes}. {BOX_REMEDY}.")
    return box


def show(arguments: argparse.Namespace, comm: Comm) -> int:
    """Collective. Print the needs, and give the number of cells."""
    require_count("the number of ranks", arguments.ranks)
    method = arguments.method or "mak"
    flow = FlowSettings(DEFAULT_SMOOTHING[method] if arguments.smoothing is None else arguments.smoothing)
    transport = TransportSettings(dust_spacing=arguments.dust_spacing) if method == "mak" else None
    outline = _outline(arguments, comm)
    box = _box(arguments, outline, default_cell(outline.size, flow, transport))
    needs = survey_needs(outline, box, transport, bool(arguments.velocities), arguments.ranks)
    if comm.rank == 0:
        sides = " x ".join(f"{side:.0f}" for side in box.size)
        print(f"rows to shift:   {outline.rows:.0f}")
        print(f"mesh:            {' x '.join(map(str, box.nmesh))}, in a box of {sides} Mpc/h")
        if needs.cells:
            print(f"cells:           {needs.cells} galaxies and points of dust")
        print(f"memory per rank: {needs.bytes_per_rank / 1e9:.2f} GB")
        print(f"memory in all:   {needs.bytes_per_rank * arguments.ranks / 1e9:.2f} GB")
        print(f"disk space:      {needs.disk_bytes / 1e9:.3g} GB")
        print(f"time:            about {needs.seconds:.0f} s on Zen 3 cores, if the file system keeps up")
    return needs.cells
