import argparse
import json
from pathlib import Path
from typing import Any

from mak_mpi.cli import options, sky_options, solving
from mak_mpi.cosmology.redshift_space import CONVENTIONS
from mak_mpi.errors import InputError
from mak_mpi.estimators.calibrated.weights import as_calibration
from mak_mpi.io.outputs.folder import OutputFolder
from mak_mpi.io.outputs.output import remove, require_writable
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.parallel.report import Timings, log
from mak_mpi.survey.job.request import CHECKPOINT, DEFAULT_SMOOTHING, METHODS, RECORD, SurveyRequest
from mak_mpi.survey.job.run import SurveyRun
from mak_mpi.survey.recon.transport import Solver
from mak_mpi.transport.solver import DEFAULT_TOLERANCE


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", type=Path, nargs="+", metavar="GALAXIES", help="FITS, HDF5 or text")
    add("--randoms", type=Path, nargs="+", action="extend", default=[], metavar="FILE", help="with the same selection")
    options.add_output(parser, "the folder to write to")
    add("--bias", type=float, required=True, metavar="B", help="of the galaxies")
    add("--growth-rate", type=float, metavar="F", help="0 for real space (default: from Omega_m, at the mean redshift)")
    add("--method", type=str.lower, choices=METHODS, default="mak", help="default: mak")
    add("--convention", type=str.lower, choices=CONVENTIONS, default="recsym", help="default: recsym")
    add("--smoothing", type=float, metavar="R", help="in Mpc/h (default: 10 for mak, 15 for standard)")
    add("--iterations", type=int, default=3, metavar="N", help="that take the distortion out (default: 3)")
    add("--velocities", action="store_true", help="also write real-space positions and peculiar velocities")
    add("--dust-spacing", type=float, metavar="L", help="in Mpc/h (default: 0.6 of the galaxies' mean spacing)")
    add("--calibration", type=Path, metavar="FILE", help="from calibrate --zrange: also write the linear field")
    add("--boxpad", type=float, metavar="F", help="the box over the catalogues' extent (default: 1.2 or more)")
    options.add_fft(parser)
    add = parser.add_argument_group("a mask instead of randoms").add_argument
    add("--mask", type=Path, metavar="MAP.fits", help="a HEALPix map of completeness")
    add("--randoms-factor", type=float, default=20, metavar="F", help="randoms to draw for each galaxy (default: 20)")
    add("--seed", type=int, default=0, help="default: 0")
    sky_options.add_reading(parser)
    sky_options.add_geometry(parser, "from the smoothing and the galaxies' spacing")
    solving.add_arguments(parser, f"OUTPUT/{CHECKPOINT}")


def _request(arguments: argparse.Namespace, comm: Comm) -> SurveyRequest:
    data_reading, randoms_reading = sky_options.readings(arguments, comm)
    same = "data randoms mask method convention bias growth_rate iterations dust_spacing cellsize nmesh boxcenter"
    same += " boxpad fft randoms_factor seed velocities force calibration"
    return SurveyRequest(
        data_reading=data_reading,
        randoms_reading=randoms_reading,
        omega_m=sky_options.omega_m_of(arguments),
        distance_table=arguments.distances,
        smoothing=DEFAULT_SMOOTHING[arguments.method] if arguments.smoothing is None else arguments.smoothing,
        tol=DEFAULT_TOLERANCE if arguments.tol is None else arguments.tol,
        boxsize=arguments.box,
        **{name: getattr(arguments, name) for name in same.split()},
    )


def _stamps(inputs: list[Path]) -> list[Any]:
    for path in inputs:
        if not path.is_file():
            raise InputError(f"{path} {'is not a file' if path.exists() else 'does not exist'}. Check the path.")
    return [[path.stat().st_size, path.stat().st_mtime_ns] for path in inputs]


def _is_finished(folder: Path, request: SurveyRequest, stamps: list[Any]) -> bool:
    """A run can be killed between writing its record and exiting."""
    try:
        record = json.loads((folder / RECORD).read_text())
        same = record["settings"] == request.settings() and record["input_stamps"] == stamps
    except (OSError, ValueError, LookupError, TypeError):
        return False
    return same and all((folder / name).is_file() for name in request.output_names)


def run(arguments: argparse.Namespace, comm: Comm) -> None:
    clock = Timings()
    # The standard method has no checkpoint to reach, so a signal may end it at once.
    stop = solving.stop_condition(arguments.max_time) if arguments.method == "mak" else None
    petsc_options = solving.parse_petsc_options(arguments.petsc_options)
    request, output = _request(arguments, comm), arguments.output
    checkpoint, stamps = output / CHECKPOINT, on_root(comm, lambda: _stamps(request.inputs))
    if CHECKPOINT in request.output_names:
        raise InputError(f"an input is named {CHECKPOINT}, as the checkpoint is. Rename it.")
    finished = arguments.resume and on_root(comm, lambda: _is_finished(output, request, stamps))
    # The run that left a checkpoint was allowed to write here, and may have begun to.
    overwrite = arguments.overwrite or finished or (arguments.resume and on_root(comm, checkpoint.exists))
    folder = OutputFolder(output, request.output_names, overwrite, request.inputs, comm)
    on_root(comm, lambda: require_writable(checkpoint, True, request.inputs))
    options.claim_output(
        arguments, comm, [checkpoint, *(output / name for name in request.output_names)], output / RECORD
    )
    solving.require_checkpoint_wanted(arguments, checkpoint, comm)
    if finished or not arguments.resume:
        on_root(comm, lambda: remove(checkpoint))
    if finished:
        return log(comm, f"{output} already holds this run's finished result")
    log(comm, f"{request.method}, {request.convention}, bias {request.bias:g}, smoothing {request.smoothing:g} Mpc/h")
    solver, calibration = (
        Solver(request.tol, petsc_options, checkpoint, stop),
        as_calibration(request.calibration, comm),
    )
    figures = SurveyRun(request, folder, solver, calibration, comm, clock).run(stamps)
    log(comm, f"wrote {', '.join(request.output_names)} in {output}")
    log(comm, f"rms shift {figures['rms_shift']:.3f} Mpc/h, peak memory {figures['peak_memory_bytes'] / 1e9:.2f} GB")
    log(comm, clock.summary())
