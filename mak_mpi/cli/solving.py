"""The options of the commands that run the solver: its tolerance, PETSc, and stopping and resuming."""

import argparse
import re
import shlex
import signal
import time
from collections.abc import Callable
from pathlib import Path
from types import FrameType

from mak_mpi.checks import require_number
from mak_mpi.errors import InputError
from mak_mpi.parallel.collective import Comm, on_root

PETSC_PREFIX = "-mak_"


def add_arguments(parser: argparse.ArgumentParser, checkpoint: str, default_tol: str = "1e-3") -> None:
    add = parser.add_argument_group("solver").add_argument
    add("--tol", type=float, help=f"the largest |volume / target - 1| to accept (default: {default_tol})")
    add("--petsc-options", default="", metavar="TEXT", help="such as --petsc-options='-mak_pc_type gamg'")
    add("--resume", action="store_true", help=f"continue from {checkpoint}, if there is one")
    add("--max-time", type=float, metavar="SECONDS", help="checkpoint and exit with status 75 before this has passed")


def parse_petsc_options(text: str) -> dict[str, str | None]:
    """Each option's value, or None for one that has no value."""
    try:
        words = shlex.split(text)
    except ValueError as error:
        raise InputError(f"cannot parse --petsc-options: {error}.") from None
    parsed: dict[str, str | None] = {}
    awaiting_value = None
    for word in words:
        looks_like_option = re.match(r"-[a-zA-Z]", word)  # unlike a negative number
        if word.startswith(PETSC_PREFIX):
            parsed[word] = None
            awaiting_value = word
        elif awaiting_value is not None and not looks_like_option:
            parsed[awaiting_value] = word
            awaiting_value = None
        else:
            raise InputError(f"--petsc-options has {word}. Start each option with -mak_, as in -mak_ksp_monitor.")
    return parsed


def stop_condition(max_time: float | None) -> Callable[[], bool]:
    """A function to ask after each step whether to stop. The time counts from now.

    It is true after SIGTERM or SIGUSR1, or when one more step like the longest so far would overrun `max_time`.
    """
    if max_time is not None:
        require_number("--max-time", max_time, least=0)
    start = time.monotonic()
    last_asked = start
    longest_step = 0.0
    is_signalled = False

    def note_signal(number: int, frame: FrameType | None) -> None:
        nonlocal is_signalled
        is_signalled = True

    def stop() -> bool:
        nonlocal last_asked, longest_step
        now = time.monotonic()
        longest_step = max(longest_step, now - last_asked)
        last_asked = now
        would_overrun = max_time is not None and now + longest_step - start > max_time
        return is_signalled or would_overrun

    signal.signal(signal.SIGTERM, note_signal)
    signal.signal(signal.SIGUSR1, note_signal)
    return stop


def require_checkpoint_wanted(arguments: argparse.Namespace, checkpoint: Path, comm: Comm) -> None:
    """Collective. Refuse to start beside a checkpoint, unless the user has said what to do with it."""
    if on_root(comm, checkpoint.exists) and not (arguments.resume or arguments.overwrite):
        raise InputError(
            f"{checkpoint} is from an unfinished run. Continue it with --resume, or drop it with --overwrite."
        )
