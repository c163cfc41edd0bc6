"""Writing files whole or not at all: under a temporary name that no other job has, and then their own."""

import os
import re
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mak_mpi.errors import InputError
from mak_mpi.io.faults import cannot_write
from mak_mpi.io.outputs.reservation import hidden_beside, require_claim

FORMAT_VERSION = 1


def require_writable(path: Path, overwrite: bool, inputs: Iterable[Any] = ()) -> None:
    if os.path.isdir(path.parent) and len(os.fsencode(path.name)) > os.pathconf(path.parent, "PC_NAME_MAX") > 0:
        raise InputError(f"the name {path.name} is too long for its file system. Choose a shorter one.")
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file to write.")
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a regular file. Give the name of a file to write.")
    if path.exists() and any(name and Path(name).exists() and path.samefile(name) for name in inputs):
        raise InputError(f"{path} is also an input. Write to another file.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or replace it with --overwrite.")
    if not path.parent.is_dir():
        raise InputError(f"the folder {path.parent} does not exist. Create it first.")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"the folder {path.parent} is not writable. Write elsewhere.")


def partial_name(path: Path) -> Path:
    return hidden_beside(path, f"{secrets.token_hex(8)}.partial")


def remove_partials(path: Path) -> None:
    """What killed jobs left. A job that is still writing one fails, and says so."""
    pattern = re.compile(re.escape(hidden_beside(path, "").name) + r"([0-9a-f]{16}\.)?partial")
    with suppress(OSError):
        for name in filter(pattern.fullmatch, os.listdir(path.parent)):
            path.with_name(name).unlink(missing_ok=True)


def publish(partial: Path, path: Path, overwrite: bool) -> None:
    """Give a finished file its name."""
    require_claim(path)
    if not overwrite:
        # Unlike a rename, a link fails if another job got there first. It also fails where there are no links.
        with suppress(OSError):
            os.link(partial, path)
        if path.exists() and path.samefile(partial):
            return partial.unlink(missing_ok=True)
        if path.exists():
            raise InputError(f"{path} was written by something else while this job ran. Give each job its own output.")
    partial.replace(path)


def remove(path: Path) -> None:
    require_claim(path)
    path.unlink(missing_ok=True)


@contextmanager
def replacing(path: Path, overwrite: bool = True) -> Iterator[Path]:
    """For one rank: a temporary name, which becomes `path` if the block succeeds."""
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
