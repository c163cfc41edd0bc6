"""The fit command: the BAO scale, from the spectra of boxes with and without baryon wiggles."""

import argparse
from pathlib import Path
from typing import Any

from mak_mpi.bao.covariance import read_covariance
from mak_mpi.bao.fit import (
    ERRORS,
    KMAX,
    KMIN,
    BaoFit,
    Template,
    fit_spectra,
    template_of_spectra,
    theory_template,
    write_fits,
)
from mak_mpi.cli import options
from mak_mpi.errors import InputError
from mak_mpi.io.outputs.spectra import read_power_spectrum
from mak_mpi.io.text.linear import linear_spectrum
from mak_mpi.mesh.spectrum_checks import NamedSpectrum
from mak_mpi.parallel.collective import Comm, on_root


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.description = (
        "Fit the BAO scale to power spectra. Each spectrum with baryon wiggles is divided by the mean of those "
        "without, and a template of the wiggles is stretched and damped to match. The fit gives alpha, which is the "
        "scale over the template's, and the damping length Sigma in Mpc/h."
    )
    tables: dict[str, Any] = {"type": Path, "nargs": "+", "metavar": "TABLE"}
    add = parser.add_argument
    add("--wiggle", required=True, help="the spectra to fit, as tables from the power command", **tables)
    add("--no-wiggle", required=True, help="the spectra of their partners without wiggles", **tables)
    options.add_output(parser, "also write the fits to this JSON file", required=False)
    add("--kmin", type=float, help=f"the lowest k to fit, in h/Mpc (default: {KMIN})")
    add("--kmax", type=float, help=f"the highest k to fit, in h/Mpc (default: {KMAX})")
    add("--anisotropic", action="store_true", help="fit one alpha along the line of sight, and another across it")

    add = parser.add_mutually_exclusive_group().add_argument
    add(
        "--errors",
        choices=ERRORS,
        help="paper weights the bins by the scatter between three or more --wiggle tables, and gaussian by the "
        "variance of a Gaussian field (default: paper)",
    )
    add("--covariance", type=Path, metavar="TABLE", help="take the errors from a table of the covariance command")

    template = parser.add_argument_group("the template (default: from the built-in Planck 2015 spectrum)")
    add = template.add_argument
    add("--initial-wiggle", help="measure it from these spectra of the initial fields with wiggles", **tables)
    add("--initial-no-wiggle", help="the spectra of the initial fields without wiggles", **tables)
    add("--pk", type=Path, metavar="TABLE", help="or take it from this linear spectrum of CAMB or CLASS")
    add("--pk-no-wiggle", type=Path, metavar="TABLE", help="that spectrum without wiggles (default: derived from it)")
    options.add_table_facts(template)


def _read_spectra(tables: list[Path]) -> list[NamedSpectrum]:
    return [NamedSpectrum(str(table), read_power_spectrum(table)) for table in tables]


def _template(arguments: argparse.Namespace) -> Template:
    if arguments.initial_wiggle or arguments.initial_no_wiggle:
        has_both = arguments.initial_wiggle and arguments.initial_no_wiggle
        if not has_both or arguments.pk or arguments.pk_no_wiggle:
            raise InputError("give both --initial-wiggle and --initial-no-wiggle, without --pk.")
        return template_of_spectra(_read_spectra(arguments.initial_wiggle), _read_spectra(arguments.initial_no_wiggle))

    # The template is a ratio of the two spectra, from which their amplitude cancels.
    facts = options.table_facts(arguments)
    spectrum = linear_spectrum(arguments.pk, arguments.pk_no_wiggle, True, facts, needs_amplitude=False)
    smooth = linear_spectrum(arguments.pk, arguments.pk_no_wiggle, False, facts, needs_amplitude=False)
    return theory_template(spectrum, smooth)


def _print_fit(table: Path, fit: BaoFit, anisotropic: bool) -> None:
    suffixes = ["_parallel", "_perpendicular"] if anisotropic else [""]
    parts = []
    for suffix, alpha, error, sigma in zip(suffixes, fit.alpha, fit.alpha_error, fit.sigma, strict=True):
        parts.append(f"alpha{suffix} = {alpha:.4f} +- {error:.4f}")
        parts.append(f"Sigma{suffix} = {sigma:.2f}")
    print(f"{table}: {', '.join(parts)}, chi2 = {fit.chi2:.4g} for {fit.dof} dof")
    for warning in fit.warnings:
        print(f"  warning: {warning}")


def _fit(arguments: argparse.Namespace) -> None:
    wiggle = _read_spectra(arguments.wiggle)
    no_wiggle = _read_spectra(arguments.no_wiggle)
    choices = options.given(arguments, "kmin", "kmax", "errors", "anisotropic")
    if arguments.covariance:
        choices["errors"] = read_covariance(arguments.covariance)
    fits = fit_spectra(wiggle, no_wiggle, _template(arguments), **choices)
    for table, fit in zip(arguments.wiggle, fits, strict=True):
        _print_fit(table, fit, arguments.anisotropic)
    if arguments.output:
        write_fits(arguments.output, arguments.wiggle, fits, arguments.overwrite)


def run(arguments: argparse.Namespace, comm: Comm) -> None:
    inputs = [*arguments.wiggle, *arguments.no_wiggle, arguments.covariance, arguments.pk, arguments.pk_no_wiggle]
    inputs += arguments.initial_wiggle or []
    inputs += arguments.initial_no_wiggle or []
    options.check_output(arguments, comm, inputs)
    on_root(comm, lambda: _fit(arguments))
