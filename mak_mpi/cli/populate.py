"""The command `populate`: place galaxies in the halos of a periodic box."""

import argparse
from pathlib import Path

from mak_mpi.cli import galaxy_options, options
from mak_mpi.errors import InputError
from mak_mpi.halos.galaxies import DEFAULT_KIND, populate_halos
from mak_mpi.halos.occupation import KINDS
from mak_mpi.io.outputs.halo_file import write_galaxies
from mak_mpi.io.outputs.reading import holds_mesh, read_field
from mak_mpi.io.text.linear import linear_spectrum
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.parallel.report import log


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_input(parser, "a catalogue of host halos, with masses in Msun/h")
    options.add_output(parser, "the HDF5 file to write")
    group = parser.add_argument_group("the galaxies")
    add = group.add_argument
    add("--galaxies", choices=KINDS, default=DEFAULT_KIND, help="the kind of sample (default: %(default)s)")
    add("--density", type=float, metavar="N", help="galaxies per (Mpc/h)^3 (default: 5e-4, or 1e-3 for bgs)")
    add("--bias", type=float, metavar="B", help="their linear bias (default: what the kind has at that density)")
    galaxy_options.add_occupation(group)
    add("--seed", type=int, default=0, help="default: 0")
    add("--no-velocities", action="store_true", help="for halos that have none")
    add("--pk", type=Path, metavar="TABLE", help="the simulation's linear P(k), for the bias (default: Planck 2015's)")
    options.add_table_facts(group)


def run(arguments: argparse.Namespace, comm: Comm) -> None:
    if arguments.to_redshift_space:
        raise InputError("galaxies are placed in real space. Give --to-redshift-space when they are read.")
    options.check_output(arguments, comm, [arguments.input, arguments.masses, arguments.pk], shared=True)
    uses = [*options.COSMOLOGY, options.MASS_UNIT]
    halos = options.read_input(arguments, comm, velocities=not arguments.no_velocities, uses=uses)
    facts = options.table_facts(arguments, omega_m=halos.omega_m)
    spectrum = on_root(comm, lambda: linear_spectrum(arguments.pk, None, True, facts))
    choices = galaxy_options.occupation_options(arguments, "density", "bias")
    galaxies = populate_halos(
        halos, arguments.galaxies, seed=arguments.seed, spectrum=spectrum, mpicomm=comm, **choices
    )

    has_linear_field = on_root(comm, lambda: holds_mesh(arguments.input))
    linear = read_field(arguments.input, mpicomm=comm) if has_linear_field else None
    others = {
        "mass_proxy": galaxies.mass_proxy,
        "is_satellite": galaxies.is_satellite,
        "host_mass": galaxies.halo_masses,
    }
    facts_of_sample = {"bias": galaxies.bias, **vars(galaxies.occupation)}
    write_galaxies(arguments.output, galaxies, others, facts_of_sample, linear, comm, arguments.overwrite)
    log(comm, f"wrote {arguments.output}")
