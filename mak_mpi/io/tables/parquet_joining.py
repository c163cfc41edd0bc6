"""Parquet files from row groups that the ranks encode and write side by side.

pyarrow writes each batch as a whole file in memory. Its pages go into the copy as they are, and its footer's entries
go into the copy's footer, with their offsets moved.
"""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from mak_mpi.io.outputs.checksums import ByteRun
from mak_mpi.io.outputs.hdf5_output import reporting_write_faults
from mak_mpi.io.outputs.shared_files import SharedFiles, run_of
from mak_mpi.io.tables import thrift
from mak_mpi.io.tables.thrift import Struct, Typed
from mak_mpi.parallel.collective import Comm

MAGIC = b"PAR1"  # at both ends of a file
LENGTH_BYTES = 4  # of the footer, which they follow

# The numbers of fields in the format's definition, parquet.thrift.
FILE_ROWS = 3
FILE_ROW_GROUPS = 4
GROUP_COLUMNS = 1
GROUP_ROWS = 3
GROUP_OFFSETS = (5,)
GROUP_ORDINAL = 7  # only encryption needs it
COLUMN_OFFSETS = (2,)
COLUMN_METADATA = 3
COLUMN_PAGE_INDEXES = (4, 5, 6, 7)  # optional, and they hold offsets of their own
METADATA_OFFSETS = (9, 10, 11, 14)  # of the data, the index page, the dictionary and the Bloom filter


class EncodedBatch(NamedTuple):
    """`content` is a whole Parquet file, whose rows belong into the copy of that number."""

    file_number: int
    content: Any


class _RowGroup(NamedTuple):
    file_number: int
    batch_start: int
    rows: int
    entry: bytes  # for the footer


def _pages_and_footer(content: Any) -> tuple[memoryview, Struct]:
    whole = memoryview(content)
    footer_stop = len(whole) - len(MAGIC) - LENGTH_BYTES
    footer_start = footer_stop - int.from_bytes(whole[footer_stop : -len(MAGIC)], "little")
    return whole[len(MAGIC) : footer_start], thrift.decoded(bytes(whole[footer_start:footer_stop]))


def _elements(fields: Struct, number: int) -> list[Struct]:
    return fields[number].value.value


def _move_offsets(fields: Struct, numbers: Sequence[int], distance: int) -> None:
    """An offset of 0 stands for none."""
    for number in numbers:
        if number in fields and fields[number].value:
            fields[number] = Typed(thrift.I64, fields[number].value + distance)


def _moved_groups(footer: Struct, file_number: int, start: int) -> list[_RowGroup]:
    """Those of a batch whose pages now begin at `start`."""
    distance = start - len(MAGIC)
    groups = []
    for group in _elements(footer, FILE_ROW_GROUPS):
        _move_offsets(group, GROUP_OFFSETS, distance)
        group.pop(GROUP_ORDINAL, None)
        for column in _elements(group, GROUP_COLUMNS):
            _move_offsets(column, COLUMN_OFFSETS, distance)
            _move_offsets(column[COLUMN_METADATA].value, METADATA_OFFSETS, distance)
            for number in COLUMN_PAGE_INDEXES:
                column.pop(number, None)
        groups.append(_RowGroup(file_number, start, group[GROUP_ROWS].value, thrift.encoded(group)))
    return groups


def _ends(without_rows: Any, groups: Sequence[_RowGroup], pages_stop: int) -> list[ByteRun]:
    """What comes before a file's pages, and after them."""
    _, footer = _pages_and_footer(without_rows)
    footer[FILE_ROWS] = Typed(thrift.I64, sum(group.rows for group in groups))
    footer[FILE_ROW_GROUPS] = Typed(thrift.LIST, Typed(thrift.STRUCT, [group.entry for group in groups]))
    stored = thrift.encoded(footer)
    return [run_of(0, MAGIC), run_of(pages_stop, stored + len(stored).to_bytes(LENGTH_BYTES, "little") + MAGIC)]


def _reserve(sizes: list[int], file_number: int, length: int, comm: Comm) -> int:
    """Collective. Add each rank's pages to the size of their file, and give the offset of this rank's."""
    starts = []
    for number, added in comm.allgather((file_number, length)):
        starts.append(sizes[number])
        sizes[number] += added
    return starts[comm.rank]


def write_joined(
    paths: Sequence[Path],
    name: Path,
    batches: Iterable[EncodedBatch | None],
    without_rows: Callable[[int], Any],
    comm: Comm,
) -> None:
    """Collective. Write new files, from a batch or None of each rank in every round.

    `without_rows(number)` gives that file as it would be with no rows. `name` is what messages call the files.
    """
    files = SharedFiles.create(paths, name, comm)
    sizes = [len(MAGIC)] * len(paths)
    own_groups = []
    for batch in batches:
        if batch is None:
            _reserve(sizes, 0, 0, comm)
            files.write([])
            continue
        pages, footer = _pages_and_footer(batch.content)
        start = _reserve(sizes, batch.file_number, len(pages), comm)
        own_groups += _moved_groups(footer, batch.file_number, start)
        files.write([run_of(start, pages)], batch.file_number)

    groups_of: list[list[_RowGroup]] = [[] for _ in paths]
    all_groups = [group for groups in comm.allgather(own_groups) for group in groups]
    for group in sorted(all_groups, key=lambda group: group.batch_start):
        groups_of[group.file_number].append(group)
    for round_start in range(0, len(paths), comm.size):
        number = round_start + comm.rank
        with reporting_write_faults(name, comm):
            runs = _ends(without_rows(number), groups_of[number], sizes[number]) if number < len(paths) else []
        files.write(runs, number)
    files.finish()
