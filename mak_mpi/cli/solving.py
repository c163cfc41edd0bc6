"""The options of the commands that run the solver: its tolerance, PETSc, and stopping and resuming."""

import argparse
import math
import re
import shlex
import signal
import time
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path

from mak_mpi.checks import require_number
from mak_mpi.errors import InputError
from mak_mpi.parallel.collective import Comm, on_root


def add_arguments(parser: argparse.ArgumentParser, checkpoint: str) -> None:
    add = parser.add_argument_group("solver").add_argument
    add("--tol", type=float, help="the largest |volume / target - 1| to accept (default: 1e-3)")
    add("--petsc-options", default="", metavar="TEXT", help="such as --petsc-options='-mak_pc_type gamg'")
    add("--resume", action="store_true", help=f"continue from {checkpoint}, if there is one")
    add("--max-time", type=float, metavar="SECONDS", help="checkpoint and exit with status 75 before this has passed")


def parse_petsc_options(text: str) -> dict[str, str | None]:
    parsed: dict[str, str | None] = {}
    try:
        words = shlex.split(text)
    except ValueError as error:
        raise InputError(f"cannot parse --petsc-options: {error}.") from None
    for previous, word in zip(["", *words], words, strict=False):
        if word.startswith("-mak_"):
            parsed[word] = None
        elif previous.startswith("-mak_") and not re.match(r"-[a-zA-Z]", word):
            parsed[previous] = word
        else:
            raise InputError(f"--petsc-options has {word}. Start each option with -mak_, as in -mak_ksp_monitor.")
    return parsed


def stop_condition(max_time: float | None) -> Callable[[], bool]:
    """True after SIGTERM or SIGUSR1, or when one more step like the longest so far would overrun."""
    if max_time is not None:
        require_number("--max-time", max_time, least=0)
    times, signals = [time.monotonic()], []
    for number in (signal.SIGTERM, signal.SIGUSR1):
        signal.signal(number, lambda number, _: signals.append(number))

    def stop() -> bool:
        times.append(time.monotonic())
        longest = max(after - before for before, after in pairwise(times))
        return bool(signals) or times[-1] + longest - times[0] > (math.inf if max_time is None else max_time)

    return stop


def require_checkpoint_wanted(arguments: argparse.Namespace, checkpoint: Path, comm: Comm) -> None:
    if on_root(comm, checkpoint.exists) and not (arguments.resume or arguments.overwrite):
        raise InputError(
            f"{checkpoint} is from an unfinished run. Continue it with --resume, or drop it with --overwrite."
        )
