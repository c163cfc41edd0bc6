"""The study command: the whole BAO analysis, from one configuration file."""

import argparse
from pathlib import Path

from mak_mpi.bao.study.folder import FIGURE, TABLE_JSON, TABLE_MARKDOWN
from mak_mpi.bao.study.markdown import as_markdown
from mak_mpi.bao.study.run import run_study
from mak_mpi.parallel.collective import Comm
from mak_mpi.parallel.report import log


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.description = (
        "Compare how well each method recovers the BAO scale. The study takes pairs of boxes with and without baryon "
        "wiggles, reconstructs each box, fits the scale, and writes a table and a figure. The same command resumes it."
    )
    add = parser.add_argument
    add(
        "config",
        type=Path,
        help="a TOML file, or the name of a shipped one: minutes (a quick test), laptop (a first study), workstation, "
        "survey (mock surveys) or paper (for a cluster)",
    )
    add("-o", "--output", type=Path, required=True, help="the folder to write to, or to resume")
    add(
        "--pairs",
        type=int,
        nargs="+",
        metavar="N",
        help="measure only these pairs, numbered from 0, and write no table, so that several jobs can share the study",
    )


def run(arguments: argparse.Namespace, comm: Comm) -> None:
    table = run_study(arguments.config, arguments.output, pairs=arguments.pairs, mpicomm=comm)
    if table is not None:
        log(comm, f"\n{as_markdown(table)}\nwrote {TABLE_MARKDOWN}, {TABLE_JSON} and {FIGURE} in {arguments.output}")
