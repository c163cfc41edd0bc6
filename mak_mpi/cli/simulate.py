import argparse
from pathlib import Path

from mak_mpi.cli import options
from mak_mpi.errors import InputError
from mak_mpi.io.text.linear import linear_spectrum
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.parallel.report import log
from mak_mpi.simulation.run import simulate


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_box(parser, "", required=True)
    add = parser.add_argument
    add("--ngrid", type=int, nargs="+", required=True, metavar="N", help="particles along a side: N or Nx Ny Nz")
    add("--seed", type=int, required=True)
    options.add_output(parser, "the Gadget-style HDF5 file to write")
    add("--pk", type=Path, metavar="TABLE", help="linear P(k) from CAMB or CLASS (default: Planck 2015)")
    add("--no-wiggle", action="store_true", help="use the spectrum's smooth partner")
    add("--pk-no-wiggle", type=Path, metavar="TABLE", help="that partner (default: derived from --pk)")
    options.add_table_facts(parser)
    add("--subsample", type=float, metavar="F", help="write this fraction of the particles")
    add("--tracer-bias", type=float, metavar="B", help="draw the subsample as tracers with this linear bias")
    add("--redshift", type=float, metavar="Z", help="of the output (default: 0)")
    add("--omega-m", type=float, metavar="OM", help="default: Planck 2015")
    add("--steps", type=int, metavar="N", help="default: 10")
    add("--force-mesh-factor", type=int, metavar="B", help="default: 2")
    add("--to-redshift-space", choices=options.AXES, help="move the particles along this axis by their velocities")
    options.add_fft(parser)


def run(arguments: argparse.Namespace, comm: Comm) -> None:
    options.check_output(arguments, comm, [arguments.pk, arguments.pk_no_wiggle], shared=True)
    if arguments.pk_no_wiggle and not arguments.no_wiggle and not arguments.pk:
        raise InputError("--pk-no-wiggle is used only with --no-wiggle. Add that, or give --pk.")
    tables, facts = (
        (arguments.pk, arguments.pk_no_wiggle),
        options.table_facts(arguments, **options.given(arguments, "omega_m")),
    )
    spectrum = on_root(comm, lambda: linear_spectrum(*tables, not arguments.no_wiggle, facts))
    names = ("ngrid", "seed", "subsample", "tracer_bias", "redshift", "omega_m", "steps", "force_mesh_factor", "fft")
    choices = options.given(arguments, *names, "to_redshift_space")
    snapshot = simulate(boxsize=arguments.box, spectrum=spectrum, mpicomm=comm, **choices)
    snapshot.save(arguments.output, overwrite=arguments.overwrite)
    log(comm, f"wrote {comm.allreduce(len(snapshot.ids))} particles to {arguments.output}")
