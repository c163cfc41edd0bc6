"""The folder that a command fills, which holds one whole run or is plainly unfinished, wherever the job is killed.

An output is a file or, for a table that is a folder of files, such a folder. All are written under temporary names,
and get their own at the end. The last is the *marker*: a folder without it is unfinished.
"""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from mak_mpi.errors import InputError
from mak_mpi.io.faults import cannot_write
from mak_mpi.io.outputs.atomic import partial_name, require_writable, written_meanwhile
from mak_mpi.io.outputs.clearing import is_or_holds, remove_quietly
from mak_mpi.io.outputs.digests import NamedDigest, digest_of, unchanged_names
from mak_mpi.io.outputs.journal import Journal, journal_file, read_journal
from mak_mpi.io.outputs.publishing import discard, exchange, flush_outputs
from mak_mpi.io.outputs.reservation import is_signed_over, require_still_reserved
from mak_mpi.io.outputs.shared_files import Destination
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.parallel.report import log, warn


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


def create_folder(path: Path, names: Sequence[str], inputs: Sequence[Path], copied_folders: Mapping[str, Path]) -> None:
    """For one rank. Make a folder that can be reserved, unless these outputs could never be written to it."""
    _require_distinct(path, names)
    for original in copied_folders.values():
        if original.resolve() in path.resolve().parents:
            raise InputError(f"{path} lies within the table {original}, and would spoil it. Write elsewhere.")
    _create(path, inputs)
    require_writable(path / names[-1], True, inputs)


def unfinished_outputs(marker: Path) -> list[str]:
    """For one rank. The names of what a run left in view, if it was killed while it published."""
    if os.path.lexists(marker):
        return []
    journal = read_journal(marker)
    return unchanged_names(marker.parent, journal.outgoing + journal.incoming)


class OutputFolder:
    """Making one is collective, and checks that every output can be written. Reserve it before it is filled.

    Parameters
    ----------
    names
        Those of two or more outputs, with the marker last.
    copied_folders
        Those of the names that will be folders, each with the folder of which it will be a copy.
    earlier
        The files of the finished run that the folder holds. They go when this run's come, whatever their names.
    command
        What the journal calls this run.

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
        earlier: Sequence[NamedDigest] = (),
        command: str = "",
    ) -> None:
        self.path = path
        self._names = list(names)
        self._marker = path / names[-1]
        self._overwrite = overwrite
        self._inputs = inputs
        self._comm = comm
        self._copied_folders = copied_folders or {}
        self._earlier = earlier
        self._journal = Journal(command, overwrite)
        on_root(comm, self._prepare)
        self.partial = on_root(comm, lambda: {name: partial_name(path / name) for name in names})

    def destination(self, name: str) -> Destination:
        return Destination(self.partial[name], self.path / name)

    def _without_inputs(self, names: Sequence[str]) -> list[str]:
        return [name for name in names if not is_or_holds(self.path / name, self._inputs)]

    def _require_replaceable(self, name: str, overwrite: bool) -> None:
        if name in self._copied_folders:
            _require_replaceable_folder(self.path / name, self._copied_folders[name], overwrite, self._inputs)
        else:
            require_writable(self.path / name, overwrite, self._inputs)

    def _prepare(self) -> None:
        create_folder(self.path, self._names, self._inputs, self._copied_folders)
        worthless = self._without_inputs(unfinished_outputs(self._marker))
        for overwrite in (True, self._overwrite):  # an output that is an input is the graver fault, so it comes first
            for name in self._names:
                if name not in worthless:
                    self._require_replaceable(name, overwrite)

    def _begin(self) -> None:
        """Half of a result is of no use, and may take the room that this run needs."""
        require_still_reserved(self._marker)
        for name in self._without_inputs(unfinished_outputs(self._marker)):
            discard(self.path / name)
        self._journal.write(self._marker)

    def digests(self, names: Sequence[str]) -> list[NamedDigest]:
        """For one rank. Those of the named outputs that have been written."""
        digests = {name: digest_of(self.partial[name]) for name in names}
        return [(name, digest) for name, digest in digests.items() if digest is not None]

    def _names_to_replace(self) -> list[str]:
        """They are checked again, since the run may have taken hours."""
        taken = [name for name in self._names if os.path.lexists(self.path / name)]
        for name in taken:
            if not self._overwrite and (self.path / name).exists():
                raise written_meanwhile(self.path / name)
            self._require_replaceable(name, overwrite=True)
        return taken

    def _publish(self) -> tuple[list[str], list[str]]:
        """The names of the earlier run's other outputs: those that were removed, and those that had to stay."""
        require_still_reserved(self._marker)
        partials = {self.path / name: partial for name, partial in self.partial.items()}
        flush_outputs(partials)

        others = [(name, digest) for name, digest in self._earlier if name not in self._names]
        stale = self._without_inputs(unchanged_names(self.path, others))
        outgoing = [self.path / name for name in self._names_to_replace() + stale]
        journal = replace(self._journal, outgoing=list(self._earlier), incoming=self.digests(self._names))
        journal.write(self._marker)
        exchange(outgoing, partials, self._overwrite)
        return stale, [name for name, _ in others if name not in stale and os.path.lexists(self.path / name)]

    def _tidy_up(self) -> None:
        for partial in self.partial.values():
            remove_quietly(partial)
        with suppress(OSError):
            if not is_signed_over(self._marker) and not unfinished_outputs(self._marker):
                remove_quietly(journal_file(self._marker))

    @contextmanager
    def filling(self) -> Iterator[None]:
        """Collective. If the block succeeds, its outputs take the place of the earlier run's. If not, those stay."""
        try:
            on_root(self._comm, self._begin)
            yield
            removed, kept = on_root(self._comm, self._publish)
        finally:
            if self._comm.rank == 0:
                self._tidy_up()
        self._comm.Barrier()  # no rank goes on to look at a folder that is not yet tidy
        if removed:
            log(self._comm, f"removed the earlier run's {', '.join(removed)}")
        for name in kept:
            cause = "is an input of this run, or has changed since an earlier run wrote it"
            warn(self._comm, f"{self.path / name} {cause}. It was kept, but is no part of this result: move it away.")
