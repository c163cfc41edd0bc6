"""Exchanging an earlier run's outputs for a new run's, so that a kill at any step leaves a folder that tells the truth.

The *marker* is the output whose presence says that the run is finished. It is the first to go, and the last to come.
In between, the folder holds part of one run or part of the other, and never files of both.
"""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from mak_mpi.errors import MakError
from mak_mpi.io.faults import cannot_write
from mak_mpi.io.outputs.atomic import flush, partial_name, publish
from mak_mpi.io.outputs.clearing import remove_quietly
from mak_mpi.io.outputs.reservation import require_still_reserved


@contextmanager
def _naming_faults(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise cannot_write(path, error) from error


def flush_outputs(partials: Mapping[Path, Path]) -> None:
    """This is the slow step, and the one that finds a full disk. So it comes before anything is given up."""
    for path, partial in partials.items():
        with _naming_faults(path):
            members = list(partial.iterdir()) if partial.is_dir() else []
            for each in (*members, partial):
                flush(each)


def discard(path: Path) -> None:
    """Remove an output in one step, even if it is a folder."""
    hidden = partial_name(path)
    with _naming_faults(path):
        path.rename(hidden)
    remove_quietly(hidden)


def _publish(partial: Path, path: Path, overwrite: bool) -> None:
    with _naming_faults(path):
        if partial.is_dir():
            require_still_reserved(path)
            partial.rename(path)
        else:
            publish(partial, path, overwrite)


def _hide(hidden: Mapping[Path, Path], marker: Path) -> None:
    for path, hidden_path in hidden.items():
        require_still_reserved(marker)
        if os.path.lexists(path):  # where case is ignored, two names may be one file
            with _naming_faults(path):
                path.rename(hidden_path)
        if path == marker:
            flush(marker.parent)


def _put_back(hidden: Mapping[Path, Path], marker: Path) -> None:
    """The marker comes last, and only if all the others did."""
    with suppress(OSError, MakError):
        require_still_reserved(marker)
        for path in reversed(list(hidden)):
            if os.path.lexists(hidden[path]):
                hidden[path].rename(path)


def exchange(outgoing: Sequence[Path], partials: Mapping[Path, Path], overwrite: bool) -> None:
    """For one rank. Take `outgoing` away, and give each partial its output's path. The last of those is the marker.

    The earlier result is lost only when the first new output has its name. A failure before that puts it back.
    """
    first, *middle, marker = partials
    # A file gives way to the first output in the very step that publishes it. No rename replaces a folder.
    to_hide = [path for path in outgoing if path != first or partials[first].is_dir()]
    to_hide.sort(key=lambda path: path != marker)
    hidden = {path: partial_name(path) for path in to_hide}
    try:
        _hide(hidden, marker)
        _publish(partials[first], first, overwrite)
        for path in middle:
            _publish(partials[path], path, overwrite)
        flush(marker.parent)
        _publish(partials[marker], marker, overwrite)
        flush(marker.parent)
    finally:
        if os.path.lexists(partials[first]):
            _put_back(hidden, marker)
        for path in hidden.values():
            remove_quietly(path)
