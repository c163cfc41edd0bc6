"""Chooses the subcommand, and turns failures into one message and an exit status on every rank.

A subcommand is a module of this package with `add_arguments(parser)` and `run(arguments, comm)`. What it puts
on `arguments.cleanup` is undone when it ends.
"""

import argparse
import contextlib
import os
import sys
import time
import traceback
from collections.abc import Sequence
from importlib import import_module
from typing import TYPE_CHECKING

from mak_mpi.cli import process
from mak_mpi.errors import MakError
from mak_mpi.parallel.limits import is_out_of_memory, out_of_memory
from mak_mpi.parallel.tasks import task_number
from mak_mpi.version import __version__

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

SUBCOMMANDS = {
    "reconstruct": "reconstruct a periodic snapshot or catalogue by optimal transport (MAK)",
    "survey": "reconstruct a galaxy survey, by MAK or by the standard method",
    "remesh": "make another mesh from a stored result, without solving again",
    "calibrate": "fit the calibrated estimator's weights to simulations",
    "info": "show how an input file is understood",
    "estimate": "estimate the memory and the time that a reconstruction needs",
    "simulate": "run a FastPM simulation of a periodic box",
    "halos": "find the friends-of-friends halos of a snapshot",
    "populate": "place galaxies in the halos of a periodic box",
    "mock": "cut a mock survey from a simulation",
    "standard": "reconstruct a periodic box by the standard BAO method",
    "power": "measure a periodic box's power spectrum or correlation function",
    "multipoles": "measure a survey's power spectrum or correlation function",
    "distances": "fit the BAO of a survey or a box, and give the distances over the sound horizon",
    "fit": "fit the BAO scale to power spectra",
    "covariance": "estimate the covariance of P(k) from independent realisations",
    "study": "compare the methods' BAO scales over pairs of simulations",
    "plot": "draw results and spectra",
    "demo": "simulate, reconstruct and draw a small box and a small survey",
    "doctor": "check the installation, the launcher and an output folder",
}

FAILED = 1  # the exit status of an unexpected failure
INTERRUPTED = 130  # what a shell reports for Ctrl-C
# In seconds, for a rank that has run out of memory.
WAIT_FOR_OTHERS = 2.0
TURNS_TO_SPEAK = 4.0
POLLING_INTERVAL = 0.01


def _chosen_command(argv: Sequence[str]) -> str | None:
    if argv and argv[0] in SUBCOMMANDS:
        return argv[0]
    return None


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("mak_mpi", description="Undo gravitational collapse by optimal transport.")
    parser.add_argument("--version", action="version", version=f"mak_mpi {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name in SUBCOMMANDS if chosen is None else [chosen]:
        summary = SUBCOMMANDS[name]
        # No abbreviations: a flag added later must not change what an existing script means.
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name == chosen:  # importing them all would slow every start
            module = import_module(f"mak_mpi.cli.{name}")
            module.add_arguments(command)
            command.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")
            command.set_defaults(run=module.run)
    return parser


def _parse(argv: Sequence[str], rank: int) -> argparse.Namespace:
    """Every rank parses, so that all exit together, but only the first prints the help or the complaint."""
    parser = _parser(_chosen_command(argv))
    if rank == 0:
        return parser.parse_args(argv)
    with open(os.devnull, "w") as silent, contextlib.redirect_stdout(silent), contextlib.redirect_stderr(silent):
        return parser.parse_args(argv)


def _import_command(command: str | None, owns_process: bool, comm: "Intracomm") -> None:
    """Collective. Load the modules that every rank needs for this command."""
    from mak_mpi.parallel.imports import import_together

    modules = ["mak_mpi.cli.console", "mak_mpi.parallel.memory"]
    if command is not None:
        modules.append(f"mak_mpi.cli.{command}")
    with process.lean_imports() if owns_process else contextlib.nullcontext():
        import_together(modules, comm)
        for name in modules:
            import_module(name)
        if comm.rank == 0 and "h5py" in sys.modules:
            # If it did not load in the middle of reading a file, the file would get the blame.
            import_module("h5py.h5f")


def _run(argv: Sequence[str], comm: "Intracomm") -> int:
    from mak_mpi.cli.console import show_log
    from mak_mpi.parallel.launcher import warn_of_wrong_launcher
    from mak_mpi.parallel.memory import reserve_blas_buffer
    from mak_mpi.parallel.report import logger

    try:
        arguments = _parse(argv, comm.rank)
        show_log(arguments.quiet)
        warn_of_wrong_launcher()
        reserve_blas_buffer()
        with contextlib.ExitStack() as cleanup:
            arguments.cleanup = cleanup
            arguments.run(arguments, comm)
    except MakError as error:
        if comm.rank == 0:
            logger.error(str(error))
        return error.exit_status
    return 0


def _import_failure(error: Exception) -> str:
    cause = " ".join(str(error).split())
    return f"mak_mpi: error: a library does not load ({cause}). Run python -m mak_mpi doctor for the remedy."


def _unexpected_failure(error: Exception, rank: int) -> str:
    if isinstance(error, ImportError):
        return _import_failure(error)
    trace = "".join(traceback.format_exception(error))
    return f"{trace}mak_mpi: error: rank {rank} failed with {type(error).__name__}: {error}"


def _abort(comm: "Intracomm", status: int) -> int:
    """The other ranks may be waiting in a collective, and only an abort releases them."""
    if comm.size > 1:
        comm.Abort(status)
    return status


def _all_ranks_arrive(comm: "Intracomm") -> bool:
    """Whether every rank makes this call soon. If one does not, the job has to be aborted."""
    barrier = comm.Ibarrier()
    # The lower ranks give up first, so that one of them speaks and ends the job before the others do.
    deadline = time.monotonic() + WAIT_FOR_OTHERS + TURNS_TO_SPEAK * comm.rank / comm.size
    while not barrier.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(POLLING_INTERVAL)
    return True


def _end_without_memory(error: Exception, comm: "Intracomm") -> int:
    """Say so once. An allocation can fail anywhere, on all the ranks or on some that the others then wait for."""
    traceback.clear_frames(error.__traceback__)  # their arrays leave no room for MPI, or for the message
    message = f"mak_mpi: error: {out_of_memory(error)}"
    is_on_all_ranks = _all_ranks_arrive(comm)
    if comm.rank == 0 or not is_on_all_ranks:
        print(message, file=sys.stderr, flush=True)
    return FAILED if is_on_all_ranks else _abort(comm, FAILED)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command on every rank, and give its exit status.

    `argv` defaults to the process's own arguments. The command then takes the process for its own, and tunes it.
    """
    process.use_one_thread()  # which is why the imports here are late
    owns_process = argv is None
    if argv is None:
        argv = sys.argv[1:]
    if _chosen_command(argv) == "doctor":  # it must work where MPI does not load
        arguments = _parse(argv, task_number(os.environ))
        return arguments.run(arguments)
    if owns_process:
        process.configure_mpi()
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:  # its wheels raise the second where they find no MPI
        print(_import_failure(error), file=sys.stderr)
        return FAILED
    comm = MPI.COMM_WORLD
    after_failure = MPI.Intracomm(comm.Dup())  # on which no message of the failed work can be under way
    try:
        _import_command(_chosen_command(argv), owns_process, comm)
        return _run(argv, comm)
    except KeyboardInterrupt:
        return _abort(comm, INTERRUPTED)
    except Exception as error:
        if is_out_of_memory(error):
            return _end_without_memory(error, after_failure)
        print(_unexpected_failure(error, comm.rank), file=sys.stderr, flush=True)
        return _abort(comm, FAILED)
    finally:
        after_failure.Free()
