import argparse
from pathlib import Path

import h5py
import numpy as np

from mak_mpi.bao.covariance import power_covariance
from mak_mpi.cli import options
from mak_mpi.errors import InputError
from mak_mpi.io.outputs.reading import read_field
from mak_mpi.io.outputs.spectra import read_power_spectrum
from mak_mpi.mesh.spectra import PowerSpectrum, power_spectrum
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.parallel.report import log, warn
from mak_mpi.plots.canvas import require_picture
from mak_mpi.plots.curves import plot_covariance


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("inputs", type=Path, nargs="+", help="tables from power, or results with a mesh")
    options.add_output(parser, "the table to write")
    parser.add_argument("--plot", type=Path, metavar="PICTURE", help="also draw it")
    for name in ("kmin", "kmax"):
        parser.add_argument(f"--{name}", type=float, help="h/Mpc")
    parser.add_argument("--dk", type=float, help="bin width for meshes (default: the fundamental)")


def _spectrum(path: Path, dk: float | None, comm: Comm) -> PowerSpectrum:
    if on_root(comm, lambda: h5py.is_hdf5(path)):
        return power_spectrum(read_field(path, mpicomm=comm), dk=dk)
    if dk is not None:
        raise InputError(f"{path} is already binned. Leave out --dk, or give the results themselves.")
    return on_root(comm, lambda: read_power_spectrum(path))


def run(arguments: argparse.Namespace, comm: Comm) -> None:
    options.check_output(arguments, comm, arguments.inputs)
    if arguments.plot:
        on_root(comm, lambda: require_picture(arguments.plot, arguments.overwrite))
    spectra = [_spectrum(path, arguments.dk, comm) for path in arguments.inputs]
    result = power_covariance(spectra, **options.given(arguments, "kmin", "kmax"))
    on_root(comm, lambda: result.save(arguments.output, overwrite=arguments.overwrite))
    excess, bins = np.diag(result.matrix) / result.gaussian_variance, len(result.k)
    if arguments.plot:
        on_root(comm, lambda: plot_covariance(result.k, result.correlation, excess, len(spectra), arguments.plot))
    log(comm, f"wrote {arguments.output}: {bins} bins, with on average {excess.mean():.2f} times the Gaussian variance")
    if result.hartlap() > 0:
        log(comm, f"the Hartlap factor is {result.hartlap():.3f}")
    else:
        warn(comm, f"{len(spectra)} realisations are too few to invert all {bins} bins, which takes {bins + 3}.")
