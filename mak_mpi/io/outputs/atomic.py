"""Writing files whole or not at all.

A file is written as a *partial*, under a hidden name that no other job has. Once it is complete it is *published*,
which gives it its own name in one step.
"""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mak_mpi.errors import InputError
from mak_mpi.io.faults import cannot_write
from mak_mpi.io.outputs.reservation import hidden_beside, require_still_reserved

TOKEN_BYTES = 8  # of the random part of a partial's name


def _has_too_long_name(path: Path) -> bool:
    if not os.path.isdir(path.parent):
        return False
    longest = os.pathconf(path.parent, "PC_NAME_MAX")
    has_limit = longest > 0
    return has_limit and len(os.fsencode(path.name)) > longest


def _require_replaceable(path: Path, overwrite: bool, inputs: Iterable[str | Path | None]) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file to write.")
    if not path.is_file():
        raise InputError(f"{path} is not a regular file. Give the name of a file to write.")
    for name in inputs:
        if name and Path(name).exists() and path.samefile(name):
            raise InputError(f"{path} is also an input. Write to another file.")
    if not overwrite:
        raise InputError(f"{path} exists. Choose another name, or replace it with --overwrite.")


def require_writable(path: Path, overwrite: bool, inputs: Iterable[str | Path | None] = ()) -> None:
    """For one rank. None of the job's `inputs` may be replaced, even with `overwrite`."""
    if _has_too_long_name(path):
        raise InputError(f"the name {path.name} is too long for its file system. Choose a shorter one.")
    if path.exists():
        _require_replaceable(path, overwrite, inputs)
    if not path.parent.is_dir():
        raise InputError(f"the folder {path.parent} does not exist. Create it first.")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"the folder {path.parent} is not writable. Write elsewhere.")


def partial_name(path: Path) -> Path:
    """A new one on each call."""
    return hidden_beside(path, f"{secrets.token_hex(TOKEN_BYTES)}.partial")


def flush(path: Path) -> None:
    """Wait until a file's bytes are on the disk, or a folder's names. Some file systems cannot do the second."""
    tolerated = (OSError,) if path.is_dir() else ()
    with suppress(*tolerated):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def written_meanwhile(path: Path) -> InputError:
    return InputError(f"{path} was written by something else while this job ran. Give each job its own output.")


def _publish_as_new(partial: Path, path: Path) -> None:
    """Unlike a rename, a link fails if another job got there first."""
    with suppress(OSError):
        os.link(partial, path)
    if not path.exists():  # the file system has no links
        partial.replace(path)
    elif path.samefile(partial):
        partial.unlink(missing_ok=True)
    else:
        raise written_meanwhile(path)


def publish(partial: Path, path: Path, overwrite: bool) -> None:
    """Give a finished file its name."""
    require_still_reserved(path)
    if overwrite:
        partial.replace(path)
    else:
        _publish_as_new(partial, path)


def remove(path: Path) -> None:
    """Remove one of this job's files, if it is there and no other job has taken it over."""
    require_still_reserved(path)
    path.unlink(missing_ok=True)


@contextmanager
def replacing(path: Path, overwrite: bool = True) -> Iterator[Path]:
    """For one rank. A partial to write, which becomes `path` if the block succeeds."""
    require_writable(path, overwrite)
    partial = partial_name(path)
    try:
        yield partial
        publish(partial, path, overwrite)
    except OSError as error:
        raise cannot_write(path, error) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def write_text(path: Path, text: str, overwrite: bool = True) -> None:
    with replacing(path, overwrite) as partial:
        partial.write_text(text, encoding="utf-8")
