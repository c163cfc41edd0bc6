"""Options for placing galaxies in halos, which several commands share."""

import argparse
from typing import Any

from mak_mpi.cli import options
from mak_mpi.errors import InputError
from mak_mpi.halos.galaxies import DEFAULT_PROXY_SCATTER

OCCUPATION_OPTIONS = ("satellite_fraction", "proxy_scatter")


def add_occupation(group: Any) -> None:
    add = group.add_argument
    add("--satellite-fraction", type=float, metavar="F", help="of the galaxies (default: 0.12, or 0.22 for bgs)")
    scatter_help = f"of the mass proxy about the halos' masses (default: {DEFAULT_PROXY_SCATTER})"
    add("--proxy-scatter", type=float, metavar="DEX", help=scatter_help)


def occupation_options(arguments: argparse.Namespace, *more: str) -> dict[str, Any]:
    """Those that are given, as keywords of `populate_halos`. They and `more` need --galaxies."""
    given = options.given(arguments, *OCCUPATION_OPTIONS, *more)
    if given and arguments.galaxies is None:
        raise InputError(f"--{next(iter(given)).replace('_', '-')} is for galaxies in halos. Add --galaxies.")
    return given
