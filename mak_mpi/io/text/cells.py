"""Text of fixed width, whose header says where each column lies: with a ruler, IPAC's bars, or a list of bytes.

A *cell* is the range of a line's characters that one column takes. It may be blank, or hold several words.
"""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

_DASHES = re.compile(r"[-=~]+")
# A line of the "Byte-by-byte Description" of CDS and of the AAS journals.
DESCRIBED_COLUMN = re.compile(
    r"(?P<bytes> *(?:(?P<first>\d+) *- *)?(?P<last>\d+)) +(?P<form>[AIFE]\d[\d.]*) +(?P<unit>\S+) +(?P<label>\S+)"
)
FILLER = ord("_")


class DescribedColumn(NamedTuple):
    cell: range
    label: str
    unit: str


def is_ruler(line: str) -> bool:
    return not line.strip("#-=~ \t|+:,;") and _DASHES.search(line) is not None


def described_column(line: str) -> DescribedColumn | None:
    found = DESCRIBED_COLUMN.match(line)
    if not found:
        return None
    cell = range(int(found["first"] or found["last"]) - 1, int(found["last"]))
    return DescribedColumn(cell, found["label"], found["unit"].strip("-"))


def described_columns(header: Sequence[str]) -> list[DescribedColumn]:
    if not any(line.lower().startswith("byte-by-byte description") for line in header):
        return []
    return [column for column in map(described_column, header) if column]


def ipac_lines(header: Sequence[str]) -> list[str]:
    """Those of the names, and then perhaps of the types, the units and the null values."""
    if not header or not header[-1].startswith("|"):
        return []
    return [line for line in header if line.startswith("|")]


def cells_between(line: str, mark: str) -> list[range]:
    """Those before the first mark and after the last are included."""
    places = [-1, *(found.start() for found in re.finditer(re.escape(mark), line)), len(line)]
    return [range(before + 1, after) for before, after in pairwise(places)]


def stated_cells(header: Sequence[str]) -> list[range]:
    """None, unless a blank lies between each cell and the next."""
    cells = [column.cell for column in described_columns(header)]
    if ipac_lines(header):
        cells = cells_between(ipac_lines(header)[0], "|")[1:-1]
    rulers = [line for line in header if is_ruler(line)]
    if rulers and not cells:
        cells = [range(*dashes.span()) for dashes in _DASHES.finditer(rulers[-1])]
    are_apart = all(cell.stop < following.start for cell, following in pairwise(cells))
    return cells if len(cells) > 1 and are_apart and all(cells) else []


def fits_cells(line: str, cells: Sequence[range], marks: str = " ") -> bool:
    """Whether the line has nothing but these marks outside the cells."""
    gaps = [line[cell.stop : following.start] for cell, following in pairwise(cells)]
    return not "".join([line[: cells[0].start], *gaps, line[cells[-1].stop :]]).strip(marks)


def texts_in(line: str, cells: Sequence[range]) -> list[str]:
    return [line[cell.start : cell.stop].strip() for cell in cells]


def _is_utf8(block: bytes) -> bool:
    try:
        block.decode()
    except UnicodeDecodeError:
        return False
    return True


def character_places(block: bytes) -> np.ndarray:
    """For each byte, the place of its character in its line."""
    text = np.frombuffer(block, np.uint8)
    starts_character = np.ones(len(text), bool)
    if not block.isascii() and _is_utf8(block):
        starts_character = text & 0xC0 != 0x80
    so_far = np.cumsum(starts_character, dtype=np.int32)
    is_break = (text == ord("\n")) | (text == ord("\r"))
    before_line = np.maximum.accumulate(np.where(is_break, so_far, 0))
    return so_far - np.append(0, before_line[:-1]) - 1


def _any_in_run(marked: np.ndarray, starts_run: np.ndarray) -> np.ndarray:
    """For each byte, whether any byte of its run is marked."""
    starts = np.flatnonzero(starts_run)
    return np.repeat(np.logical_or.reduceat(marked, starts), np.diff(starts, append=len(marked)))


def one_word_a_cell(block: bytes, cells: Sequence[range]) -> bytes:
    """A block of the same length, with underscores in blank cells and between the words of a cell.

    Comments, and lines that do not fit the cells, stay as they are.
    """
    if not block:
        return block
    text = np.frombuffer(block, np.uint8)
    places = character_places(block)
    cell_at = np.full(cells[-1].stop + 1, -1, np.int32)
    for number, cell in enumerate(cells):
        cell_at[cell.start : cell.stop] = number
    is_break = (text == ord("\n")) | (text == ord("\r"))
    cell_of = np.where(is_break, -1, cell_at[np.minimum(places, cells[-1].stop)])
    is_filled = text > ord(" ")

    starts_line = np.append(True, is_break[:-1])
    filled_so_far = np.cumsum(is_filled, dtype=np.int32)
    filled_before = filled_so_far - is_filled
    comes_first = filled_before == np.maximum.accumulate(np.where(starts_line, filled_before, 0))
    spoils_line = (is_filled & (cell_of < 0)) | (comes_first & (text == ord("#"))) | (text == ord("\t"))
    is_in_row = _any_in_run(is_filled, starts_line) & ~_any_in_run(spoils_line, starts_line) & (cell_of >= 0)

    starts_cell = np.append(True, cell_of[1:] != cell_of[:-1])
    starts = np.flatnonzero(starts_cell)
    lengths = np.diff(starts, append=len(text))
    at_start = np.repeat(filled_before[starts], lengths)
    at_end = np.repeat(filled_so_far[starts + lengths - 1], lengths)
    lies_between_words = ~is_filled & (at_start < filled_so_far) & (filled_so_far < at_end)
    stands_for_blank = starts_cell & (at_start == at_end)
    return np.where(is_in_row & (lies_between_words | stands_for_blank), np.uint8(FILLER), text).tobytes()
