"""Keeping the columns of a text table aligned, for the readers that find a value by its place in the line.

A replaced column is widened until it holds any number, in the rows and in the header alike.
"""

import re
from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import NamedTuple

from mak_mpi.io.text.cells import (
    DESCRIBED_COLUMN,
    cells_between,
    described_column,
    described_columns,
    fits_cells,
    is_ruler,
    texts_in,
)
from mak_mpi.io.text.file import decoded
from mak_mpi.io.text.table import TextTable

NUMBER_WIDTH = 19  # seventeen digits, a sign and a point
FEWEST_LABELS = 3
_LINE = re.compile(r"([^\r\n]*)(\r\n|\r|\n|$)")


class WideCell(NamedTuple):
    """The characters that a replaced column takes in each line, and how many it gains."""

    cell: range
    growth: int


def _filled_runs(lines: Sequence[str]) -> list[range]:
    """The runs of places at which some line has more than a blank."""
    outline = "".join("x" if "".join(letters).strip() else " " for letters in zip_longest(*lines, fillvalue=" "))
    return [range(*run.span()) for run in re.finditer("x+", outline)]


def _spaced_cells(text: TextTable) -> list[range]:
    lines = text.sample_lines
    is_padded = any(line.startswith(" ") or "  " in line.strip() for line in lines)
    described = [column.cell for column in described_columns(text.header)]
    if not (is_padded or described) or any("\t" in line for line in lines):
        return []
    for candidate in (_filled_runs([*text.header[-1:], *lines]), _filled_runs(lines)):  # a name may be the widest
        if len(candidate) == text.width:
            return [next((cell for cell in described if _holds(cell, run)), run) for run in candidate]
    return []


def _holds(cell: range, run: range) -> bool:
    return cell.start <= run.start and run.stop <= cell.stop


def _without_margins(cell: range, lines: Sequence[str]) -> range:
    runs = _filled_runs([line[cell.start : cell.stop] for line in lines])
    return range(cell.start + runs[0].start, cell.start + runs[-1].stop) if runs else cell


def _delimited_cells(text: TextTable, delimiter: str) -> list[range]:
    lines = text.sample_lines
    starts = {tuple(cell.start for cell in cells_between(line, delimiter)) for line in lines}
    is_padded = any(f" {delimiter}" in line or f"{delimiter} " in line for line in lines)
    if delimiter == "\t" or len(starts) > 1 or not is_padded:
        return []
    names = [line for line in text.header if tuple(cell.start for cell in cells_between(line, delimiter)) in starts]
    lines = [*(line for line in names if not is_ruler(line)), *lines]
    cells = cells_between(max(lines, key=len), delimiter)
    return [_without_margins(cell, lines) for cell in cells] if len(cells) == text.width else []


def aligned_cells(text: TextTable) -> list[range]:
    """One for each column, or none if the rows are not aligned."""
    if text.cells or text.is_ecsv:
        return text.cells
    return _delimited_cells(text, text.delimiter) if text.delimiter else _spaced_cells(text)


def wide_cells(cells: Sequence[range], numbers: Sequence[int]) -> dict[int, WideCell]:
    if not cells:
        return {}
    return {number: WideCell(cells[number], max(0, NUMBER_WIDTH - len(cells[number]))) for number in numbers}


def _widened_line(line: str, widened: Sequence[WideCell]) -> str:
    is_dashed = is_ruler(line)
    for cell, growth in sorted(widened, key=lambda wide: -wide.cell.start):
        place = max(cell.start, 1) if line.startswith("#") else cell.start
        if place < len(line):
            filler = line[place] if is_dashed else " "
            line = line[:place] + filler * growth + line[place:]
    return line


def _redescribed(line: str, widened: Sequence[WideCell]) -> str:
    """A line of a list of bytes, with the column's new place and form."""
    column = described_column(line)
    found = DESCRIBED_COLUMN.match(line)
    if column is None or found is None:
        return line
    start = column.cell.start + sum(wide.growth for wide in widened if wide.cell.stop <= column.cell.start)
    stop = column.cell.stop + sum(wide.growth for wide in widened if wide.cell.start < column.cell.stop)
    is_replaced = any(_holds(column.cell, wide.cell) for wide in widened)
    form = f"F{stop - start}.10" if is_replaced else found["form"]
    rest = line[found.start("unit") :]
    if is_replaced:
        rest = re.sub(r"^(\S+ +\S+ +\*?)[\[\]][-+.\deE]*[/,][-+.\deE]*[\[\]] ?", r"\1", rest)  # its old range
    return f"{start + 1:4d}-{stop:3d} {form:<6} {rest}"


def _aligned_lines(lines: Sequence[str], cells: Sequence[range], delimiter: str | None) -> list[int]:
    """The numbers of the lines at the end of a header that are laid out as the rows are."""
    marks = f" \xa0#|+{delimiter or ''}"
    numbers = []
    for number in reversed(range(len(lines))):
        if not is_ruler(lines[number]) and not fits_cells(lines[number], cells, marks):
            break
        numbers.append(number)
    while numbers and sum(map(bool, texts_in(lines[numbers[-1]], cells))) < FEWEST_LABELS:
        numbers.pop()  # a short title
    return numbers


def widened_header(header: bytes, text: TextTable, cells: Sequence[range], widened: Mapping[int, WideCell]) -> bytes:
    if not widened:
        return header
    content = decoded(header)
    encoding = "utf-8" if content.encode() == header else "latin-1"
    mark = "\ufeff" if content.startswith("\ufeff") else ""
    parts = _LINE.findall(content.removeprefix(mark))
    lines = [line for line, _ in parts]
    if described_columns(lines):
        lines = [_redescribed(line, list(widened.values())) for line in lines]
    else:
        for number in _aligned_lines(lines, cells, text.delimiter):
            lines[number] = _widened_line(lines[number], list(widened.values()))
    return (mark + "".join(line + ending for line, (_, ending) in zip(lines, parts, strict=True))).encode(encoding)
