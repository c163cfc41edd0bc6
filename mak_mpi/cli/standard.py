"""The command `standard`: standard reconstruction of a periodic box."""

import argparse
import math

from mak_mpi.box.standard import standard_bytes, standard_reconstruction
from mak_mpi.cli import options
from mak_mpi.cosmology.redshift_space import CONVENTIONS, MOVED_ALONG
from mak_mpi.io.outputs.space import require_disk_space
from mak_mpi.io.simulations.read import Catalog
from mak_mpi.mesh.mesh import as_nmesh, default_nmesh, local_voxels
from mak_mpi.parallel.collective import Comm
from mak_mpi.parallel.memory import require_memory
from mak_mpi.parallel.report import log

STORED_BYTES_PER_POINT = 32  # its shifted position and its ID
STORED_BYTES_PER_VOXEL = 8
SMALLER_JOB = "--subsample or a smaller --nmesh"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_input(parser)
    options.add_output(parser, "the HDF5 file to write")
    options.add_mesh(parser)
    parser.add_argument("--smoothing", type=float, metavar="R", help="of exp(-k^2 R^2 / 2), in Mpc/h (default: 20)")
    parser.add_argument("--bias", type=float, metavar="B", help="default: 1")
    options.add_redshift_space(parser)
    parser.add_argument("--convention", type=str.lower, choices=CONVENTIONS, help="default: recsym")


def _require_room(arguments: argparse.Namespace, catalog: Catalog, comm: Comm) -> None:
    """Collective. Refuse now a result that could be made but not written."""
    points = comm.allreduce(len(catalog.ids))
    nmesh = as_nmesh(arguments.nmesh or default_nmesh(points, catalog.boxsize))
    require_memory(standard_bytes(len(catalog.ids), local_voxels(nmesh, comm, arguments.fft)), comm, SMALLER_JOB)
    size = STORED_BYTES_PER_POINT * points + STORED_BYTES_PER_VOXEL * math.prod(nmesh)
    require_disk_space({arguments.output: size}, comm, SMALLER_JOB)


def run(arguments: argparse.Namespace, comm: Comm) -> None:
    options.require_one_line_of_sight(arguments, arguments.to_redshift_space)
    options.check_output(arguments, comm, [arguments.input, arguments.masses], shared=True)
    catalog = options.read_input(arguments, comm)
    _require_room(arguments, catalog, comm)
    result = standard_reconstruction(
        catalog.positions,
        boxsize=catalog.boxsize,
        masses=catalog.masses,
        los=options.line_of_sight(arguments, catalog.description.get(MOVED_ALONG), comm),
        check_box=False,  # the reader has done that
        mpicomm=comm,
        **options.given(arguments, "nmesh", "fft", "smoothing", "bias", "growth_rate", "convention"),
    )
    result.input = catalog.description
    result.save(arguments.output, ids=catalog.ids, overwrite=arguments.overwrite)
    log(comm, f"wrote {arguments.output}")
