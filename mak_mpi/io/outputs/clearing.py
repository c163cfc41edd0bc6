"""Clearing away the partials that killed jobs left, which may be what fills the disk.

A job that is still writing a partial which is removed then fails, and says so.
"""

import os
import re
import shutil
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from mak_mpi.io.outputs.atomic import TOKEN_BYTES
from mak_mpi.io.outputs.reservation import hidden_beside, other_reservations

_ENDING = rf"[0-9a-f]{{{2 * TOKEN_BYTES}}}\.partial"
_ANY_PARTIAL = re.compile(rf"\..+\.{_ENDING}", re.DOTALL)


def is_or_holds(path: Path, others: Iterable[Path]) -> bool:
    """Whether removing `path` would take one of the others with it, by whatever links they are named.

    The names must match too: a job that was killed as it published leaves a partial that is a hard link to its output.
    """
    for other in others:
        real = Path(os.path.realpath(other))
        for place in (real, *real.parents):
            with suppress(OSError):
                if place.name.lower() == path.name.lower() and path.samefile(place):
                    return True
    return False


def remove_quietly(path: Path) -> None:
    """A file, or a folder with all that is in it. A link is never followed."""
    with suppress(OSError):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink()


def _partials_of(path: Path) -> str:
    """A pattern for its partials, for theirs in turn, and for the one without a token that version 0.1.0 wrote."""
    prefix = re.escape(hidden_beside(path, "").name)
    return rf"{prefix}(?:{_ENDING}|partial)|\.{prefix}{_ENDING}\.{_ENDING}"


def _hidden_names(folder: Path) -> list[str]:
    try:
        return [name for name in os.listdir(folder) if name.startswith(".")]
    except OSError:
        return []


def _partials_among(names: Sequence[str], outputs: Sequence[Path]) -> set[str]:
    pattern = re.compile("|".join(map(_partials_of, outputs)))
    return set(filter(pattern.fullmatch, names))


def _remove_all(folder: Path, names: Iterable[str], spared: Sequence[Path]) -> None:
    for name in sorted(names):
        if not is_or_holds(folder / name, spared):
            remove_quietly(folder / name)


def clear_partials(output: Path) -> None:
    """For one rank. Those of one output, which is about to be written without a reservation."""
    folder = output.parent
    _remove_all(folder, _partials_among(_hidden_names(folder), [output]), spared=())


def clear_beside(outputs: Sequence[Path], spared: Sequence[Path], owns_folder: bool) -> None:
    """For one rank, which has locked the reservation of the first of its `outputs`.

    Their partials go, and those of any job in that folder that is dead for certain. In a folder that is itself the
    job's output, so do all that no other job has reserved.
    """
    folder = outputs[0].parent
    names = _hidden_names(folder)  # before the reservations are read, since a job signs its own before it writes
    reservations = other_reservations(outputs[0], names)
    doomed = set(filter(_ANY_PARTIAL.fullmatch, names)) if owns_folder else set()
    in_use: set[str] = set()
    for reservation in reservations:
        partials = _partials_among(names, reservation.outputs())
        if reservation.is_abandoned():
            doomed |= partials
        else:
            in_use |= partials
    _remove_all(folder, (doomed - in_use) | _partials_among(names, outputs), [*spared, *outputs])
    for reservation in reservations:
        reservation.remove_if_abandoned()
