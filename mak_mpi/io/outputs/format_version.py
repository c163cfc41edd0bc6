"""The version of our files' formats, and refusing files from a later one."""

from pathlib import Path

from mak_mpi.errors import InputError

FORMAT_VERSION = 1  # of every kind of file that mak_mpi writes


def require_readable_version(path: Path, version: int) -> None:
    if version > FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}, from a later mak_mpi. Upgrade mak_mpi to read it.")
