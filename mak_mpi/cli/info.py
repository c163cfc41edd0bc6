"""The info command: how a file is understood, as a box, as a survey or as a mask."""

import argparse

import numpy as np

from mak_mpi.cli import options, sky_options
from mak_mpi.errors import InputError
from mak_mpi.io.simulations.coverage_advice import coverage_problem
from mak_mpi.io.simulations.read import Catalog
from mak_mpi.parallel.collective import Comm, column_ranges
from mak_mpi.parallel.report import warn
from mak_mpi.points.decomposition import Decomposition
from mak_mpi.survey.catalogs.describe import describe_mask, describe_survey, kind_of_file

HEADING_WIDTH = 19


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_input(parser, "a snapshot, a catalogue, or a survey's mask")
    sky_options.add_survey_only(parser.add_argument_group("reading a survey"))


def _show(facts: dict[str, str], comm: Comm) -> None:
    if comm.rank == 0:
        lines = [f"{heading}:".ljust(HEADING_WIDTH) + text for heading, text in facts.items()]
        print("\n".join(lines), flush=True)


def _masses_text(catalog: Catalog, comm: Comm) -> str:
    if catalog.masses is None:
        return "equal"
    (least,), (greatest,) = column_ranges(catalog.masses, comm)
    total = comm.allreduce(catalog.masses.sum())
    return f"{least:.6g} to {greatest:.6g}, in all {total:.6g}"


def _assumptions_text(catalog: Catalog) -> str:
    """Without the remedies, which follow a colon."""
    assumed = []
    for text in catalog.assumptions.values():
        assumption, _, _ = text.partition(":")
        assumed.append(assumption)
    return "; ".join(assumed) or "nothing"


def _box_facts(catalog: Catalog, box_is_known: bool, comm: Comm) -> dict[str, str]:
    facts = dict(catalog.description)
    low, high = column_ranges(catalog.positions, comm)
    are_fractions = not box_is_known and facts["length unit"].startswith("box")
    unit = "of the box" if are_fractions else "Mpc/h"
    for axis, least, greatest in zip("xyz", low, high, strict=True):
        facts[f"{axis} range"] = f"{least:.7g} to {greatest:.7g} {unit}"
    facts["masses"] = _masses_text(catalog, comm)

    box = catalog.boxsize
    if not box_is_known:
        box = np.full(3, 2 * (high - low).max() or 1.0)  # so large that no points meet across its faces
    distinct = Decomposition(catalog.positions, None, box, comm, merge_distance=0.0).site_count
    facts["coincident points"] = f"{int(facts['rows']) - distinct} repeat another's position"
    facts["assumed"] = _assumptions_text(catalog)
    return facts


def _show_box(arguments: argparse.Namespace, comm: Comm) -> None:
    catalog = options.read_input(arguments, comm, check_box=False)
    box_is_known = not np.isnan(catalog.boxsize).any()
    _show(_box_facts(catalog, box_is_known, comm), comm)
    if not box_is_known:
        warn(comm, "give --box to use this file.")
        return
    guessed_columns = "position from" in catalog.assumptions
    problem = coverage_problem(arguments.input, catalog.positions, catalog.boxsize, guessed_columns, comm)
    if problem:
        warn(comm, problem)


def _kind(arguments: argparse.Namespace, comm: Comm) -> str:
    survey_options = list(options.given(arguments, *sky_options.SURVEY_ONLY))
    if survey_options and arguments.box is not None:
        flag = survey_options[0].replace("_", "-")
        raise InputError(f"--box is for a periodic box, and --{flag} is for a survey. Give one of them.")
    if survey_options:
        return "survey"
    if arguments.box is not None:
        return "box"
    return kind_of_file(arguments.input, arguments.dataset, arguments.columns, comm)


def _show_survey(arguments: argparse.Namespace, comm: Comm) -> None:
    if arguments.length_unit == "box":
        arguments.length_unit = None
    distances, account = sky_options.distances_of(arguments, comm)
    read_options = sky_options.one_file_options(arguments, distances)
    _show(describe_survey(arguments.input, read_options, account, comm), comm)


def run(arguments: argparse.Namespace, comm: Comm) -> None:
    kind = _kind(arguments, comm)
    if kind == "survey":
        _show_survey(arguments, comm)
    elif kind == "mask":
        _show(describe_mask(arguments.input, comm), comm)
    else:
        _show_box(arguments, comm)
