"""The survey command: reconstruct galaxies and randoms, from files to files."""

import argparse
import json
from dataclasses import replace
from pathlib import Path

from mak_mpi.box.settings import CALIBRATED
from mak_mpi.cli import options, sky_options, solving
from mak_mpi.cosmology.redshift_space import CONVENTIONS
from mak_mpi.errors import InputError
from mak_mpi.estimators.calibrated.calibration import as_calibration
from mak_mpi.io.outputs.atomic import remove, require_writable
from mak_mpi.io.outputs.folder import OutputFolder, create_folder
from mak_mpi.io.outputs.journal import journal_file
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.parallel.report import Timings, log
from mak_mpi.survey.job.earlier import finished_outputs, resumes_with_leave_to_replace
from mak_mpi.survey.job.record import input_stamps, is_finished
from mak_mpi.survey.job.request import CHECKPOINT, RECORD, Bias, SurveyRequest, TracerFiles
from mak_mpi.survey.job.run import run_survey_job
from mak_mpi.survey.mocks.observe import DEFAULT_RANDOMS_FACTOR
from mak_mpi.survey.recon.settings import DEFAULT_ITERATIONS, DEFAULT_SMOOTHING, METHODS, TransportSettings

# The arguments that may differ between a run and the one that resumes it.
LEAVE_THE_RESULT_ALONE = ("output", "overwrite", "resume", "max_time", "petsc_options", "quiet", "run", "cleanup")
# Those that released journals do not hold, and that are left out of a command's text unless they are given.
NEWER_ARGUMENTS = ("tracer", "mass_proxy", "estimator", "redshift")
ESTIMATED = "estimate"


def _bias(text: str) -> Bias:
    if text == ESTIMATED:
        return None
    try:
        return float(text)
    except ValueError:
        return Path(text)


def _other_tracer(words: list[str]) -> TracerFiles:
    if len(words) < 3:
        raise InputError(f"--tracer has only {' '.join(words)}. Give it the galaxies, their bias, and their randoms.")
    galaxies, bias, *randoms = words
    return TracerFiles(Path(galaxies), _bias(bias), list(map(Path, randoms)))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", type=Path, nargs="+", metavar="GALAXIES", help=f"the catalogues: {sky_options.catalog_formats()}")
    sky_options.add_random_files(
        parser, "--randoms", "catalogues of random points with the galaxies' selection, in any of those formats"
    )
    options.add_output(parser, "the folder to write to")
    add(
        "--bias",
        type=_bias,
        metavar="B",
        help="the galaxies' linear bias, or a text table of z and the bias (default: estimated from their clustering)",
    )
    add(
        "--tracer",
        nargs="+",
        action="append",
        metavar=("GALAXIES BIAS RANDOMS", "RANDOMS"),
        help=f"another kind of galaxy to reconstruct with the first: its catalogue, its bias as for --bias or the word "
        f"{ESTIMATED}, and its own randoms. This may be given several times",
    )
    options.add_mass_proxy(parser)
    add(
        "--estimator",
        choices=[CALIBRATED],
        help="also write the linear field, by the weights for galaxies that come with mak_mpi or by --calibration",
    )
    add(
        "--growth-rate",
        type=float,
        metavar="F",
        help="the growth rate f, or 0 for real space (default: from Omega_m, at the galaxies' mean redshift)",
    )
    add(
        "--redshift",
        type=float,
        metavar="Z",
        help="the galaxies' epoch, for the growth rate, an estimated bias and the shipped weights (default: their mean "
        "redshift, which is wrong for a mock from one snapshot)",
    )
    add(
        "--method",
        type=str.lower,
        choices=METHODS,
        default="mak",
        help="optimal transport, or the standard iterative FFT (default: mak)",
    )
    add(
        "--convention",
        type=str.lower,
        choices=CONVENTIONS,
        default="recsym",
        help="recsym shifts the randoms as it does the galaxies; reciso leaves the distortion out of their shift "
        "(default: recsym)",
    )
    add(
        "--smoothing",
        type=float,
        metavar="R",
        help="the radius of the Gaussian smoothing, in Mpc/h (default: 10 for mak, 15 for standard)",
    )
    add(
        "--iterations",
        type=int,
        default=DEFAULT_ITERATIONS,
        metavar="N",
        help="the number of iterations that take the redshift-space distortion out (default: %(default)s)",
    )
    add("--velocities", action="store_true", help="also write real-space positions and peculiar velocities")
    add(
        "--dust-spacing",
        type=float,
        metavar="L",
        help="the spacing of the dust, which stands for the matter that is not seen, in Mpc/h "
        "(default: 0.6 to 0.9 of the galaxies' mean spacing)",
    )
    add(
        "--calibration",
        type=Path,
        metavar="FILE",
        help="weights from calibrate --zrange, with which the linear field is written too",
    )
    add(
        "--boxpad",
        type=float,
        metavar="F",
        help="the ratio of the box's sides to the catalogues' extent (default: 1.2 or more)",
    )
    options.add_fft(parser)

    add = parser.add_argument_group("a mask instead of randoms").add_argument
    add("--mask", type=Path, metavar="MAP.fits", help="a HEALPix map of completeness")
    add(
        "--randoms-factor",
        type=float,
        default=DEFAULT_RANDOMS_FACTOR,
        metavar="F",
        help="randoms to draw per galaxy (default: %(default)s)",
    )
    add("--seed", type=int, default=0, help="the seed of the drawn randoms (default: 0)")

    sky_options.add_read_options(parser)
    sky_options.add_box_options(parser, "from the smoothing and the galaxies' spacing")
    solving.add_arguments(parser, f"OUTPUT/{CHECKPOINT}", default_tol="only the rms error is bounded")


def _request(arguments: argparse.Namespace, comm: Comm) -> SurveyRequest:
    galaxy_options, random_options = sky_options.read_options(arguments, comm)
    return SurveyRequest(
        galaxy_files=arguments.data,
        random_files=arguments.randoms,
        mask=arguments.mask,
        galaxy_options=replace(galaxy_options, carried=arguments.mass_proxy),
        random_options=random_options,
        omega_m=sky_options.omega_m_of(arguments),
        distance_table=arguments.distances,
        method=arguments.method,
        convention=arguments.convention,
        bias=arguments.bias,
        growth_rate=arguments.growth_rate,
        smoothing=DEFAULT_SMOOTHING[arguments.method] if arguments.smoothing is None else arguments.smoothing,
        iterations=arguments.iterations,
        tol=arguments.tol,
        dust_spacing=arguments.dust_spacing,
        box=sky_options.box_options(arguments, arguments.boxpad),
        fft=arguments.fft,
        randoms_factor=arguments.randoms_factor,
        seed=arguments.seed,
        velocities=arguments.velocities,
        force=arguments.force,
        one_ratio=arguments.one_ratio,
        calibration=arguments.calibration,
        estimator=arguments.estimator,
        redshift=arguments.redshift,
        other_tracers=tuple(map(_other_tracer, arguments.tracer or ())),
    )


def _command(arguments: argparse.Namespace) -> str:
    """A text that stays the same when the command is given again to resume it."""
    deciding = {name: value for name, value in vars(arguments).items() if name not in LEAVE_THE_RESULT_ALONE}
    deciding = {name: value for name, value in deciding.items() if value is not None or name not in NEWER_ARGUMENTS}
    return json.dumps(deciding, sort_keys=True, default=str)


def _reserve_folder(arguments: argparse.Namespace, request: SurveyRequest, comm: Comm) -> None:
    output = arguments.output
    checkpoint = output / CHECKPOINT
    if CHECKPOINT in request.output_names:
        raise InputError(f"an input is named {CHECKPOINT}, as the checkpoint is. Rename it.")
    on_root(comm, lambda: create_folder(output, request.output_names, request.inputs, request.copied_folders()))
    on_root(comm, lambda: require_writable(checkpoint, True, request.inputs))
    companions = [checkpoint, *(output / name for name in request.output_names)]
    options.reserve_output(arguments, comm, companions, output / RECORD)


def _open_folder(arguments: argparse.Namespace, request: SurveyRequest, comm: Comm) -> OutputFolder:
    """Collective. Refuse to replace what the user has not given up, and drop a checkpoint that is not to be resumed."""
    output = arguments.output
    checkpoint = output / CHECKPOINT
    command = _command(arguments)
    overwrite = arguments.overwrite
    if arguments.resume and not overwrite:
        overwrite = on_root(comm, lambda: resumes_with_leave_to_replace(output, request, command))
        if not overwrite and on_root(comm, lambda: finished_outputs(output) and not checkpoint.exists()):
            raise InputError(
                f"{output} holds a finished run that is not this one: its settings or inputs differ, or a file is "
                "missing. Choose another folder, or replace it with --overwrite."
            )
    folder = OutputFolder(
        output,
        request.output_names,
        overwrite,
        on_root(comm, lambda: options.with_parts(request.inputs)),
        comm,
        copied_folders=on_root(comm, request.copied_folders),
        earlier=on_root(comm, lambda: finished_outputs(output)),
        command=command,
    )
    solving.require_checkpoint_wanted(arguments, checkpoint, comm)
    if not arguments.resume:
        on_root(comm, lambda: remove(checkpoint))
    return folder


def _tidy_finished(output: Path) -> None:
    """The run may have been killed between its record and its exit."""
    remove(output / CHECKPOINT)
    remove(journal_file(output / RECORD))


def run(arguments: argparse.Namespace, comm: Comm) -> None:
    clock = Timings()
    # The standard method has no checkpoint to reach, so a signal may end it at once.
    stop = solving.stop_condition(arguments.max_time) if arguments.method == "mak" else None
    petsc_options = solving.parse_petsc_options(arguments.petsc_options)
    request = _request(arguments, comm)
    on_root(comm, request.require_bias_tables)
    output = arguments.output
    checkpoint = output / CHECKPOINT

    stamps = on_root(comm, lambda: input_stamps(request))
    _reserve_folder(arguments, request, comm)
    if arguments.resume and on_root(comm, lambda: is_finished(output, request, stamps)):
        on_root(comm, lambda: _tidy_finished(output))
        log(comm, f"{output} already holds this run's finished result")
        return
    folder = _open_folder(arguments, request, comm)

    bias = f"{request.bias:g}" if isinstance(request.bias, float) else f"from {request.bias or 'the galaxies'}"
    log(comm, f"{request.method}, {request.convention}, bias {bias}, smoothing {request.smoothing:g} Mpc/h")
    transport = None
    if request.is_mak:
        transport = TransportSettings(
            tol=request.tol,
            dust_spacing=request.dust_spacing,
            calibration=as_calibration(request.calibration, comm),
            petsc_options=petsc_options,
            checkpoint=checkpoint,
            stop=stop,
        )
    statistics = run_survey_job(request, transport, folder, stamps, comm, clock)
    log(comm, f"wrote {', '.join(request.output_names)} in {output}")
    gigabytes = statistics["peak_memory_bytes"] / 1e9
    log(comm, f"rms shift {statistics['rms_shift']:.3f} Mpc/h, peak memory {gigabytes:.2f} GB")
    log(comm, clock.summary())
