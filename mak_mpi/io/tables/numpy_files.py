"""NumPy's .npy and .npz files: a plain array with unnamed columns, an array of records, or an array for each column."""

import math
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.outputs.archive import MemberRuns, member_like, shared_archive
from mak_mpi.io.outputs.shared_files import Destination, SharedFiles, run_of
from mak_mpi.io.outputs.streams import from_root
from mak_mpi.io.tables.arrays import (
    Array,
    ArrayTable,
    NewValues,
    OpenFile,
    copy_of_kept,
    fields_of,
    labels_of,
    numbered_batches,
    read_once,
    replace_column,
)
from mak_mpi.io.tables.choice import MissingTable, choose_table, listed
from mak_mpi.io.tables.npy_arrays import NPY_MAGIC, NpyHeader, npy_rows, read_npy_header, runs_of_rows, with_rows
from mak_mpi.io.tables.table import CopyPlan, Table, TableQuery
from mak_mpi.parallel.collective import Comm

NAME = "NumPy"
ZIP_MAGIC = b"PK\x03\x04"
LARGEST_ATTRIBUTE = 3  # elements: the sides of a box
COPY_BYTES = 1 << 22


def recognises(path: Path, head: bytes) -> bool:
    return head.startswith((NPY_MAGIC, ZIP_MAGIC))


def table_in(path: Path, query: TableQuery) -> Table:
    with open(path, "rb") as file:
        start = file.read(len(NPY_MAGIC))
    if start.startswith(NPY_MAGIC):
        return NpyTable(path, query)
    if start.startswith(ZIP_MAGIC):
        return NpzTable(path, query)
    raise InputError(f"{path} is a gzipped NumPy file. Decompress it, or save it with numpy.savez_compressed.")


def _replace(rows: np.ndarray, field: str, place: int, values: np.ndarray) -> None:
    replace_column(rows[field] if rows.dtype.names else rows, place, values)


class NpyTable(ArrayTable):
    def __init__(self, path: Path, query: TableQuery) -> None:
        with open(path, "rb") as stream:
            self._header = read_npy_header(path, stream, path.stat().st_size)
        super().__init__(path, "npy", query)

    @contextmanager
    def open_file(self, file: Path) -> Iterator[OpenFile]:
        def encode(start: int, stop: int, keep: np.ndarray, new_values: NewValues) -> dict[str, np.ndarray]:
            kept = copy_of_kept(whole.rows(start, stop), keep)
            for column, values in new_values.items():
                _replace(kept, column.array, column.place, values)
            return {"": kept}

        with open(file, "rb") as stream:
            whole = read_once(npy_rows(self._header, lambda _: stream))
            yield OpenFile(fields_of("", whole), encode)

    def write_copy(self, destination: Destination, plan: CopyPlan, batches: Iterable[Any], comm: Comm) -> None:
        header = with_rows(self._header, plan.rows)
        file = SharedFiles.create([destination.path], destination.name, comm)
        file.write([run_of(0, header.text)] if comm.rank == 0 else [])
        for first_row, batch in numbered_batches(batches, comm):
            file.write([run for rows in batch.values() for run in runs_of_rows(header, first_row, rows)])
        file.finish()


def _members_of(archive: zipfile.ZipFile) -> dict[str, zipfile.ZipInfo]:
    return {member.filename.removesuffix(".npy"): member for member in archive.infolist()}


def _header_of(path: Path, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> NpyHeader:
    with archive.open(member) as stream:
        if stream.read(len(NPY_MAGIC)) != NPY_MAGIC:
            raise InputError(
                f"{path} is a zip archive, but its {member.filename} is no NumPy array. "
                "Unpack it, or save the table in another format."
            )
        stream.seek(0)
        return read_npy_header(path, stream, member.file_size)


def _without_rows(header: NpyHeader) -> Array:
    """Enough of an array to list its columns."""
    return Array(header.shape, header.dtype, lambda *_: np.empty(0))


class NpzTable(ArrayTable):
    """Without --dataset, the arrays of the file are the columns of one table.

    Where the names of columns clash, the last array has them. So among several arrays of records, the last comes first.
    """

    takes_dataset = True

    def __init__(self, path: Path, query: TableQuery) -> None:
        self.path = path
        with zipfile.ZipFile(path) as archive:
            self._members = _members_of(archive)
            self._comment = archive.comment
            self._headers = {name: _header_of(path, archive, member) for name, member in self._members.items()}
        if query.dataset is not None and query.dataset not in self._headers:
            raise MissingTable(
                f"{path} has no array {query.dataset}. Choose among {', '.join(self._headers)} with --dataset."
            )
        self._read_members = list(self._headers) if query.dataset is None else [query.dataset]
        self._has_named_members = len(self._read_members) > 1
        self._row_members = self._read_members  # those that a copy cuts to its rows

        serving = self._serving_records(query)
        main_member = query.dataset
        if main_member is None and serving:
            choice = choose_table(path, serving, query)
            main_member = choice.name
            self.choice_note = choice.note
        if query.is_survey:
            self._row_members = self._members_in_step(main_member, serving, query)
            self._read_members = [name for name in self._read_members if name in self._row_members]
        super().__init__(path, "npz", query)

    def _serving_records(self, query: TableQuery) -> dict[str, list[str]]:
        """The labels of each array of records that has the coordinates, the last one first."""
        serving = {}
        for name, header in reversed(self._headers.items()):
            if header.dtype.names:
                labels = labels_of(fields_of("", _without_rows(header)), query)
                if query.is_served_by(labels):
                    serving[name] = labels
        return serving

    def _has_coordinates(self, members: Sequence[str], query: TableQuery) -> bool:
        arrays: dict[str, Array] = {}
        for name in members:
            arrays |= fields_of(name, _without_rows(self._headers[name]))
        return query.is_served_by(labels_of(arrays, query))

    def _survey_rows(self, lengths: Mapping[str, int], query: TableQuery) -> int | None:
        """The length of the arrays that have the coordinates, or else the commonest."""
        beyond_attributes = [length for length in lengths.values() if length > LARGEST_ATTRIBUTE]
        candidates = [rows for rows, _ in Counter(beyond_attributes or lengths.values()).most_common()]
        for rows in candidates:
            if self._has_coordinates([name for name, length in lengths.items() if length == rows], query):
                return rows
        return next(iter(candidates), None)

    def _members_in_step(self, main_member: str | None, serving: Mapping[str, Any], query: TableQuery) -> list[str]:
        """The arrays with as many rows as the survey, but no rival table of that length."""
        lengths = {name: header.shape[0] for name, header in self._headers.items() if header.shape}
        if main_member is not None:
            rows = lengths.get(main_member)
        else:
            rows = self._survey_rows(lengths, query)
            others = [name for name, length in lengths.items() if length != rows and length > LARGEST_ATTRIBUTE]
            if others:
                self.choice_note = (
                    f"{self.path} has arrays of several lengths: reading those of {rows} rows, and not "
                    f"{listed(others)}. Give any of these that is a column of the table that length too."
                )
        rivals = serving.keys() - {main_member}
        return [name for name, length in lengths.items() if length == rows and name not in rivals]

    def attributes(self) -> Mapping[str, Any]:
        """The arrays of up to three numbers, but not the column z of a table that has so few rows."""
        shapes = {name: header.shape for name, header in self._headers.items()}
        small = [name for name, shape in shapes.items() if math.prod(shape) <= LARGEST_ATTRIBUTE]
        if "z" in small and shapes["z"] == shapes.get("x"):
            small.remove("z")
        with np.load(self.path) as archive:
            return {name: archive[name] for name in small}

    def row_bytes(self) -> int:
        return sum(self._headers[name].width * self._headers[name].dtype.itemsize for name in self._row_members)

    @contextmanager
    def open_file(self, file: Path) -> Iterator[OpenFile]:
        @cache
        def stream_of(name: str, number: int) -> IO[bytes]:
            return streams.enter_context(archive.open(self._members[name].filename))

        def encode(start: int, stop: int, keep: np.ndarray, new_values: NewValues) -> dict[str, np.ndarray]:
            kept = {name: copy_of_kept(array.rows(start, stop), keep) for name, array in wholes.items()}
            for column, values in new_values.items():
                _replace(kept[member_with[column.array]], column.array, column.place, values)
            return kept

        with zipfile.ZipFile(file) as archive, ExitStack() as streams:
            wholes = {
                name: read_once(npy_rows(self._headers[name], partial(stream_of, name))) for name in self._row_members
            }
            arrays: dict[str, Array] = {}
            member_with: dict[str, str] = {}
            for name in self._read_members:
                fields = fields_of(name if self._has_named_members else "", wholes[name])
                arrays |= fields
                member_with |= dict.fromkeys(fields, name)
            yield OpenFile(arrays, encode)

    def _all_but_rows(self, new_headers: Mapping[str, NpyHeader]) -> Iterator[MemberRuns]:
        """The headers of the arrays that are cut, and all of the others."""
        yield {self._members[name].filename: [run_of(0, header.text)] for name, header in new_headers.items()}
        others = [member for name, member in self._members.items() if name not in new_headers]
        with zipfile.ZipFile(self.path) as source:
            for member in others:
                with source.open(member.filename) as content:
                    for start in range(0, member.file_size, COPY_BYTES):
                        yield {member.filename: [run_of(start, content.read(COPY_BYTES))]}

    def write_copy(self, destination: Destination, plan: CopyPlan, batches: Iterable[Any], comm: Comm) -> None:
        headers = {name: with_rows(self._headers[name], plan.rows) for name in self._row_members}
        members = {
            name: member_like(member, headers[name].file_bytes if name in headers else member.file_size)
            for name, member in self._members.items()
        }
        with shared_archive(destination, list(members.values()), self._comment, comm) as archive:
            for runs in from_root(self._all_but_rows(headers), self.path, comm):
                archive.write(runs or {})
            for first_row, batch in numbered_batches(batches, comm):
                archive.write(
                    {members[name].filename: runs_of_rows(headers[name], first_row, batch[name]) for name in batch}
                )
