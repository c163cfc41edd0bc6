"""The covariance command: how P(k) scatters over independent realisations."""

import argparse
import os
from pathlib import Path

import h5py
import numpy as np

from mak_mpi.bao.covariance import Covariance, realisations_to_invert, repetition_in, sample_covariance
from mak_mpi.cli import options
from mak_mpi.errors import InputError
from mak_mpi.io.outputs.reading import read_field
from mak_mpi.io.outputs.spectra import read_power_spectrum
from mak_mpi.mesh.spectra import PowerSpectrum, power_spectrum
from mak_mpi.mesh.spectrum_checks import NamedSpectrum
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.parallel.report import log, warn
from mak_mpi.plots.canvas import require_picture
from mak_mpi.plots.curves import plot_covariance


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "inputs",
        type=Path,
        nargs="+",
        help="one file per realisation: a table from the power command, or a result that has a mesh",
    )
    options.add_output(parser, "the text table to write, which fit --covariance reads")
    add("--plot", type=Path, metavar="PICTURE", help="also draw the correlation matrix and the variance in this file")
    add("--kmin", type=float, help="leave out the bins below this k, in h/Mpc (default: none)")
    add("--kmax", type=float, help="leave out the bins above this k, in h/Mpc (default: none)")
    add("--dk", type=float, help="the width of a bin in h/Mpc, for meshes only (default: 2 pi over the shortest side)")


def _require_distinct_files(paths: list[Path]) -> None:
    """Before any is measured. Copies show only afterwards, by their numbers."""
    seen: dict[Path, Path] = {}
    for path in paths:
        target = Path(os.path.realpath(path))
        if target in seen:
            also = "" if seen[target] == path else f", once as {path}"
            raise InputError(f"{seen[target]} is given twice{also}. Give each realisation once.")
        seen[target] = path


def _spectrum(path: Path, dk: float | None, comm: Comm) -> PowerSpectrum:
    if on_root(comm, lambda: h5py.is_hdf5(path)):
        return power_spectrum(read_field(path, mpicomm=comm), dk=dk)
    if dk is not None:
        raise InputError(f"{path} is already binned. Leave out --dk, or give the results themselves.")
    return on_root(comm, lambda: read_power_spectrum(path))


def _covariance_of(spectra: list[NamedSpectrum], arguments: argparse.Namespace) -> Covariance:
    covariance = sample_covariance(spectra, **options.given(arguments, "kmin", "kmax"))
    repetition = repetition_in(spectra)
    if repetition:
        raise InputError(repetition)
    return covariance


def _report_inverse(covariance: Covariance, comm: Comm) -> None:
    factor = covariance.hartlap()
    if factor > 0:
        log(comm, f"the Hartlap factor is {factor:.3f}")
        return
    bins = len(covariance.k)
    needed = realisations_to_invert(bins)
    warn(comm, f"{covariance.realisations} realisations are too few to invert all {bins} bins, which takes {needed}.")


def run(arguments: argparse.Namespace, comm: Comm) -> None:
    options.check_output(arguments, comm, arguments.inputs)
    if arguments.plot:
        on_root(comm, lambda: require_picture(arguments.plot, arguments.overwrite, arguments.inputs, arguments.output))

    on_root(comm, lambda: _require_distinct_files(arguments.inputs))
    spectra = [NamedSpectrum(str(path), _spectrum(path, arguments.dk, comm)) for path in arguments.inputs]
    covariance = on_root(comm, lambda: _covariance_of(spectra, arguments))
    on_root(comm, lambda: covariance.save(arguments.output, overwrite=arguments.overwrite))

    k = covariance.k
    excess = np.diag(covariance.matrix) / covariance.gaussian_variance
    if arguments.plot:
        on_root(comm, lambda: plot_covariance(k, covariance.correlation, excess, len(spectra), arguments.plot))
    summary = f"{len(k)} bins, with on average {excess.mean():.2f} times the Gaussian variance"
    log(comm, f"wrote {arguments.output}: {summary}")
    _report_inverse(covariance, comm)
