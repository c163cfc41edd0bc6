"""Options for reading a survey's catalogues, which several subcommands share."""

import argparse
from dataclasses import replace
from pathlib import Path

from mak_mpi.checks import require_number
from mak_mpi.cosmology.distances import Distances
from mak_mpi.cosmology.growth import PLANCK15_OMEGA_M, Background
from mak_mpi.io.text.functions import read_function
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.parallel.report import log
from mak_mpi.survey.catalogs.columns import COORDINATES, DEGREES_IN, RADIAL, ColumnChoices
from mak_mpi.survey.catalogs.file import SkyReadOptions
from mak_mpi.survey.catalogs.weights import RULES
from mak_mpi.survey.mocks.observe import redshift_range


def add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the catalogues").add_argument
    add("--zrange", type=float, nargs=2, metavar=("MIN", "MAX"), help="use, and write, only the rows in this range")
    add("--omega-m", type=float, metavar="OM", help="of a flat universe, for distances (default: Planck 2015)")
    add("--distances", type=Path, metavar="TABLE", help="z and comoving Mpc/h, for any other cosmology")
    add("--weights", nargs="+", metavar="COLUMN", help=f"to multiply, or one of {', '.join(RULES)} (default: by name)")
    add("--randoms-weights", nargs="+", metavar="COLUMN", help="default: as --weights")
    add("--columns", nargs="+", metavar="COLUMN", help="RA DEC Z or the like; by name, or number from 0")
    add("--randoms-columns", nargs="+", metavar="COLUMN", help="default: as --columns")
    add("--coordinates", choices=COORDINATES, help="what the columns are (default: from their names)")
    add("--radial", choices=RADIAL, help="what the third column is (default: from its name)")
    add("--angle-unit", choices=DEGREES_IN, help="with hour, Dec is in degrees (default: the file's, or deg)")
    add("--length-unit", choices=("Mpc/h", "kpc/h", "Mpc", "kpc"), help="of distances (default: the file's, or Mpc/h)")
    add("--hubble", type=float, metavar="H", help="H0 / 100, for lengths without h")
    add("--dataset", metavar="NAME", help="which table, in HDF5 or FITS")
    add("--force", action="store_true", help="go ahead though galaxies and randoms do not match")


def add_geometry(parser: argparse.ArgumentParser, cell: str) -> None:
    add = parser.add_argument_group("box and mesh (default: around the catalogues)").add_argument
    add("--cellsize", type=float, metavar="L", help=f"in Mpc/h (default: {cell})")
    add("--nmesh", type=int, nargs="+", metavar="N", help="N or Nx Ny Nz")
    add("--box", "--boxsize", type=float, nargs="+", metavar="L", help="L or Lx Ly Lz in Mpc/h")
    add("--boxcenter", type=float, nargs="+", metavar="X", help="X Y Z in Mpc/h, from the observer")


def omega_m_of(arguments: argparse.Namespace) -> float:
    return PLANCK15_OMEGA_M if arguments.omega_m is None else arguments.omega_m


def readings(arguments: argparse.Namespace, comm: Comm) -> tuple[SkyReadOptions, SkyReadOptions]:
    """Collective. For the galaxies and for the randoms."""
    background = Background(omega_m_of(arguments))
    omega_m = f"Omega_m {background.omega_m:.6g} ({'assumed; see --omega-m' if arguments.omega_m is None else 'given'})"
    if arguments.distances is None:
        distances = Distances.flat(background)
        log(comm, f"distances for a flat universe with {omega_m}")
    else:
        distances = Distances(*on_root(comm, lambda: read_function(arguments.distances, "z and comoving Mpc/h")))
        log(comm, f"distances from {arguments.distances}; growth and velocities for {omega_m}")
    if arguments.hubble is not None:
        require_number("h", arguments.hubble, above=0, most=10)
    names = ("columns", "coordinates", "radial", "angle_unit", "length_unit", "hubble")
    choices = ColumnChoices(**{name: getattr(arguments, name) for name in names})
    zrange = None if arguments.zrange is None else redshift_range(arguments.zrange)
    data = SkyReadOptions(distances, choices, arguments.weights, arguments.dataset, zrange)
    if arguments.randoms_columns:
        choices = replace(choices, columns=arguments.randoms_columns)
    return data, replace(data, choices=choices, weights=arguments.randoms_weights or data.weights, is_randoms=True)
