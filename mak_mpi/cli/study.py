import argparse
from pathlib import Path

from mak_mpi.bao.study.run import run_study
from mak_mpi.bao.study.table import as_markdown
from mak_mpi.parallel.collective import Comm
from mak_mpi.parallel.report import log


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, help="a TOML file, or laptop, workstation, survey, paper or minutes")
    parser.add_argument("-o", "--output", type=Path, required=True, help="the folder to write to, or to resume")
    parser.add_argument("--pairs", type=int, nargs="+", metavar="N", help="measure only these (from 0); write no table")


def run(arguments: argparse.Namespace, comm: Comm) -> None:
    if table := run_study(arguments.config, arguments.output, pairs=arguments.pairs, mpicomm=comm):
        log(comm, f"\n{as_markdown(table)}\nwrote table.md, table.json and figure2.png in {arguments.output}")
