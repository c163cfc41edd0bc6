"""The folder that a command fills. Its files are written under temporary names, and get their own at the end."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from mak_mpi.errors import InputError
from mak_mpi.io.faults import cannot_write
from mak_mpi.io.outputs.atomic import partial_name, publish, remove_partials, require_writable
from mak_mpi.parallel.collective import Comm, on_root


def _prepare(folder: Path, names: Sequence[str], overwrite: bool, inputs: Sequence[Path]) -> None:
    folded = [name.lower() for name in names]  # some file systems ignore case
    for name, lower in zip(names, folded, strict=True):
        if folded.count(lower) > 1:
            raise InputError(f"two files would both be written as {folder / name}. Give each input a name of its own.")
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give a folder to write to.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise cannot_write(folder, error) from error
    for replacing in (True, overwrite):  # an output that is an input is the graver fault
        for name in names:
            require_writable(folder / name, replacing, inputs)


def _publish_all(partials: dict[Path, Path], overwrite: bool) -> None:
    for path, partial in partials.items():
        try:
            with open(partial, "rb") as file:
                os.fsync(file.fileno())
            publish(partial, path, overwrite)
        except OSError as error:
            raise cannot_write(path, error) from error
        remove_partials(path)


class OutputFolder:
    """Collective, like its methods. `partial[name]` is where to write each file."""

    def __init__(self, path: Path, names: Sequence[str], overwrite: bool, inputs: Sequence[Path], comm: Comm) -> None:
        self.path, self._overwrite, self._comm = path, overwrite, comm
        on_root(comm, lambda: _prepare(path, names, overwrite, inputs))
        self.partial = on_root(comm, lambda: {name: partial_name(path / name) for name in names})

    @contextmanager
    def filling(self) -> Iterator[None]:
        """If the block succeeds, every file gets its name, in the order of the names. If not, none does."""
        with ExitStack() as cleanup:
            cleanup.callback(self._discard)
            yield
            partials = {self.path / name: partial for name, partial in self.partial.items()}
            on_root(self._comm, lambda: _publish_all(partials, self._overwrite))

    def _discard(self) -> None:
        for partial in self.partial.values() if self._comm.rank == 0 else ():
            with suppress(OSError):
                partial.unlink()
