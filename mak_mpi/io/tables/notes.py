"""Telling the user something about a table."""

import inspect
import warnings

from mak_mpi.errors import InputWarning


def _stack_level_of_user() -> int:
    """For a warning from the calling function, the level of the first frame outside this package."""
    level = 0
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("mak_mpi."):
        frame = frame.f_back
        level += 1
    return level


def announce(note: str) -> None:
    """For one rank. It is a warning, so that Python's users and quiet commands see it too. "" says nothing."""
    if note:
        warnings.warn(note, InputWarning, stacklevel=_stack_level_of_user())
