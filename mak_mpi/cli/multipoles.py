"""The multipoles command: a survey's power spectrum, before or after a reconstruction."""

import argparse
from dataclasses import asdict
from pathlib import Path

from mak_mpi.cli import options, sky_options
from mak_mpi.errors import InputError
from mak_mpi.io.outputs.atomic import write_text
from mak_mpi.io.outputs.spectra import table_text
from mak_mpi.mesh.spectra import PowerSpectrum
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.parallel.report import log
from mak_mpi.survey.job.request import LINEAR_CATALOG
from mak_mpi.survey.measure.folder import names_runs, open_runs, request_of_runs
from mak_mpi.survey.measure.linear import measure_linear_field
from mak_mpi.survey.measure.request import Cosmology, SampleRequest
from mak_mpi.survey.measure.runs import is_run_folder
from mak_mpi.survey.measure.spectrum import measure_sample
from mak_mpi.survey.spectra.box import DEFAULT_CELL, BinOptions

NOT_FOR_LINEAR_FIELD = ("randoms", "shifted_randoms", "before", "tracer", "zrange", "weights", "columns")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "data",
        type=Path,
        nargs="+",
        metavar="GALAXIES",
        help="a folder that survey wrote, which knows its files, cuts, cosmology, columns and weights; or the "
        f"catalogues, which after a reconstruction are the shifted ones: {sky_options.catalog_formats()}",
    )
    sky_options.add_random_files(
        parser, "--randoms", "the randoms, never shifted. A folder that survey wrote needs them only if they have moved"
    )
    sky_options.add_random_files(parser, "--shifted-randoms", "the randoms that the reconstruction shifted")
    add("--before", action="store_true", help="measure a folder's sample as it was before the reconstruction")
    add("--tracer", type=int, metavar="N", help="which of a folder's tracers to measure, from 1 (default: 1)")
    add("--linear", action="store_true", help="measure the linear field in a folder of survey --estimator calibrated")
    options.add_output(parser, "the table to write")
    add("--kmin", type=float, help="the lowest wavenumber, in h/Mpc (default: half a bin)")
    add("--kmax", type=float, help="the highest wavenumber, in h/Mpc (default, and at most: Nyquist)")
    add("--dk", type=float, help="the width of a bin, in h/Mpc (default: the fundamental)")
    options.add_fft(parser)
    sky_options.add_read_options(parser)
    sky_options.add_box_options(parser, f"{DEFAULT_CELL:g}")


def _given(arguments: argparse.Namespace, cosmology: Cosmology, comm: Comm) -> SampleRequest:
    in_cosmology = vars(arguments) | {"omega_m": cosmology.omega_m, "distances": cosmology.distance_table}
    galaxy_options, random_options = sky_options.read_options(argparse.Namespace(**in_cosmology), comm)
    return SampleRequest(
        galaxy_files=arguments.data,
        random_files=arguments.randoms,
        shifted_random_files=arguments.shifted_randoms,
        galaxy_options=galaxy_options,
        random_options=random_options,
        cosmology=cosmology,
        force=arguments.force,
        one_ratio=arguments.one_ratio,
    )


def _sample_spectrum(
    arguments: argparse.Namespace, cosmology: Cosmology, bins: BinOptions, comm: Comm
) -> PowerSpectrum:
    tracer = 1 if arguments.tracer is None else arguments.tracer
    if on_root(comm, lambda: names_runs(arguments.data, bool(arguments.randoms), arguments.before)):
        folders = on_root(comm, lambda: open_runs(arguments.data, cosmology, tracer))
        given = _given(arguments, folders.cosmology, comm)
        request = request_of_runs(folders.runs, given, arguments.before, comm)
    elif arguments.tracer is not None:
        raise InputError("--tracer is for a folder that survey wrote. Give one, or leave it out.")
    else:
        request = _given(arguments, cosmology, comm)
    options.check_output(arguments, comm, on_root(comm, request.files_to_keep))
    return measure_sample(request, sky_options.box_options(arguments), bins, arguments.fft, comm)


def _linear_spectrum(
    arguments: argparse.Namespace, cosmology: Cosmology, bins: BinOptions, comm: Comm
) -> PowerSpectrum:
    folder, *others = arguments.data
    has_other_choices = any(getattr(arguments, name) for name in NOT_FOR_LINEAR_FIELD)
    if not on_root(comm, lambda: is_run_folder(folder)):
        raise InputError(f"{folder} is not a folder that survey wrote, which --linear needs. Check the name.")
    if others or has_other_choices:
        raise InputError(
            "--linear measures the field of one folder that survey wrote. Give that, and no catalogues or cuts."
        )
    folders = on_root(comm, lambda: open_runs([folder], cosmology))
    distances = _given(arguments, folders.cosmology, comm).galaxy_options.distances
    options.check_output(arguments, comm, [*folders.runs[0].files, folder / LINEAR_CATALOG])
    return measure_linear_field(folder, distances, sky_options.box_options(arguments), bins, arguments.fft, comm)


def run(arguments: argparse.Namespace, comm: Comm) -> None:
    cosmology = Cosmology(arguments.omega_m, arguments.distances)
    bins = BinOptions(arguments.kmin, arguments.kmax, arguments.dk)
    measure = _linear_spectrum if arguments.linear else _sample_spectrum
    text = table_text("power spectrum", asdict(measure(arguments, cosmology, bins, comm)))
    on_root(comm, lambda: write_text(arguments.output, text, arguments.overwrite))
    log(comm, f"wrote {arguments.output}")
