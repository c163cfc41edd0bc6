"""Splitting the lines of a text table into fields, and telling from a sample of them what separates those."""

import csv
import re
from collections import Counter
from collections.abc import Sequence

from mak_mpi.io.text.cells import described_columns, fits_cells, ipac_lines, is_ruler, stated_cells, texts_in

FEWEST_NUMBERS = 2  # in a row
DELIMITERS = (",", ";", "\t", "|", None)  # None stands for any run of blanks

NUMBER = re.compile(r"[-+\u2212]?((\d+[.,]?\d*|[.,]\d+)([edED][-+\u2212]?\d+)?|nan|inf|infinity)", re.IGNORECASE)
_QUOTED_OR_COMMENT = re.compile(r'("[^"]*")|[ \t]#[ \t].*')
_LABEL_WITH_UNIT = re.compile(r'(?:"[^"]*"|[^\s,]+)(?:\s+(?:\[[^\]]*\]|\([^)]*\)))?')

Rows = list[list[str]]


def split_fields(line: str, delimiter: str | None) -> list[str]:
    if "#" in line:
        line = _QUOTED_OR_COMMENT.sub(r"\1", line)
    if '"' not in line:
        return [field.strip() for field in line.split(delimiter)]
    spaced = line if delimiter else line.replace("\t", " ").strip()
    try:
        fields = next(csv.reader([spaced], delimiter=delimiter or " ", skipinitialspace=True))
    except csv.Error:
        return [line]
    return [field.strip() for field in fields]


def split_labels(line: str, delimiter: str | None) -> list[str]:
    """A line of a header, split as if it named the columns."""
    line = line.strip(" ").lstrip("#").strip(" ")
    if delimiter and delimiter in line:
        return split_fields(line, delimiter)
    return _LABEL_WITH_UNIT.findall(line)


def count_numbers(fields: list[str]) -> int:
    return sum(1 for field in fields if NUMBER.fullmatch(field))


def is_row(line: str, delimiter: str | None) -> bool:
    return count_numbers(split_fields(line, delimiter)) >= FEWEST_NUMBERS


def usual_width(rows: Rows) -> int:
    widths = Counter(map(len, rows))
    return max(widths, key=widths.__getitem__)


def _delimiter_score(lines: Sequence[str], delimiter: str | None) -> float:
    """The sum, over the lines that it makes rows of, of the share of their filled fields that are numbers."""
    shares = []
    for line in lines:
        fields = split_fields(line, delimiter)
        numbers = count_numbers(fields)
        if numbers >= FEWEST_NUMBERS:
            filled = len(fields) - fields.count("")
            shares.append(numbers / filled)
    return sum(shares)


def _holds_several_columns(field: str) -> bool:
    """Such as "1 2 3" or "halo 1.5", but not "NGC 12"."""
    words = field.split()
    numbers = [word for word in words if NUMBER.fullmatch(word)]
    return len(words) > 1 and (numbers == words or any("." in number for number in numbers))


def _has_truer_fields(rows: Rows, header: Rows, plain_rows: Rows, plain_header: Rows) -> bool:
    """Whether one way to split the lines is better than the plain way, which also splits the fields that have blanks.

    A line of the header with a label for each field decides. Otherwise, no field may be several columns in every row.
    """
    has_labels = len(rows[0]) in map(len, header)
    has_plain_labels = usual_width(plain_rows) in map(len, plain_header)
    if has_labels != has_plain_labels:
        return has_labels
    return not any(all(map(_holds_several_columns, column)) for column in zip(*rows, strict=True))


def likeliest_delimiter(lines: Sequence[str]) -> str | None:
    """The one that makes the most numbers of these lines."""
    return max(DELIMITERS, key=lambda mark: _delimiter_score(lines, mark))


def true_delimiter(likeliest: str | None, header: Sequence[str], lines: Sequence[str]) -> str | None:
    """Names such as "NGC 12" give more numbers to blanks than to a delimiter that every row has."""
    marks = "\t|;" if likeliest is None else "\t"
    rivals = [mark for mark in marks if mark != likeliest and any(mark in line for line in lines)]
    rows = [line for line in lines if is_row(line, likeliest)] if rivals else []
    plain_rows = [split_fields(line, likeliest) for line in rows]
    for mark in rivals:
        marked_rows = [split_fields(line, mark) for line in rows]
        is_regular = len(set(map(len, marked_rows))) == 1
        if is_regular and min(map(count_numbers, marked_rows)) >= FEWEST_NUMBERS:
            marked_header = [split_labels(line, mark) for line in header if mark in line]
            plain_header = [split_labels(line, likeliest) for line in header]
            if _has_truer_fields(marked_rows, marked_header, plain_rows, plain_header):
                return mark
    return likeliest


def true_cells(header: Sequence[str], rows: Sequence[str]) -> list[range]:
    """Those that the header states, if these rows keep to them. A ruler may be a mere ornament."""
    cells = stated_cells(header)
    if not cells or not all(fits_cells(row, cells) for row in rows):
        return []
    if described_columns(header) or ipac_lines(header):
        return cells
    words = [split_labels(line, None) for line in header if not is_ruler(line)]
    over_cells = [line[: cells[-1].stop] for line in header if not is_ruler(line)]
    fitting = [texts_in(line, cells) for line in over_cells if fits_cells(line, cells)]
    labels = words + [texts for texts in fitting if all(texts)]
    in_cells = [texts_in(row, cells) for row in rows]
    return cells if _has_truer_fields(in_cells, labels, [row.split() for row in rows], words) else []
