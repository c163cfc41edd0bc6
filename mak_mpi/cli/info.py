import argparse

import numpy as np

from mak_mpi.cli import options
from mak_mpi.io.simulations.extent import coverage_problem
from mak_mpi.parallel.collective import Comm, column_ranges
from mak_mpi.parallel.report import warn
from mak_mpi.points.decomposition import Decomposition
from mak_mpi.survey.catalogs.describe import describe_survey, is_survey


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_input(parser)


def _show(facts: dict[str, str], comm: Comm) -> None:
    if comm.rank == 0:
        print("\n".join(f"{name + ':':<19}{text}" for name, text in facts.items()), flush=True)


def run(arguments: argparse.Namespace, comm: Comm) -> None:
    if arguments.box is None and arguments.columns is None and is_survey(arguments.input, arguments.dataset, comm):
        choices = options.given(arguments, "omega_m", "hubble", "length_unit", "dataset")
        return _show(describe_survey(arguments.input, comm, **choices), comm)
    catalog = options.read_input(arguments, comm, check_box=False)
    facts, (low, high) = dict(catalog.description), column_ranges(catalog.positions, comm)
    known = not np.isnan(catalog.boxsize).any()
    is_fraction = not known and facts["length unit"].startswith("box")
    for name, least, greatest in zip("xyz", low, high, strict=True):
        facts[f"{name} range"] = f"{least:.7g} to {greatest:.7g} {'of the box' if is_fraction else 'Mpc/h'}"
    facts["masses"] = "equal"
    if catalog.masses is not None:
        (least,), (greatest,) = column_ranges(catalog.masses, comm)
        facts["masses"] = f"{least:.6g} to {greatest:.6g}, in all {comm.allreduce(catalog.masses.sum()):.6g}"
    box = catalog.boxsize if known else np.full(3, 2 * (high - low).max() or 1.0)
    sites = Decomposition(catalog.positions, None, box, comm, merge_distance=0.0).site_count
    facts["coincident points"] = f"{int(facts['rows']) - sites} repeat another's position"
    problem: str | None = "give --box to use this file."
    if known:
        guessed_columns = "position from" in catalog.assumptions
        problem = coverage_problem(arguments.input, catalog.positions, box, guessed_columns, comm)
    facts["assumed"] = "; ".join(text.partition(":")[0] for text in catalog.assumptions.values()) or "nothing"
    _show(facts, comm)
    if problem:
        warn(comm, problem)
