"""Finding a run's inputs again, from any working directory and after a move. All is for one rank to call."""

from collections.abc import Iterator, Sequence
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

from mak_mpi.errors import InputError
from mak_mpi.survey.job.identities import content_checksums
from mak_mpi.survey.job.record import stamp_of
from mak_mpi.survey.measure.runs import RunInput, SurveyRun, origin_of


class Likeness(IntEnum):
    CHANGED = 0
    SAME_SIZE = 1  # with another time, as a copy has, where the record has no checksum to settle it
    SAME = 2


class FoundInput(NamedTuple):
    path: Path
    likeness: Likeness


def _likeness(source: RunInput, path: Path) -> Likeness:
    try:
        stamp = stamp_of(path)
    except InputError:  # it is a folder, and no table
        return Likeness.CHANGED
    if stamp == source.stamp:
        return Likeness.SAME
    if stamp[0] != source.stamp[0]:
        return Likeness.CHANGED
    if source.checksum is None:
        return Likeness.SAME_SIZE
    return Likeness.SAME if content_checksums([path], MPI.COMM_SELF) == [source.checksum] else Likeness.CHANGED


def is_unchanged(source: RunInput, path: Path) -> bool:
    """Whether the file is the run's input, or surely a copy of it."""
    return _likeness(source, path) == Likeness.SAME


def _guessed_places(source: RunInput, run: SurveyRun) -> Iterator[Path]:
    """0.2.0 noted no working directory. It was most likely above the run's folder, and may have moved with it."""
    folder = run.folder.resolve()
    parts = source.as_typed.parts
    if source.as_typed.is_absolute():
        yield source.as_typed
    for start in range(source.as_typed.is_absolute(), len(parts)):
        for base in (*folder.parents, folder, Path()):
            yield base.joinpath(*parts[start:])


def _is_output(path: Path, run: SurveyRun) -> bool:
    return any(catalog.shifted.exists() and path.samefile(catalog.shifted) for catalog in run.catalogs)


def find_input(source: RunInput, run: SurveyRun, offered: Sequence[Path] = ()) -> FoundInput | None:
    """The file that is most like the input: among the `offered` ones, or else wherever it may be."""
    best = None
    for path in offered or source.places or _guessed_places(source, run):
        if not path.exists() or _is_output(path, run):
            continue
        found = FoundInput(path, _likeness(source, path))
        if found.likeness == Likeness.SAME:
            return found
        is_shifted_namesake = not source.places and origin_of(path) is not None
        if not is_shifted_namesake and (best is None or found.likeness > best.likeness):
            best = found
    return best
