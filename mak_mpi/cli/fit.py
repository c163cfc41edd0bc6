import argparse
import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from mak_mpi.bao.covariance import read_covariance
from mak_mpi.bao.fit import ERRORS, KMAX, KMIN, Template, fit_bao, measured_template, theory_template
from mak_mpi.cli import options
from mak_mpi.errors import InputError
from mak_mpi.io.outputs.atomic import FORMAT_VERSION, write_text
from mak_mpi.io.outputs.spectra import read_power_spectrum
from mak_mpi.io.text.linear import linear_spectrum
from mak_mpi.parallel.collective import Comm, on_root


def add_arguments(parser: argparse.ArgumentParser) -> None:
    tables: dict[str, Any] = {"type": Path, "nargs": "+", "metavar": "TABLE"}
    add = parser.add_argument
    add("--wiggle", required=True, help="tables from power; each is fitted", **tables)
    add("--no-wiggle", required=True, help="their partners, which are averaged", **tables)
    options.add_output(parser, "a JSON file for the fits", required=False)
    add("--kmin", type=float, help=f"h/Mpc (default: {KMIN})")
    add("--kmax", type=float, help=f"h/Mpc (default: {KMAX})")
    add("--anisotropic", action="store_true", help="fit alpha along and across the line of sight")
    errors = parser.add_mutually_exclusive_group()
    errors.add_argument("--errors", choices=ERRORS, help="default: paper")
    errors.add_argument("--covariance", type=Path, metavar="TABLE", help="take the errors from the covariance command")
    template = parser.add_argument_group("template (default: the built-in Planck 2015 spectrum)")
    add = template.add_argument
    add("--initial-wiggle", help="spectra of the initial fields, as in the paper", **tables)
    add("--initial-no-wiggle", **tables)
    add("--pk", type=Path, metavar="TABLE", help="a linear spectrum from CAMB or CLASS")
    add("--pk-no-wiggle", type=Path, metavar="TABLE", help="its smooth partner (default: derived)")
    options.add_table_facts(template)


def _template(arguments: argparse.Namespace) -> Template:
    initial = arguments.initial_wiggle, arguments.initial_no_wiggle
    if any(initial) and (not all(initial) or arguments.pk or arguments.pk_no_wiggle):
        raise InputError("give both --initial-wiggle and --initial-no-wiggle, without --pk.")
    if all(initial):
        return measured_template(*([read_power_spectrum(name) for name in names] for names in initial))
    tables, facts = (arguments.pk, arguments.pk_no_wiggle), options.table_facts(arguments)
    # The template is their ratio, from which the amplitude cancels.
    return theory_template(
        *(linear_spectrum(*tables, wiggles, facts, needs_amplitude=False) for wiggles in (True, False))
    )


def _fit(arguments: argparse.Namespace) -> None:
    spectra = [[read_power_spectrum(name) for name in names] for names in (arguments.wiggle, arguments.no_wiggle)]
    choices = options.given(arguments, "kmin", "kmax", "errors", "anisotropic")
    if arguments.covariance:
        choices["errors"] = read_covariance(arguments.covariance)
    fits = fit_bao(*spectra, template=_template(arguments), **choices)
    names = ["_parallel", "_perpendicular"] if arguments.anisotropic else [""]
    for table, fit in zip(arguments.wiggle, fits, strict=True):
        values = zip(names, fit.alpha, fit.alpha_error, fit.sigma, strict=True)
        parts = [f"alpha{name} = {a:.4f} +- {error:.4f}, Sigma{name} = {sigma:.2f}" for name, a, error, sigma in values]
        print(f"{table}: {', '.join(parts)}, chi2 = {fit.chi2:.4g} for {fit.dof} dof")
        for warning in fit.warnings:
            print(f"  warning: {warning}")
    if arguments.output:
        rows = [{"table": str(table), **asdict(fit)} for table, fit in zip(arguments.wiggle, fits, strict=True)]
        text = json.dumps({"format_version": FORMAT_VERSION, "fits": rows}, indent=1, default=np.ndarray.tolist)
        write_text(arguments.output, text, arguments.overwrite)


def run(arguments: argparse.Namespace, comm: Comm) -> None:
    options.check_output(arguments, comm, [*arguments.wiggle, *arguments.no_wiggle, arguments.covariance])
    on_root(comm, lambda: _fit(arguments))
