"""The folder that a command fills. Its outputs are written under temporary names, and get their own at the end.

An output is a file or, for a table that is a folder of files, such a folder.
"""

import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from mak_mpi.errors import InputError
from mak_mpi.io.faults import cannot_write
from mak_mpi.io.outputs.atomic import partial_name, publish, remove_partials, require_writable
from mak_mpi.io.outputs.reservation import hidden_beside, require_still_reserved
from mak_mpi.parallel.collective import Comm, on_root


def _require_distinct(folder: Path, names: Sequence[str]) -> None:
    folded = [name.lower() for name in names]  # some file systems ignore case
    for name in names:
        if folded.count(name.lower()) > 1:
            raise InputError(f"two files would both be written as {folder / name}. Give each input a name of its own.")


def _create(folder: Path, inputs: Sequence[Path]) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give a folder to write to.")
    if folder.exists() and any(path.exists() and folder.samefile(path) for path in inputs):
        raise InputError(f"{folder} is also an input. Write to another folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise cannot_write(folder, error) from error


def _require_replaceable_folder(path: Path, original: Path, overwrite: bool, inputs: Sequence[Path]) -> None:
    """Replacing a folder removes all that is in it, so it must look like an earlier copy of `original`."""
    if not path.exists():
        require_writable(path, overwrite)
        return
    if not path.is_dir():
        raise InputError(f"{path} is a file, but the copy of {original} is a folder. Remove it, or write elsewhere.")
    if any(each.resolve().is_relative_to(path.resolve()) for each in inputs):
        raise InputError(f"{path} is also an input, or holds one. Write to another folder.")
    for member in sorted(path.iterdir()):
        if not (member.is_file() and (original / member.name).is_file()):
            raise InputError(f"{path} holds {member.name}, which {original} does not. Move it, or write elsewhere.")
    if not overwrite:
        raise InputError(f"{path} exists. Choose another name, or replace it with --overwrite.")


def _remove_quietly(path: Path) -> None:
    with suppress(OSError):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink()


def _flush(path: Path) -> None:
    with open(path, "rb") as file:
        os.fsync(file.fileno())


def _publish_file(partial: Path, path: Path, overwrite: bool) -> None:
    _flush(partial)
    publish(partial, path, overwrite)
    remove_partials(path)


def _publish_folder(partial: Path, path: Path, overwrite: bool) -> None:
    """No rename replaces a folder that has files, so the old one is first moved out of the way."""
    for member in partial.iterdir():
        _flush(member)
    require_still_reserved(path)
    if os.path.lexists(path):
        if not overwrite:
            raise InputError(f"{path} was written by something else while this job ran. Give each job its own output.")
        path.rename(partial_name(path))
    partial.rename(path)
    # This removes the old folder, and what killed jobs left.
    prefix = hidden_beside(path, "").name
    for name in os.listdir(path.parent):
        if name.startswith(prefix) and name.endswith(partial.suffix) and len(name) == len(partial.name):
            _remove_quietly(path.with_name(name))


class OutputFolder:
    """Making one is collective, and checks that every output can be written.

    `copied_folders` has those of the names that will be folders, each with the folder of which it will be a copy.

    Attributes
    ----------
    partial
        Where to write each output, by its name.
    """

    def __init__(
        self,
        path: Path,
        names: Sequence[str],
        overwrite: bool,
        inputs: Sequence[Path],
        comm: Comm,
        copied_folders: Mapping[str, Path] | None = None,
    ) -> None:
        self.path = path
        self._overwrite = overwrite
        self._comm = comm
        self._copied_folders = copied_folders or {}
        on_root(comm, lambda: self._prepare(names, inputs))
        self.partial = on_root(comm, lambda: {name: partial_name(path / name) for name in names})

    def _prepare(self, names: Sequence[str], inputs: Sequence[Path]) -> None:
        _require_distinct(self.path, names)
        for original in self._copied_folders.values():
            if original.resolve() in self.path.resolve().parents:
                raise InputError(f"{self.path} lies within the table {original}, and would spoil it. Write elsewhere.")
        _create(self.path, inputs)
        for overwrite in (True, self._overwrite):  # an output that is an input is the graver fault, so it comes first
            for name in names:
                if name in self._copied_folders:
                    _require_replaceable_folder(self.path / name, self._copied_folders[name], overwrite, inputs)
                else:
                    require_writable(self.path / name, overwrite, inputs)

    def _publish_all(self) -> None:
        for name, partial in self.partial.items():
            path = self.path / name
            try:
                if name in self._copied_folders:
                    _publish_folder(partial, path, self._overwrite)
                else:
                    _publish_file(partial, path, self._overwrite)
            except OSError as error:
                raise cannot_write(path, error) from error

    @contextmanager
    def filling(self) -> Iterator[None]:
        """Collective. If the block succeeds, every output gets its name, in the names' order. If not, none does."""
        try:
            yield
            on_root(self._comm, self._publish_all)
        finally:
            if self._comm.rank == 0:
                for partial in self.partial.values():
                    _remove_quietly(partial)
