"""The multipoles command: a survey's power spectrum or correlation function, before or after a reconstruction."""

import argparse
from dataclasses import asdict
from pathlib import Path

import numpy as np

from mak_mpi.bao.distances.files import multipoles_text, window_text
from mak_mpi.bao.distances.measurement import CORRELATION, POWER, Measurement
from mak_mpi.bao.distances.transforms import KNOTS, response_matrix
from mak_mpi.cli import options, sky_options
from mak_mpi.cli.sample_options import NamedSample, add_sample, named_sample
from mak_mpi.errors import InputError
from mak_mpi.io.outputs.atomic import replacing, require_writable, write_text
from mak_mpi.io.outputs.format_version import FORMAT_VERSION
from mak_mpi.io.outputs.spectra import table_text
from mak_mpi.mesh.spectra import PowerSpectrum
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.parallel.report import log, warn
from mak_mpi.survey.measure.linear import clustering_of_linear_field, measure_linear_field
from mak_mpi.survey.measure.request import SampleRequest
from mak_mpi.survey.measure.spectrum import sample_points
from mak_mpi.survey.spectra.box import DEFAULT_CELL, BinOptions
from mak_mpi.survey.spectra.clustering import (
    USUAL_REACH,
    clustering_box,
    clustering_of_points,
    finest_cell,
    separation_edges,
    window_of_points,
)
from mak_mpi.survey.spectra.fkp import survey_spectrum
from mak_mpi.survey.spectra.window import SurveyWindow

ONLY_FOR_POWER = ("kmin", "kmax", "dk", "nmesh", "box", "boxcenter", "window", "window_matrix")
ONLY_FOR_XI = ("rmax", "dr")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_sample(parser, is_required=True)
    options.add_output(parser, "the table to write")
    add = parser.add_argument_group("the power spectrum").add_argument
    add("--kmin", type=float, help="the lowest wavenumber, in h/Mpc (default: half a bin)")
    add("--kmax", type=float, help="the highest wavenumber, in h/Mpc (default, and at most: Nyquist)")
    add("--dk", type=float, help="the width of a bin, in h/Mpc (default: the fundamental)")
    add("--window", type=Path, metavar="TABLE", help="write the multipoles of the survey's window too")
    add("--window-matrix", type=Path, metavar="FILE.npz", help="write the matrix that puts a model under that window")
    add = parser.add_argument_group("or the correlation function").add_argument
    add("--xi", action="store_true", help="measure the correlation function, with the window divided out")
    add("--rmax", type=float, help=f"the largest separation, in Mpc/h (default: {USUAL_REACH:g})")
    add("--dr", type=float, help="the width of a bin, in Mpc/h (default: at least 1.2 voxels)")
    options.add_fft(parser)
    sky_options.add_read_options(parser)
    sky_options.add_box_options(parser, f"{DEFAULT_CELL:g}, or with --xi 2 to 8.3")


def _refuse_idle_options(arguments: argparse.Namespace) -> None:
    for name in options.given(arguments, *(ONLY_FOR_POWER if arguments.xi else ONLY_FOR_XI)):
        flag = "--" + name.replace("_", "-")
        raise InputError(f"{flag} does not apply {'with' if arguments.xi else 'without'} --xi. Leave out one of them.")
    if arguments.linear and arguments.xi and arguments.cellsize is not None:
        raise InputError("a linear field's correlation function is measured on its own mesh. Leave out --cellsize.")


def _check_outputs(arguments: argparse.Namespace, inputs: list[Path], comm: Comm) -> None:
    options.check_output(arguments, comm, inputs)
    others = [path for path in (arguments.window, arguments.window_matrix) if path]

    def check_others() -> None:
        if len({path.resolve() for path in (arguments.output, *others)}) <= len(others):
            raise InputError("one file is to hold two outputs. Give each its own.")
        for path in others:
            require_writable(path, arguments.overwrite, inputs)

    on_root(comm, check_others)


def _correlation_text(arguments: argparse.Namespace, sample: NamedSample, request: SampleRequest | None) -> str:
    comm = sample.comm
    rmax = USUAL_REACH if arguments.rmax is None else arguments.rmax
    separation_edges(1.0, rmax, arguments.dr)  # which refuses bad bins before the work
    cell_of_bins = None
    if request is None:
        clustering = clustering_of_linear_field(sample.runs[0], arguments.fft, comm, rmax)
    else:
        points = sample_points(request, sky_options.box_options(arguments), comm)
        cell_of_bins = clustering_box(points.randoms.bounds, arguments.cellsize, rmax).cell.max()  # as distances has
        cellsize = finest_cell(points.randoms.bounds, rmax) if arguments.cellsize is None else arguments.cellsize
        clustering = clustering_of_points(points, cellsize, comm, arguments.fft, reach=rmax)
    edges = separation_edges(cell_of_bins or clustering.modes.cell.max(), rmax, arguments.dr)
    xi = on_root(comm, lambda: clustering.correlation_function(edges))
    if len(xi.r) < len(edges) - 1:
        warn(comm, f"the table ends at {edges[len(xi.r)]:g} Mpc/h, beyond which the window is too small, or not known.")
    return multipoles_text(CORRELATION, xi.r, [xi.xi, xi.quadrupole, xi.hexadecapole], clustering.modes.nyquist)


def _write_window(arguments: argparse.Namespace, spectrum: PowerSpectrum, window: SurveyWindow) -> None:
    if arguments.window:
        write_text(arguments.window, window_text(window), arguments.overwrite)
    if arguments.window_matrix:
        if len(spectrum.k) < 2:
            raise InputError("a window matrix needs at least two bins. Lower --dk.")
        multipoles = np.array([spectrum.power, spectrum.quadrupole, spectrum.hexadecapole])
        matrix = response_matrix(Measurement(POWER, spectrum.k, multipoles, window))
        with replacing(arguments.window_matrix, arguments.overwrite) as partial, partial.open("wb") as file:
            np.savez(file, matrix=matrix, k=spectrum.k, model_k=KNOTS, format_version=FORMAT_VERSION)


def _spectrum_text(arguments: argparse.Namespace, sample: NamedSample, request: SampleRequest | None) -> str:
    comm = sample.comm
    bins = BinOptions(arguments.kmin, arguments.kmax, arguments.dk)
    box_options = sky_options.box_options(arguments)
    wants_window = arguments.window or arguments.window_matrix
    window = None
    if request is None:
        run = sample.runs[0]
        distances = sample.given.galaxy_options.distances
        spectrum = measure_linear_field(run.folder, distances, box_options, bins, arguments.fft, comm)
        if wants_window:
            window = clustering_of_linear_field(run, arguments.fft, comm).window
    else:
        points = sample_points(request, box_options, comm)
        spectrum = survey_spectrum(points, box_options, bins, comm, fft=arguments.fft)
        if wants_window:
            window = window_of_points(points, comm, arguments.fft)
    if window is not None:
        on_root(comm, lambda: _write_window(arguments, spectrum, window))
    return table_text("power spectrum", asdict(spectrum))


def run(arguments: argparse.Namespace, comm: Comm) -> None:
    _refuse_idle_options(arguments)
    sample = named_sample(arguments, comm)
    request = None if arguments.linear else sample.request(arguments.before)
    _check_outputs(arguments, sample.linear_files if request is None else on_root(comm, request.files_to_keep), comm)
    text = (_correlation_text if arguments.xi else _spectrum_text)(arguments, sample, request)
    on_root(comm, lambda: write_text(arguments.output, text, arguments.overwrite))
    log(comm, f"wrote {arguments.output}")
