"""The simulate command: a FastPM simulation, from a seed to a snapshot's file."""

import argparse
from pathlib import Path
from typing import Any

from mak_mpi.checks import require_number
from mak_mpi.cli import options
from mak_mpi.cli.halos import add_finder_options, finder_options
from mak_mpi.errors import InputError
from mak_mpi.halos.finder import find_halos
from mak_mpi.io.outputs.space import require_disk_space
from mak_mpi.io.text.linear import linear_spectrum
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.parallel.report import log
from mak_mpi.simulation.epochs import steps_for_halos
from mak_mpi.simulation.run import (
    FORCE_MESH_FACTOR,
    START_REDSHIFT,
    require_simulation_memory,
    simulate,
    snapshot_file_bytes,
)

HALOS_PER_PARTICLE = 0.01  # at most, for the size of their file
# The options that are keywords of `simulate`.
SIMULATE_OPTIONS = (
    "ngrid",
    "seed",
    "subsample",
    "tracer_bias",
    "redshift",
    "omega_m",
    "steps",
    "force_mesh_factor",
    "fft",
    "to_redshift_space",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_box(parser, "", required=True)
    add = parser.add_argument
    add("--ngrid", type=int, nargs="+", required=True, metavar="N", help="particles per side: one number, or three")
    add("--seed", type=int, required=True, help="the seed of the initial phases, from 0 up")
    options.add_output(parser, "the HDF5 file to write, which is in Gadget's style unless it holds halos")
    add("--pk", type=Path, metavar="TABLE", help="the linear P(k), from CAMB or CLASS (default: Planck 2015's)")
    add("--no-wiggle", action="store_true", help="take the baryon wiggles out of that spectrum, and keep the phases")
    add("--pk-no-wiggle", type=Path, metavar="TABLE", help="the spectrum without wiggles (default: derived from --pk)")
    options.add_table_facts(parser)
    add(
        "--subsample",
        type=float,
        default=1.0,
        metavar="F",
        help="write only this fraction of the particles (default: 1)",
    )
    add("--tracer-bias", type=float, metavar="B", help="draw the subsample to have this linear bias (default: 1)")
    add("--redshift", type=float, metavar="Z", help="the redshift at which to stop, from 0 to 9 (default: 0)")
    add("--omega-m", type=float, metavar="OM", help="Omega_m of a flat universe (default: Planck 2015's)")
    add(
        "--steps",
        type=int,
        metavar="N",
        help="the number of time steps from z = 9 (default: 10, or one per 0.04 in a with --halos)",
    )
    add(
        "--force-mesh-factor",
        type=int,
        default=FORCE_MESH_FACTOR,
        metavar="B",
        help=f"voxels of the force's mesh per spacing of the particles (default: {FORCE_MESH_FACTOR})",
    )
    add("--to-redshift-space", choices=options.AXES, help="move the particles along this axis by their velocities")
    options.add_fft(parser)
    halos = parser.add_argument_group("halos")
    halos_help = "write the friends-of-friends halos in place of the particles; by default with more --steps"
    halos.add_argument("--halos", action="store_true", help=halos_help)
    add_finder_options(halos)


def _choices_of_finder(arguments: argparse.Namespace) -> dict[str, Any]:
    choices = finder_options(arguments)
    if choices and not arguments.halos:
        raise InputError(f"--{next(iter(choices)).replace('_', '-')} is for the halo finder. Add --halos.")
    if arguments.halos and (arguments.subsample != 1 or arguments.tracer_bias is not None):
        raise InputError("halos are found among all the particles. Leave out --subsample and --tracer-bias.")
    if arguments.halos and arguments.to_redshift_space:
        raise InputError("halos are found in real space. Give --to-redshift-space when they are read.")
    return choices


def _require_room(arguments: argparse.Namespace, comm: Comm) -> None:
    """Collective. Refuse now a snapshot that could be simulated but not written."""
    require_simulation_memory(arguments.ngrid, arguments.force_mesh_factor, comm, arguments.fft)
    size = snapshot_file_bytes(arguments.ngrid, HALOS_PER_PARTICLE if arguments.halos else arguments.subsample)
    require_disk_space({arguments.output: size}, comm, "a smaller --ngrid or --subsample")


def run(arguments: argparse.Namespace, comm: Comm) -> None:
    options.check_output(arguments, comm, [arguments.pk, arguments.pk_no_wiggle], shared=True)
    for_finder = _choices_of_finder(arguments)
    has_wiggles = not arguments.no_wiggle
    if arguments.pk_no_wiggle and has_wiggles and not arguments.pk:
        raise InputError("--pk-no-wiggle is used only with --no-wiggle. Add that, or give --pk.")
    facts = options.table_facts(arguments, **options.given(arguments, "omega_m"))
    spectrum = on_root(comm, lambda: linear_spectrum(arguments.pk, arguments.pk_no_wiggle, has_wiggles, facts))

    _require_room(arguments, comm)
    choices = options.given(arguments, *SIMULATE_OPTIONS)
    if arguments.halos and arguments.steps is None:
        require_number("the redshift", choices.get("redshift", 0.0), least=0, most=START_REDSHIFT)
        choices["steps"] = steps_for_halos(START_REDSHIFT, choices.get("redshift", 0.0))
    snapshot = simulate(boxsize=arguments.box, spectrum=spectrum, mpicomm=comm, **choices)
    if arguments.halos:
        find_halos(snapshot, mpicomm=comm, **for_finder).save(arguments.output, overwrite=arguments.overwrite)
        log(comm, f"wrote the halos to {arguments.output}")
        return
    snapshot.save(arguments.output, overwrite=arguments.overwrite)
    count = comm.allreduce(len(snapshot.ids))
    log(comm, f"wrote {count} particles to {arguments.output}")
