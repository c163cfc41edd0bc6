"""Telling the user something about a table."""

import warnings

from mak_mpi.errors import InputWarning
from mak_mpi.parallel.report import own_frames


def announce(note: str) -> None:
    """For one rank. It is a warning, so that Python's users and quiet commands see it too. "" says nothing."""
    if note:
        warnings.warn(note, InputWarning, stacklevel=own_frames())
