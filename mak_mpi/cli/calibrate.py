"""The command `calibrate`: fit the calibrated estimator's weights to simulations."""

import argparse
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from mak_mpi.box.settings import Epoch
from mak_mpi.calibration.halo_simulations import POISSON
from mak_mpi.calibration.job import (
    FEWEST_SIMULATIONS,
    TOO_FEW,
    BoxChoices,
    CalibrationJob,
    SimulationChoices,
    run_calibration,
)
from mak_mpi.calibration.sizing import FILE_BYTES
from mak_mpi.calibration.surveys import SURVEY_KEYS, MockSettings
from mak_mpi.checks import require_number
from mak_mpi.cli import options
from mak_mpi.cli.mock import add_selection
from mak_mpi.cli.reconstruct import add_dust_arguments
from mak_mpi.errors import InputError
from mak_mpi.halos.occupation import KINDS
from mak_mpi.io.outputs.reading import holds_mesh, read_field
from mak_mpi.io.outputs.space import require_disk_space
from mak_mpi.io.simulations.read import Catalog
from mak_mpi.io.text.linear import linear_spectrum
from mak_mpi.mesh.field import Field
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.parallel.report import log
from mak_mpi.plots.canvas import require_picture
from mak_mpi.plots.curves import plot_calibration

# Options for reading a simulation that also describe one to make.
_ALSO_FOR_MAKING = ("redshift", "omega_m", "to_redshift_space")
_ONLY_FOR_READING = (
    *(name for name in options.INPUT_OPTIONS if name not in _ALSO_FOR_MAKING),
    "linear",
    "linear_redshift",
)
_ONLY_FOR_MAKING = ("lattice", "boxes", "ngrid", "pk", "galaxies")
# --density is a survey's if there is one, and otherwise that of the boxes to make.
_ONLY_FOR_SURVEYS = tuple(key for key in SURVEY_KEYS if key != "density")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_output(parser, "the JSON file to write; its plot goes beside it")
    parser.add_argument("--tol", type=float, help="of the solves (default: 1e-3)")
    options.add_fft(parser)

    own = parser.add_argument_group("your own simulations, of which the last is left out of the fit")
    add = own.add_argument
    add("simulations", type=Path, nargs="*", metavar="SIMULATION", help="snapshots or catalogues")
    add("--linear", type=Path, nargs="+", metavar="MESH", help="their linear fields, unless simulate wrote them")
    add("--linear-redshift", type=float, metavar="Z", help="to which .npy fields are scaled")
    options.add_reading(parser)

    to_make = parser.add_argument_group("or ones to make, for --density, --bias, --redshift, --omega-m and --box")
    add = to_make.add_argument
    add("--lattice", action="store_true", help="whole simulations, not random samples")
    add(
        "--galaxies",
        choices=[*KINDS, POISSON],
        help="the kind to place in their halos, or poisson for points that are drawn from the particles "
        "(default: in halos, if there is a --bias)",
    )
    add("--boxes", type=int, metavar="N", help="how many (default: 4)")
    add("--ngrid", type=int, nargs="+", metavar="N", help="particles along a side (default: for 60,000 points per box)")
    add("--seed", type=int, help="of the first (default: 1000000)")
    add("--pk", type=Path, metavar="TABLE", help="linear P(k) from CAMB or CLASS (default: Planck 2015)")
    options.add_table_facts(parser)

    options.add_redshift_space(parser.add_argument_group("redshift space"))
    add_dust_arguments(parser.add_argument_group("tracers"), "above 1, it brings uniform dust", "1 / bias")

    surveys = parser.add_argument_group("mock surveys, with --zrange")
    add_selection(surveys, "points per (Mpc/h)^3, in boxes too", zrange_required=False)
    for flag in ("--smoothing", "--dust-spacing", "--cellsize"):
        surveys.add_argument(flag, type=float, metavar="L", help="as you will give it to survey")
    parser.set_defaults(randoms_factor=None)  # so that it can be refused without a survey


def _refuse(arguments: argparse.Namespace, names: Iterable[str], reason: str) -> None:
    for name in names:
        value = getattr(arguments, name)
        if value is not None and value is not False:
            raise InputError(f"--{name.replace('_', '-')} {reason}. Leave it out.")


def _refuse_what_does_not_apply(arguments: argparse.Namespace) -> None:
    is_survey = arguments.zrange is not None
    if not is_survey:
        _refuse(arguments, _ONLY_FOR_SURVEYS, "is for a survey, which needs --zrange")
    if arguments.simulations:
        names = _ONLY_FOR_MAKING if is_survey else (*_ONLY_FOR_MAKING, "density")
        _refuse(arguments, names, "is for simulations to make, but some were given")
    else:
        _refuse(arguments, _ONLY_FOR_READING, "is for your own simulations, but none were given")


def _linear_files(arguments: argparse.Namespace) -> list[Path]:
    """For one rank. The file that holds each simulation's linear field, checked before the first solve."""
    simulation_count = len(arguments.simulations)
    if simulation_count < FEWEST_SIMULATIONS:
        raise InputError(TOO_FEW)
    files = arguments.linear or arguments.simulations
    if len(files) != simulation_count:
        raise InputError(f"--linear names {len(files)} fields for {simulation_count} simulations. Give one each.")
    has_redshift = arguments.linear_redshift is not None
    for path in files:
        if not holds_mesh(path):
            raise InputError(f"{path} holds no linear field. Give --linear, with a 3-D .npy array for each simulation.")
        needs_redshift = path.suffix == ".npy"
        if needs_redshift != has_redshift:
            raise InputError(
                f"give --linear-redshift for .npy fields, which do not state it, and only for those: {path}."
            )
    if has_redshift:
        require_number("--linear-redshift", arguments.linear_redshift, above=-1)
    return files


def _read_simulations(
    arguments: argparse.Namespace, linear_files: list[Path], comm: Comm
) -> Iterator[tuple[Catalog, Field]]:
    """Collective. Each is read when it is asked for."""
    needs_velocities = bool(arguments.to_redshift_space or arguments.zrange)
    reading = argparse.Namespace(**vars(arguments))
    reading.to_redshift_space = None  # the job moves the points itself
    for path, linear_file in zip(arguments.simulations, linear_files, strict=True):
        reading.input = path
        points = options.read_input(reading, comm, velocities=needs_velocities, uses=options.COSMOLOGY)
        linear = read_field(linear_file, boxsize=points.boxsize, fft=arguments.fft, mpicomm=comm)
        if arguments.linear_redshift is not None:
            linear.growth = Epoch(points.redshift, points.omega_m).growth_to(arguments.linear_redshift)
        yield points, linear


def _simulations_to_make(arguments: argparse.Namespace, comm: Comm) -> SimulationChoices:
    """Collective. With the user's own simulations, --redshift, --omega-m and --box say how to read those instead."""
    if arguments.simulations:
        return SimulationChoices()
    facts = options.table_facts(arguments, **options.given(arguments, "omega_m"))
    return SimulationChoices(
        density=arguments.density if arguments.zrange is None else None,
        redshift=arguments.redshift,
        omega_m=arguments.omega_m,
        spectrum=on_root(comm, lambda: linear_spectrum(arguments.pk, None, True, facts)),
        lattice=arguments.lattice,
        boxsize=arguments.box,
        ngrid=arguments.ngrid,
        galaxies=arguments.galaxies,
    )


def _job(arguments: argparse.Namespace, comm: Comm) -> CalibrationJob:
    """Collective. The options as typed values."""
    for_boxes = BoxChoices(
        dust=arguments.dust,
        mass_fraction=arguments.mass_fraction,
        dust_points=arguments.dust_points,
        dust_smoothing=arguments.dust_smoothing,
        growth_rate=arguments.growth_rate,
        to_redshift_space=arguments.to_redshift_space,
    )
    to_make = _simulations_to_make(arguments, comm)
    survey = None
    if arguments.zrange is not None:
        survey = MockSettings(**options.given(arguments, *SURVEY_KEYS))
    others = options.given(arguments, "bias", "los", "boxes", "seed", "tol", "fft")
    return CalibrationJob(for_boxes, to_make, survey, names=tuple(map(str, arguments.simulations)), **others)


def _report_table(report: dict[str, np.ndarray]) -> str:
    lines = ["on the simulation that was left out:", "k, h/Mpc    r(k)  amplitude  noise / signal"]
    relative_noise = report["noise"] / report["linear"]
    shells = zip(report["k"], report["correlation"], report["amplitude"], relative_noise, strict=True)
    for k, correlation, amplitude, noise in shells:
        lines.append(f"{k:8.3f} {correlation:7.3f} {amplitude:10.3f} {noise:15.3g}")
    return "\n".join(lines)


def run(arguments: argparse.Namespace, comm: Comm) -> None:
    picture = arguments.output.with_name(arguments.output.name.removesuffix(".json") + ".png")
    inputs = [*arguments.simulations, *(arguments.linear or ()), arguments.pk, arguments.nz, arguments.mask]
    options.check_output(arguments, comm, inputs)
    on_root(comm, lambda: require_picture(picture, arguments.overwrite))
    _refuse_what_does_not_apply(arguments)
    require_disk_space({arguments.output: FILE_BYTES}, comm)

    simulations = None
    if arguments.simulations:
        linear_files = on_root(comm, lambda: _linear_files(arguments))
        simulations = _read_simulations(arguments, linear_files, comm)
    calibration = run_calibration(_job(arguments, comm), simulations, comm)

    calibration.save(arguments.output, overwrite=arguments.overwrite, mpicomm=comm)
    on_root(comm, lambda: plot_calibration(calibration.report, picture))
    log(comm, _report_table(calibration.report))
    log(comm, f"wrote {arguments.output} and {picture}: {calibration.name}")
