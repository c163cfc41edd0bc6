"""The distances command: from a survey or a table of its clustering to distances over the sound horizon."""

import argparse
from dataclasses import fields, replace
from pathlib import Path

from mak_mpi.bao.distances.analysis import Analysis, Fiducial, FitRequest
from mak_mpi.bao.distances.folder import ALL_NAMES, COBAYA_MEAN, RECORD, require_folder, write_folder
from mak_mpi.bao.distances.measurement import STATISTICS
from mak_mpi.bao.distances.record import summary_of
from mak_mpi.bao.distances.samples import analyse_catalogs, analyse_runs, analyse_table
from mak_mpi.bao.distances.settings import DAMPINGS
from mak_mpi.bao.distances.template import (
    Template,
    built_in_template,
    camb_template,
    eisenstein_hu_template,
    template_of,
)
from mak_mpi.cli import options, sky_options
from mak_mpi.cli.sample_options import NamedSample, add_sample, named_sample
from mak_mpi.cosmology.redshift_space import CONVENTIONS
from mak_mpi.errors import InputError
from mak_mpi.io.outputs.folder import create_folder
from mak_mpi.io.text.linear import linear_spectrum
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.parallel.report import log, warn

ONLY_FOR_TABLES = ("window", "box")
NOT_FOR_TABLES = (
    "randoms",
    "shifted_randoms",
    "before",
    "linear",
    "tracer",
    "cellsize",
    "zrange",
    "weights",
    "columns",
    "length_unit",
)
NOT_SETTINGS = ("command", "run", "cleanup", "quiet", "output", "overwrite")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_sample(parser, is_required=False)
    options.add_output(parser, "the folder to write")

    group = parser.add_argument_group("or a measurement that has been made already")
    add = group.add_argument
    add("--measured", type=Path, metavar="TABLE", help="a table with the columns s xi0 xi2, or k P0 P2")
    add("--window", type=Path, metavar="TABLE", help="for a survey's spectrum: s and the window's even multipoles")
    options.add_box(group, ", for the spectrum of a periodic box")

    add = parser.add_argument_group("the covariance (default: Gaussian)").add_argument
    add("--covariance", type=Path, metavar="MATRIX", help="over the monopole's rows, and then the quadrupole's")
    add("--mocks", type=int, metavar="N", help="the number of mocks that the matrix is from")
    add("--mock-measurements", type=Path, nargs="+", metavar="TABLE", help="or the mocks' own tables, in the same bins")

    add = parser.add_argument_group("the reconstruction (default: what its folder records, or none)").add_argument
    add("--method", choices=DAMPINGS, help="it sets the priors on the damping (default: standard, with --convention)")
    add("--convention", choices=CONVENTIONS, help="how the randoms were shifted")
    add("--smoothing", type=float, metavar="R", help="its smoothing radius in Mpc/h, which reciso needs")
    add("--real-space", action="store_true", help="the sample has no redshift-space distortion")

    group = parser.add_argument_group("the template (default: CAMB's for Planck 2015, which is built in)")
    add = group.add_argument
    add("--pk", type=Path, metavar="TABLE", help="a table of the linear power spectrum")
    options.add_table_facts(group)
    add("--sound-horizon", type=float, metavar="RD", help="that table's, in Mpc/h (default: from its wiggles)")
    add("--camb", type=float, nargs=3, metavar=("H", "OMBH2", "NS"), help="run CAMB for this h, Omega_b h^2 and n_s")
    add("--eisenstein-hu", action="store_true", help="the default spectrum of simulate, which its mocks need")

    group = parser.add_argument_group("the fit")
    add = group.add_argument
    add("--redshift", type=float, metavar="Z", help="the effective redshift (default: from the randoms)")
    add("--statistic", choices=STATISTICS, help="what to fit (default: correlation, or power with --linear)")
    add("--isotropic", action="store_true", help="fit the monopole alone, for alpha_iso and D_V")
    add("--fit-range", type=float, nargs=2, metavar=("MIN", "MAX"), help="default: 60 150 Mpc/h, or 0.02 0.3 h/Mpc")
    add("--damping", type=float, nargs=2, metavar=("PAR", "PERP"), help="the centres of its priors, in Mpc/h")
    add("--fix-damping", action="store_true", help="hold the damping at those centres")
    add("--cellsize", type=float, metavar="L", help="the side of the voxels, in Mpc/h (default: 3.3 to 8.3)")
    options.add_fft(group)
    sky_options.add_read_options(parser)


def _require_one_input(arguments: argparse.Namespace) -> None:
    if bool(arguments.data) == (arguments.measured is not None):
        raise InputError("there must be one input. Give a folder that survey wrote, or catalogues, or --measured.")
    for name in ONLY_FOR_TABLES if arguments.data else NOT_FOR_TABLES:
        if getattr(arguments, name):
            relation = "only" if arguments.data else "not"
            remedy = "For a box, fit the table that the command power writes" if name == "box" else "Leave it out"
            raise InputError(f"--{name.replace('_', '-')} is {relation} for a --measured table. {remedy}.")
    if arguments.measured and arguments.omega_m is None and arguments.distances is None:
        raise InputError("a table does not say in which cosmology it was measured. Give --omega-m, or --distances.")


def _template(arguments: argparse.Namespace, omega_m: float) -> Template:
    """For one rank."""
    if sum(map(bool, (arguments.pk, arguments.camb, arguments.eisenstein_hu))) > 1:
        raise InputError("--pk, --camb and --eisenstein-hu each give the template. Give one of them.")
    if arguments.pk:
        spectrum = linear_spectrum(arguments.pk, None, True, options.table_facts(arguments, omega_m=omega_m))
        return template_of(spectrum, arguments.sound_horizon)
    for name in options.given(arguments, "pk_redshift", "pk_units", "pk_hubble", "sound_horizon"):
        raise InputError(f"--{name.replace('_', '-')} describes a template's table. Give one with --pk.")
    if arguments.camb:
        return camb_template(omega_m, *arguments.camb)
    return eisenstein_hu_template() if arguments.eisenstein_hu else built_in_template()


def _fiducial(arguments: argparse.Namespace, sample: NamedSample | None, comm: Comm) -> Fiducial:
    omega_m = sample.runs[0].omega_m if sample and sample.runs else sky_options.omega_m_of(arguments)
    if sample is None:
        distances, account = sky_options.distances_of(arguments, comm)
        log(comm, f"distances {account}")
    else:
        distances = sample.given.galaxy_options.distances
    template = on_root(comm, lambda: _template(arguments, omega_m))
    log(comm, template.description)
    return Fiducial(template, distances, omega_m)


def _analysis(arguments: argparse.Namespace, sample: NamedSample | None, request: FitRequest, comm: Comm) -> Analysis:
    fiducial = _fiducial(arguments, sample, comm)
    if sample is None:
        table = (arguments.measured, arguments.window, arguments.box)
        return on_root(comm, lambda: analyse_table(*table, fiducial, request))
    if not sample.runs:
        return analyse_catalogs(sample.given, fiducial, request, comm)
    field = "linear" if arguments.linear else "before" if arguments.before else "shifted"
    return analyse_runs(sample.runs, sample.request, field, fiducial, request, comm)


def _reserve_folder(arguments: argparse.Namespace, inputs: list[Path], comm: Comm) -> None:
    output = arguments.output
    on_root(comm, lambda: create_folder(output, ALL_NAMES, inputs, {}))
    options.reserve_output(arguments, comm, [output / name for name in ALL_NAMES], output / RECORD)
    on_root(comm, lambda: require_folder(output, arguments.overwrite, inputs))


def _require_inputs(inputs: list[Path]) -> None:
    for path in inputs:
        if not path.exists():
            raise InputError(f"{path} does not exist. Check the path.")


def run(arguments: argparse.Namespace, comm: Comm) -> None:
    _require_one_input(arguments)
    request = FitRequest(**{each.name: getattr(arguments, each.name) for each in fields(FitRequest)})
    inputs = [path for path in options.paths_given(arguments) if path is not arguments.output]
    on_root(comm, lambda: _require_inputs(inputs))
    sample = named_sample(arguments, comm) if arguments.data else None
    _reserve_folder(arguments, inputs, comm)

    analysis = _analysis(arguments, sample, request, comm)
    given = {name: value for name, value in vars(arguments).items() if name not in NOT_SETTINGS}
    analysis = replace(analysis, sources=analysis.sources | {"arguments": given})
    names = on_root(comm, lambda: write_folder(analysis, arguments.output, arguments.overwrite, inputs))
    for line in summary_of(analysis):
        log(comm, line)
    for doubt in analysis.main.fit.doubts:
        warn(comm, doubt.message)
    log(comm, f"wrote {', '.join(names)} in {arguments.output}")
    if COBAYA_MEAN not in names:
        log(comm, "there are no files for Cobaya, since these distances are not sure enough")
