"""The command `standard`: standard reconstruction of a periodic box."""

import argparse

from mak_mpi.box.standard import standard_reconstruction
from mak_mpi.cli import options
from mak_mpi.cosmology.redshift_space import CONVENTIONS
from mak_mpi.parallel.collective import Comm
from mak_mpi.parallel.report import log


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_input(parser)
    options.add_output(parser, "the HDF5 file to write")
    options.add_mesh(parser)
    parser.add_argument("--smoothing", type=float, metavar="R", help="of exp(-k^2 R^2 / 2), in Mpc/h (default: 20)")
    parser.add_argument("--bias", type=float, metavar="B", help="default: 1")
    options.add_redshift_space(parser)
    parser.add_argument("--convention", type=str.lower, choices=CONVENTIONS, help="default: recsym")


def run(arguments: argparse.Namespace, comm: Comm) -> None:
    options.check_output(arguments, comm, [arguments.input, arguments.masses], shared=True)
    catalog = options.read_input(arguments, comm)
    result = standard_reconstruction(
        catalog.positions,
        boxsize=catalog.boxsize,
        masses=catalog.masses,
        los=options.line_of_sight(arguments),
        check_box=False,  # the reader has done that
        mpicomm=comm,
        **options.given(arguments, "nmesh", "fft", "smoothing", "bias", "growth_rate", "convention"),
    )
    result.input = catalog.description
    result.save(arguments.output, ids=catalog.ids, overwrite=arguments.overwrite)
    log(comm, f"wrote {arguments.output}")
