"""The command `mock`: cut a mock survey out of a simulation, and write its catalogues."""

import argparse
from pathlib import Path
from typing import Any

from mak_mpi.checks import require_number
from mak_mpi.cli import galaxy_options, options
from mak_mpi.cosmology.distances import Distances
from mak_mpi.cosmology.growth import Background
from mak_mpi.errors import InputError
from mak_mpi.halos.galaxies import populate_halos
from mak_mpi.halos.occupation import KINDS
from mak_mpi.io.outputs.folder import OutputFolder
from mak_mpi.parallel.collective import Comm
from mak_mpi.parallel.report import log
from mak_mpi.survey.mocks.observe import DEFAULT_RANDOMS_FACTOR, SURPLUS, cut_mock, highest_density, plan_mock
from mak_mpi.survey.mocks.write import GALAXIES, RANDOMS, require_room_to_write, write_mock_galaxies, write_mock_randoms


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_input(parser, "a snapshot or catalogue with velocities")
    options.add_output(parser, f"the folder for {GALAXIES} and {RANDOMS}")
    group = parser.add_argument_group("the survey")
    add_selection(group, "galaxies per (Mpc/h)^3 (default: every point)", zrange_required=True)
    group.add_argument("--seed", type=int, default=0, help="default: 0")
    group = parser.add_argument_group("galaxies, if the input is a catalogue of halos")
    group.add_argument("--galaxies", choices=KINDS, help="place this kind in them, at the survey's highest density")
    group.add_argument("--bias", type=float, metavar="B", help="theirs (default: what the kind has at that density)")
    galaxy_options.add_occupation(group)
    options.add_mass_proxy(parser.add_argument_group("or, if the input is a catalogue of galaxies"))


def add_selection(group: Any, density_help: str, zrange_required: bool) -> None:
    """The options that say which part of space a mock covers, and how densely."""
    add = group.add_argument
    add("--zrange", type=float, nargs=2, required=zrange_required, metavar=("MIN", "MAX"))
    add("--density", type=float, metavar="N", help=density_help)
    add("--nz", type=Path, metavar="TABLE", help="z and that density")
    add("--mask", type=Path, metavar="MAP.fits", help="a HEALPix map of completeness")
    add("--ra-range", type=float, nargs=2, metavar=("FROM", "TO"), help="in degrees, instead (default: all)")
    add("--dec-range", type=float, nargs=2, metavar=("FROM", "TO"))
    add("--observer", type=float, nargs=3, metavar=("X", "Y", "Z"), help="in the box (default: its origin)")
    factor_help = f"randoms per galaxy (default: {DEFAULT_RANDOMS_FACTOR})"
    add("--randoms-factor", type=float, default=DEFAULT_RANDOMS_FACTOR, metavar="F", help=factor_help)


def run(arguments: argparse.Namespace, comm: Comm) -> None:
    if arguments.to_redshift_space:
        raise InputError("a mock survey is put in radial redshift space anyway. Leave out --to-redshift-space.")
    require_number("--randoms-factor", arguments.randoms_factor, above=0)
    occupation = galaxy_options.occupation_options(arguments, "bias")
    inputs = [path for path in (arguments.input, arguments.nz, arguments.mask) if path]
    folder = OutputFolder(arguments.output, [GALAXIES, RANDOMS], arguments.overwrite, inputs, comm)
    options.reserve_output(arguments, comm, [folder.path / RANDOMS], folder.path / GALAXIES)

    catalog = options.read_input(arguments, comm, velocities=True)
    if arguments.galaxies:
        density = highest_density(arguments.zrange, arguments.density, arguments.nz, comm)
        occupation["density"] = None if density is None else SURPLUS * density
        catalog = populate_halos(catalog, arguments.galaxies, seed=arguments.seed, mpicomm=comm, **occupation)
    choices = options.given(arguments, "zrange", "density", "nz", "mask", "ra_range", "dec_range", "observer", "seed")
    plan = plan_mock(catalog, comm, **choices)
    require_room_to_write(plan, arguments.randoms_factor, folder, comm)
    # The randoms are drawn below, while they are written, so that they need not fit in memory.
    mock = cut_mock(plan, 0, comm)

    distances = Distances.flat(Background(catalog.omega_m))
    with folder.filling():
        galaxy_count = write_mock_galaxies(mock, folder, distances, comm)
        random_count = write_mock_randoms(mock, folder, distances, arguments.randoms_factor, arguments.seed, comm)
    growth = f"the growth rate is {mock.growth_rate:.4f}"
    log(comm, f"wrote {galaxy_count} galaxies and {random_count} randoms in {folder.path}; {growth}")
