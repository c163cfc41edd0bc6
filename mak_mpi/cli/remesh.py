"""The command `remesh`: another mesh from a stored reconstruction."""

import argparse
from pathlib import Path

from mak_mpi.box.api import remesh
from mak_mpi.cli import options
from mak_mpi.cli.reconstruct import add_mesh_arguments
from mak_mpi.parallel.collective import Comm
from mak_mpi.parallel.report import log


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", type=Path, help="a file that reconstruct wrote")
    options.add_output(parser, "the HDF5 file to write")
    add_mesh_arguments(parser.add_argument_group("mesh (but for --fft, what is not given stays as in the result)"))


def run(arguments: argparse.Namespace, comm: Comm) -> None:
    options.check_output(arguments, comm, [arguments.calibration], shared=True)
    result = remesh(
        arguments.result,
        nmesh=arguments.nmesh,
        redshift_out=arguments.redshift_out,
        estimator=arguments.estimator,
        calibration=arguments.calibration,
        fft=arguments.fft,
        mpicomm=comm,
    )
    result.save(arguments.output, overwrite=arguments.overwrite)
    log(comm, f"wrote {arguments.output}")
