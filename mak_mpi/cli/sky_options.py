"""Options for a survey's catalogues and its box, which several subcommands share."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

from mak_mpi.checks import require_number
from mak_mpi.cosmology.distances import Distances
from mak_mpi.cosmology.growth import PLANCK15_OMEGA_M, Background
from mak_mpi.io.facts import LARGEST_H
from mak_mpi.io.tables.registry import format_names
from mak_mpi.io.text.distance_table import read_distance_table
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.parallel.report import log, warn
from mak_mpi.survey.catalogs.columns import COORDINATES, DEGREES_IN, ColumnChoices
from mak_mpi.survey.catalogs.opening import PartnerFiles, SkyReadOptions
from mak_mpi.survey.catalogs.radial import RADIAL
from mak_mpi.survey.catalogs.weights import RULES
from mak_mpi.survey.geometry import SurveyBoxOptions
from mak_mpi.survey.selection.function import redshift_range

# The options of `add_survey_only`, by their names among the arguments.
SURVEY_ONLY = ("zrange", "distances", "weights", "coordinates", "radial", "angle_unit")


def add_survey_only(group: Any) -> None:
    """The options for reading one catalogue that a box has no use for."""
    add = group.add_argument
    add("--zrange", type=float, nargs=2, metavar=("MIN", "MAX"), help="use only the rows in this range of redshift")
    add("--distances", type=Path, metavar="TABLE", help="a text table of z and comoving Mpc/h, for any other cosmology")
    add(
        "--weights",
        nargs="+",
        metavar="COLUMN",
        help=f"the columns to multiply, or one of the rules {', '.join(RULES)} (default: by name)",
    )
    add("--coordinates", choices=COORDINATES, help="what the columns are (default: from their names)")
    add("--radial", choices=RADIAL, help="what the third column is (default: from its name, if its values agree)")
    add(
        "--angle-unit",
        choices=DEGREES_IN,
        help="the unit of the angles; with hour, Dec is in degrees (default: the file's, or deg)",
    )


def add_read_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the catalogues")
    add = group.add_argument
    add("--omega-m", type=float, metavar="OM", help="Omega_m of a flat universe, for distances (default: Planck 2015)")
    add(
        "--columns", nargs="+", metavar="COLUMN", help="the coordinates, such as RA DEC Z: by name, or by number from 0"
    )
    add_survey_only(group)
    add("--randoms-columns", nargs="+", metavar="COLUMN", help="the randoms' coordinates (default: as --columns)")
    add("--randoms-weights", nargs="+", metavar="COLUMN", help="the randoms' weights (default: as --weights)")
    add(
        "--length-unit",
        choices=("Mpc/h", "kpc/h", "Mpc", "kpc"),
        help="the unit of distances (default: the file's, or Mpc/h)",
    )
    add("--hubble", type=float, metavar="H", help="H0 / 100, for lengths without h")
    add(
        "--dataset",
        metavar="NAME",
        help="which table of a FITS, HDF5 or .npz file to read (default: the first that has the coordinates)",
    )
    add(
        "--one-ratio",
        action="store_true",
        help="keep one ratio of galaxies to randoms, even for regions of the sky that do not touch",
    )
    add("--force", action="store_true", help="go ahead though galaxies and randoms do not match")


def add_random_files(parser: argparse.ArgumentParser, flag: str, meaning: str) -> None:
    """The flag may be repeated, and each time adds its files to the list."""
    parser.add_argument(flag, type=Path, nargs="+", action="extend", default=[], metavar="FILE", help=meaning)


def add_box_options(parser: argparse.ArgumentParser, default_cell: str) -> None:
    add = parser.add_argument_group("box and mesh (default: around the catalogues)").add_argument
    add(
        "--cellsize", type=float, metavar="L", help=f"the side of the mesh's voxels, in Mpc/h (default: {default_cell})"
    )
    add("--nmesh", type=int, nargs="+", metavar="N", help="the number of voxels per side: N or Nx Ny Nz")
    add("--box", "--boxsize", type=float, nargs="+", metavar="L", help="the sides of the box: L or Lx Ly Lz, in Mpc/h")
    add(
        "--boxcenter",
        type=float,
        nargs="+",
        metavar="X",
        help="the centre of the box: X Y Z in Mpc/h, from the observer",
    )


def catalog_formats() -> str:
    """For help texts."""
    return f"{format_names()}; or a folder of Parquet files"


def box_options(arguments: argparse.Namespace, boxpad: float | None = None) -> SurveyBoxOptions:
    return SurveyBoxOptions(arguments.cellsize, arguments.nmesh, arguments.box, arguments.boxcenter, boxpad)


def omega_m_of(arguments: argparse.Namespace) -> float:
    return PLANCK15_OMEGA_M if arguments.omega_m is None else arguments.omega_m


def distances_of(arguments: argparse.Namespace, comm: Comm) -> tuple[Distances, str]:
    """Collective. The distances, and where they are from."""
    if arguments.hubble is not None:
        require_number("h", arguments.hubble, above=0, most=LARGEST_H)
    background = Background(omega_m_of(arguments))
    origin = "assumed; see --omega-m" if arguments.omega_m is None else "given"
    universe = f"Omega_m {background.omega_m:.6g} ({origin})"
    if arguments.distances is None:
        return Distances.flat(background), f"for a flat universe with {universe}"
    table = on_root(comm, lambda: read_distance_table(arguments.distances, arguments.hubble))
    if table.warning:
        warn(comm, table.warning)
    account = f"from {table.description}; growth and velocities for {universe}"
    return Distances(table.redshifts, table.distances), account


def one_file_options(arguments: argparse.Namespace, distances: Distances) -> SkyReadOptions:
    """How to read galaxies, without regard to any randoms."""
    choices = ColumnChoices(
        columns=arguments.columns,
        coordinates=arguments.coordinates,
        radial=arguments.radial,
        angle_unit=arguments.angle_unit,
        length_unit=arguments.length_unit,
        hubble=arguments.hubble,
    )
    zrange = None if arguments.zrange is None else redshift_range(arguments.zrange)
    return SkyReadOptions(distances, choices, arguments.weights, arguments.dataset, zrange, asks_for_radial=True)


def read_options(arguments: argparse.Namespace, comm: Comm) -> tuple[SkyReadOptions, SkyReadOptions]:
    """Collective. How to read the galaxies, `arguments.data`, and how to read `arguments.randoms`."""
    distances, account = distances_of(arguments, comm)
    log(comm, f"distances {account}")
    randoms_columns = arguments.randoms_columns or arguments.columns
    galaxies = replace(
        one_file_options(arguments, distances),
        partners=PartnerFiles(arguments.randoms, randoms_columns),
        asks_for_radial=not getattr(arguments, "shifted_randoms", None),
    )
    randoms = replace(
        galaxies,
        choices=replace(galaxies.choices, columns=randoms_columns),
        weights=arguments.randoms_weights or arguments.weights,
        is_randoms=True,
        partners=PartnerFiles(arguments.data, arguments.columns),
    )
    return galaxies, randoms
