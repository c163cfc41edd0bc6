import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mak_mpi.box.settings import Epoch
from mak_mpi.calibration.api import TOO_FEW, calibrate
from mak_mpi.calibration.surveys import SURVEY_KEYS
from mak_mpi.checks import require_number
from mak_mpi.cli import options
from mak_mpi.cli.mock import add_selection
from mak_mpi.cli.reconstruct import add_dust_arguments
from mak_mpi.errors import InputError
from mak_mpi.io.outputs.reading import holds_mesh, read_field
from mak_mpi.io.simulations.read import Catalog
from mak_mpi.io.text.linear import linear_spectrum
from mak_mpi.mesh.field import Field
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.parallel.report import log
from mak_mpi.plots.canvas import require_picture
from mak_mpi.plots.curves import plot_calibration

_SHARED = ("bias", "seed", "to_redshift_space", "growth_rate", "los", "tol", "fft")
_DUST = ("dust", "mass_fraction", "dust_points", "dust_smoothing")
_READING_ONLY = [name for name in options.INPUT_OPTIONS if name not in ("redshift", "omega_m", "to_redshift_space")]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_output(parser, "the JSON file to write; its plot goes beside it")
    parser.add_argument("--tol", type=float, help="of the solves (default: 1e-3)")
    options.add_fft(parser)
    add = parser.add_argument_group("your own simulations, of which the last is left out of the fit").add_argument
    add("simulations", type=Path, nargs="*", metavar="SIMULATION", help="snapshots or catalogues")
    add("--linear", type=Path, nargs="+", metavar="MESH", help="their linear fields, unless simulate wrote them")
    add("--linear-redshift", type=float, metavar="Z", help="to which .npy fields are scaled")
    options.add_reading(parser)
    add = parser.add_argument_group(
        "or ones to make, for --density, --bias, --redshift, --omega-m and --box"
    ).add_argument
    add("--lattice", action="store_true", help="whole simulations, not random samples")
    add("--boxes", type=int, metavar="N", help="how many (default: 4)")
    add("--ngrid", type=int, nargs="+", metavar="N", help="particles along a side (default: for 60,000 points a box)")
    add("--seed", type=int, help="of the first (default: 1000000)")
    add("--pk", type=Path, metavar="TABLE", help="linear P(k) from CAMB or CLASS (default: Planck 2015)")
    options.add_table_facts(parser)
    options.add_redshift_space(parser.add_argument_group("redshift space"))
    add_dust_arguments(parser.add_argument_group("tracers"), "above 1, it brings uniform dust", "1 / bias")
    group = parser.add_argument_group("mock surveys, with --zrange")
    add_selection(group, "points per (Mpc/h)^3, in boxes too", required=False)
    for flag in ("--smoothing", "--dust-spacing", "--cellsize"):
        group.add_argument(flag, type=float, metavar="L", help="as you will give it to survey")
    parser.set_defaults(randoms_factor=None)


def _refuse(arguments: argparse.Namespace, names: Any, reason: str) -> None:
    for name in names:
        if getattr(arguments, name) is not None and getattr(arguments, name) is not False:
            raise InputError(f"--{name.replace('_', '-')} {reason}. Leave it out.")


def _linear_files(arguments: argparse.Namespace) -> list[Path]:
    files = arguments.linear or arguments.simulations
    if len(arguments.simulations) < 2:
        raise InputError(TOO_FEW)
    if len(files) != len(arguments.simulations):
        raise InputError(
            f"--linear names {len(files)} fields for {len(arguments.simulations)} simulations. Give one each."
        )
    for path in files:
        if not holds_mesh(path):
            raise InputError(f"{path} holds no linear field. Give --linear, with a 3-D .npy array for each simulation.")
        if (path.suffix == ".npy") != (arguments.linear_redshift is not None):
            raise InputError(
                f"give --linear-redshift for .npy fields, which do not state it, and only for those: {path}."
            )
    require_number("--linear-redshift", arguments.linear_redshift or 0, above=-1)
    return files


def _own(arguments: argparse.Namespace, files: list[Path], comm: Comm) -> Iterator[tuple[Catalog, Field]]:
    moving = bool(arguments.to_redshift_space or arguments.zrange)
    for path, linear_file in zip(arguments.simulations, files, strict=True):
        reading = argparse.Namespace(**vars(arguments) | {"input": path, "to_redshift_space": None})
        points = options.read_input(reading, comm, velocities=moving, uses=options.COSMOLOGY)
        linear = read_field(linear_file, boxsize=points.boxsize, fft=arguments.fft, mpicomm=comm)
        if arguments.linear_redshift is not None:
            linear.growth = Epoch(points.redshift, points.omega_m).growth_to(arguments.linear_redshift)
        yield points, linear


def _sources(arguments: argparse.Namespace, comm: Comm) -> dict[str, Any]:
    """The arguments of `calibrate` that say what to fit to."""
    density = options.given(arguments, *["density"] * (arguments.zrange is None))
    if arguments.simulations:
        _refuse(
            arguments, ("lattice", "boxes", "ngrid", "pk", *density), "is for simulations to make, but some were given"
        )
        return {"simulations": _own(arguments, on_root(comm, lambda: _linear_files(arguments)), comm)}
    _refuse(
        arguments, (*_READING_ONLY, "linear", "linear_redshift"), "is for your own simulations, but none were given"
    )
    facts = options.table_facts(arguments, **options.given(arguments, "omega_m"))
    spectrum = on_root(comm, lambda: linear_spectrum(arguments.pk, None, True, facts))
    made = options.given(arguments, "redshift", "omega_m", "lattice", "boxes", "ngrid")
    return made | density | {"boxsize": arguments.box, "spectrum": spectrum}


def _table(report: dict[str, np.ndarray]) -> str:
    rows = zip(report["k"], report["correlation"], report["amplitude"], report["noise"] / report["linear"], strict=True)
    lines = [f"{k:8.3f} {r:7.3f} {amplitude:10.3f} {noise:15.3g}" for k, r, amplitude, noise in rows]
    return "\n".join(["on the simulation that was left out:", "k, h/Mpc    r(k)  amplitude  noise / signal", *lines])


def run(arguments: argparse.Namespace, comm: Comm) -> None:
    picture = arguments.output.with_name(arguments.output.name.removesuffix(".json") + ".png")
    inputs = [*arguments.simulations, *(arguments.linear or ()), arguments.pk, arguments.nz, arguments.mask]
    options.check_output(arguments, comm, inputs)
    on_root(comm, lambda: require_picture(picture, arguments.overwrite))
    if arguments.zrange is None:
        _refuse(arguments, (key for key in SURVEY_KEYS if key != "density"), "is for a survey, which needs --zrange")
    survey = arguments.zrange and options.given(arguments, *SURVEY_KEYS)
    choices = options.given(arguments, *_SHARED, *_DUST) | _sources(arguments, comm)
    calibration = calibrate(survey=survey, mpicomm=comm, **choices)
    calibration.save(arguments.output, overwrite=arguments.overwrite, mpicomm=comm)
    on_root(comm, lambda: plot_calibration(calibration.report, picture))
    log(comm, _table(calibration.report))
    log(comm, f"wrote {arguments.output} and {picture}: {calibration.name}")
