"""Options for a survey's catalogues and its box, which several subcommands share."""

import argparse
from dataclasses import replace
from pathlib import Path

from mak_mpi.checks import require_number
from mak_mpi.cosmology.distances import Distances
from mak_mpi.cosmology.growth import PLANCK15_OMEGA_M, Background
from mak_mpi.io.facts import LARGEST_H
from mak_mpi.io.tables.registry import format_names
from mak_mpi.io.text.functions import read_function
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.parallel.report import log
from mak_mpi.survey.catalogs.columns import COORDINATES, DEGREES_IN, ColumnChoices
from mak_mpi.survey.catalogs.file import PartnerFiles, SkyReadOptions
from mak_mpi.survey.catalogs.radial import RADIAL
from mak_mpi.survey.catalogs.weights import RULES
from mak_mpi.survey.geometry import SurveyBoxOptions
from mak_mpi.survey.selection.function import redshift_range


def add_read_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the catalogues").add_argument
    add(
        "--zrange",
        type=float,
        nargs=2,
        metavar=("MIN", "MAX"),
        help="use, and write, only the rows in this range of redshift",
    )
    add("--omega-m", type=float, metavar="OM", help="Omega_m of a flat universe, for distances (default: Planck 2015)")
    add("--distances", type=Path, metavar="TABLE", help="a text table of z and comoving Mpc/h, for any other cosmology")
    add(
        "--weights",
        nargs="+",
        metavar="COLUMN",
        help=f"the columns to multiply, or one of the rules {', '.join(RULES)} (default: by name)",
    )
    add("--randoms-weights", nargs="+", metavar="COLUMN", help="the same for the randoms (default: as --weights)")
    add(
        "--columns", nargs="+", metavar="COLUMN", help="the coordinates, such as RA DEC Z: by name, or by number from 0"
    )
    add("--randoms-columns", nargs="+", metavar="COLUMN", help="the same for the randoms (default: as --columns)")
    add("--coordinates", choices=COORDINATES, help="what the columns are (default: from their names)")
    add("--radial", choices=RADIAL, help="what the third column is (default: from its name)")
    add(
        "--angle-unit",
        choices=DEGREES_IN,
        help="the unit of the angles; with hour, Dec is in degrees (default: the file's, or deg)",
    )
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
    add("--force", action="store_true", help="go ahead though galaxies and randoms do not match")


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


def _distances(arguments: argparse.Namespace, comm: Comm) -> Distances:
    background = Background(omega_m_of(arguments))
    origin = "assumed; see --omega-m" if arguments.omega_m is None else "given"
    universe = f"Omega_m {background.omega_m:.6g} ({origin})"
    if arguments.distances is None:
        log(comm, f"distances for a flat universe with {universe}")
        return Distances.flat(background)
    redshifts, comoving = on_root(comm, lambda: read_function(arguments.distances, "z and comoving Mpc/h"))
    distances = Distances(redshifts, comoving)
    log(comm, f"distances from {arguments.distances}; growth and velocities for {universe}")
    return distances


def read_options(arguments: argparse.Namespace, comm: Comm) -> tuple[SkyReadOptions, SkyReadOptions]:
    """Collective. How to read the galaxies, and how to read the randoms."""
    distances = _distances(arguments, comm)
    if arguments.hubble is not None:
        require_number("h", arguments.hubble, above=0, most=LARGEST_H)
    choices = ColumnChoices(
        columns=arguments.columns,
        coordinates=arguments.coordinates,
        radial=arguments.radial,
        angle_unit=arguments.angle_unit,
        length_unit=arguments.length_unit,
        hubble=arguments.hubble,
    )
    zrange = None if arguments.zrange is None else redshift_range(arguments.zrange)
    randoms_columns = arguments.randoms_columns or arguments.columns
    random_files = PartnerFiles(getattr(arguments, "randoms", None) or (), randoms_columns)
    galaxies = SkyReadOptions(
        distances,
        choices,
        arguments.weights,
        arguments.dataset,
        zrange,
        partners=random_files,
        asks_for_radial=not getattr(arguments, "shifted_randoms", None),
    )
    randoms = replace(
        galaxies,
        choices=replace(choices, columns=randoms_columns),
        weights=arguments.randoms_weights or arguments.weights,
        is_randoms=True,
        partners=PartnerFiles(getattr(arguments, "data", ()), arguments.columns),
    )
    return galaxies, randoms
