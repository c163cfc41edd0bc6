import argparse

import numpy as np

from mak_mpi.cli import options
from mak_mpi.io.catalogs.extent import coverage_problem
from mak_mpi.parallel.collective import Comm
from mak_mpi.parallel.coverage import ranges
from mak_mpi.parallel.decomposition import Decomposition
from mak_mpi.parallel.report import warn
from mak_mpi.survey.describe import describe_survey, is_survey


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
    facts, (low, high) = dict(catalog.description), ranges(catalog.positions, comm)
    for name, least, greatest in zip("xyz", low, high, strict=True):
        facts[f"{name} range"] = f"{least:.7g} to {greatest:.7g} Mpc/h"
    facts["masses"] = "equal"
    if catalog.masses is not None:
        (least,), (greatest,) = ranges(catalog.masses, comm)
        facts["masses"] = f"{least:.6g} to {greatest:.6g}, in all {comm.allreduce(catalog.masses.sum()):.6g}"
    known = not np.isnan(catalog.boxsize).any()
    box = catalog.boxsize if known else np.full(3, 2 * (high - low).max() or 1)
    sites = Decomposition(catalog.positions, None, box, comm, merge_distance=0.0).site_count
    facts["coincident points"] = f"{int(facts['rows']) - sites} repeat another's position"
    problem = (
        coverage_problem(arguments.input, catalog.positions, box, comm) if known else "give --box to use this file."
    )
    _show(facts, comm)
    if problem:
        warn(comm, problem)
