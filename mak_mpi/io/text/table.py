"""Tables of numbers in text files: finding the header, the rows and the decimal mark, and parsing the rows."""

import io
import math
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.text.annotations import annotations_of
from mak_mpi.io.text.astropy_meta import ecsv_meta
from mak_mpi.io.text.cells import described_columns, fits_cells, is_ruler, one_word_a_cell, texts_in
from mak_mpi.io.text.fields import (
    DELIMITERS,
    FEWEST_NUMBERS,
    NUMBER,
    count_numbers,
    is_row,
    likeliest_delimiter,
    split_fields,
    split_labels,
    true_cells,
    true_delimiter,
    usual_width,
)
from mak_mpi.io.text.file import TextFile, decoded

SAMPLE_BYTES = 1 << 18
SAMPLE_ROWS = 200
LINES_SEARCHED = 5 * SAMPLE_ROWS  # for the first row
QUOTED_LETTERS = 80  # of a bad line, in a message

_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
# A spreadsheet's error in a row's first cell starts with # too.
_ERRORS = r"N/A\b|NAME\?|(?:VALUE|REF|NUM|NULL|DIV/0)!"
_OPENS_COMMENT = rf"#(?!{_ERRORS})"
_ERROR_CELL = re.compile(rf"#(?={_ERRORS})".encode())
# A spreadsheet quotes a comment that has a delimiter in it. With numbers after it, it is a row's name instead.
_QUOTED_COMMENT = rf'"{_OPENS_COMMENT}(?=(?:[^"\r\n]|"")*(?:"[^\d\r\n]*)?(?![^\r\n]))'
_OPENS_QUOTED_COMMENT = re.compile(rf"(?<![^\r\n])([ \t]*){_QUOTED_COMMENT}".encode())
_COMMENT_LINE = re.compile(rf"[ \t]*(?:{_OPENS_COMMENT}|{_QUOTED_COMMENT})")
_COMMENT = re.compile(rb"(?m)^[ \t]*#.*|[ \t]#[ \t].*")
_EMPTY_ROWS = re.compile(rb"\n[ \t,;_\x1a\n]*\n")
_NAME_OF_FACT = re.compile(r"(?!(?:na|null|none)$)[a-z_]\w*(?: [a-z]\w*)* ?[:=]?", re.IGNORECASE)
_MISSING = {"", "_", "--", "na", "n/a", "?n/a", "null", "none"}  # as they are in a cleaned block
_FORTRAN_EXPONENTS = bytes.maketrans(b"dD", b"ee")
_AND_DECIMAL_COMMAS = bytes.maketrans(b"dD,.", b"ee.?")  # a point among them must not pass for a number


class _Line(NamedTuple):
    offset: int
    text: str


class _RowShape(NamedTuple):
    fields: int
    numbers: int


def _texts_of(lines: list[_Line]) -> list[str]:
    return [line.text for line in lines]


def _texts_above(lines: list[_Line], offset: int) -> list[str]:
    return [line.text for line in lines if line.offset < offset]


def _end_of_description(lines: list[_Line]) -> int:
    """The number of lines in a header that lists the columns' bytes, which could pass for rows. A ruler ends it."""
    texts = _texts_of(lines[:LINES_SEARCHED])
    if not described_columns(texts):
        return 0
    return max((number for number, text in enumerate(texts[:-1], start=1) if is_ruler(text)), default=0)


def _ends_word(text: np.ndarray) -> np.ndarray:
    """For each byte but the last, whether it is a letter that a blank or a line break follows."""
    return (text[1:] <= ord(" ")) & (text[:-1] > ord(" "))


def _could_be_row(shape: _RowShape, usual: _RowShape) -> bool:
    """A damaged first row must count as a row, to be reported, rather than be skipped as a title."""
    is_mostly_numbers = 2 * shape.numbers > shape.fields
    is_nearly_usual = shape.fields == usual.fields and shape.numbers >= usual.numbers - 1
    return shape.numbers >= FEWEST_NUMBERS and (is_mostly_numbers or is_nearly_usual)


def _is_damaged_pair(fields: list[str], width: int) -> bool:
    """A row of two columns with one number, unless it is a fact such as "redshift 1"."""
    return len(fields) == width == 2 and count_numbers(fields) == 1 and not _NAME_OF_FACT.fullmatch(fields[0])


def _number_or_nan(field: str) -> float:
    return np.nan if field.strip().lower() in _MISSING else float(field)


class TextTable:
    """A file's layout, found from a sample at its top.

    Attributes
    ----------
    header
        The lines above the first row.
    start
        The offset of the first row.
    sample
        The fields of the first rows, whose text is in `sample_lines`.
    cells
        Where each column lies in a line, if the header states that and no delimiter does.
    width
        The number of columns.
    optional
        The columns in which an empty field is a missing value, and is read as NaN.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.file = TextFile(path)
        self.optional: set[int] = set()
        lines = self._filled_lines()
        body = lines[_end_of_description(lines) :]
        uncommented = [line for line in body if not _COMMENT_LINE.match(line.text)]
        self.is_ecsv = bool(lines) and lines[0].text.startswith("# %ECSV")
        self.delimiter = self._delimiter_of(lines, uncommented)
        rows = [split_fields(line.text, self.delimiter) for line in uncommented[:LINES_SEARCHED]]
        first = self._first_row(rows)
        self.cells: list[range] = []
        if not self.delimiter and not self.is_ecsv:
            header = _texts_above(lines, uncommented[first].offset)
            self.cells = true_cells(header, _texts_of(uncommented[first : first + SAMPLE_ROWS]))
        if self.cells:
            rows = [split_fields(self._masked_line(line.text), None) for line in uncommented[:LINES_SEARCHED]]
            first = self._first_row(rows)
        self.start = uncommented[first].offset
        self.sample = rows[first : first + SAMPLE_ROWS]
        self.sample_lines = _texts_of(uncommented[first : first + SAMPLE_ROWS])
        self.header = _texts_above(lines, self.start)
        self.width = usual_width(self.sample)
        self.decimal_comma = self.delimiter != "," and self._uses_decimal_comma()
        self.annotations = annotations_of(self.header, self.width, self.labels_of)

    def _delimiter_of(self, lines: list[_Line], uncommented: list[_Line]) -> str | None:
        if self.is_ecsv and len(uncommented) > 1:
            stated = ecsv_meta(_texts_of(lines)).delimiter.strip(" ") or None
            if stated in DELIMITERS and is_row(uncommented[1].text, stated):  # a spreadsheet may have changed it
                return stated
        latest = _texts_of(uncommented[-SAMPLE_ROWS:])
        likeliest = likeliest_delimiter(latest)
        start = next((line.offset for line in uncommented if is_row(line.text, likeliest)), 0)
        return true_delimiter(likeliest, _texts_above(lines, start)[-SAMPLE_ROWS:], latest)

    def _masked_line(self, line: str) -> str:
        return one_word_a_cell(line.encode(), self.cells).decode()

    def _filled_lines(self) -> list[_Line]:
        """Those near the top that have more than delimiters."""
        offset, block = next(self.file.lines(0, SAMPLE_BYTES), (0, b""))
        lines = []
        for raw in block.split(b"\n"):
            if raw.strip(b' \t,;"\x1a'):
                lines.append(_Line(offset, decoded(raw).replace("\xa0", " ")))
            offset += len(raw) + 1
        return lines

    def _first_row(self, rows: list[list[str]]) -> int:
        """Its place among lines that may begin with titles and labels."""
        shapes = [_RowShape(len(fields), count_numbers(fields)) for fields in rows]
        counts = Counter(shape for shape in shapes if shape.numbers >= FEWEST_NUMBERS)
        if not counts:
            raise InputError(
                f"{self.path} has no rows of numbers. Give a table of them, or a snapshot in a known format."
            )
        usual = max(counts, key=counts.__getitem__)
        first = next(place for place, shape in enumerate(shapes) if _could_be_row(shape, usual))
        while first > 0 and _is_damaged_pair(rows[first - 1], usual.fields):
            first -= 1
        if first == 0:
            self._refuse_numbers_as_labels(rows)
        return first

    def _refuse_numbers_as_labels(self, rows: list[list[str]]) -> None:
        """pandas labels unnamed columns 0, 1, 2, which could also be a point."""
        labels = [field for field in rows[0] if field]
        counts_up = labels == [str(number) for number in range(len(labels))]
        if counts_up and any("." in field for fields in rows[1:4] for field in fields):
            raise InputError(
                f"the first line of {self.path}, {' '.join(labels)}, could be a row or the columns' numbers. "
                "Name the columns (x, y, z) or remove the line; if it is a row, write it with decimal points."
            )

    def _uses_decimal_comma(self) -> bool:
        numbers = [field for row in self.sample for field in row if NUMBER.fullmatch(field)]
        with_comma = [number for number in numbers if "," in number]
        if not with_comma:
            return False
        with_point = [number for number in numbers if "." in number]
        if with_point:
            raise InputError(
                f"{self.path} mixes commas ({with_comma[0]}) and points ({with_point[0]}) in its numbers. "
                "Save the file with one decimal mark and no thousands separators."
            )
        if self.delimiter != ";" and all(map(_MAYBE_THOUSANDS.fullmatch, with_comma)):
            raise InputError(
                f"in {self.path}, the comma of {with_comma[0]} could mark decimals or thousands. "
                "Save the file with decimal points and no thousands separators."
            )
        return True

    def _unquoted(self, block: bytes) -> bytes:
        """Each quoted field stays one field: underscores take the place of its delimiters, or of nothing."""
        separators = (self.delimiter or " \t").encode() + b"#"
        masking = bytes.maketrans(separators, b"_" * len(separators))
        return re.sub(rb'"([^"\n]*)"', lambda quoted: quoted[1].strip().translate(masking) or b"_", block)

    def masked(self, block: bytes) -> bytes:
        """A block of the same length, in which a line is a comment if it starts with #, and a cell is one word."""
        if b"#" in block:
            block = _ERROR_CELL.sub(b"?", block)
        if b'"#' in block:
            block = _OPENS_QUOTED_COMMENT.sub(rb"\1##", block)
        return one_word_a_cell(block, self.cells) if self.cells else block

    def _cleaned(self, block: bytes) -> bytes:
        """Plain numbers and delimiters, without comments or empty rows."""
        block = self.masked(block)
        if not block.isascii():
            block = decoded(block).replace("\u2212", "-").replace("\xa0", " ").encode("ascii", "replace")
        if b'"' in block:
            block = self._unquoted(block)
        if b"#" in block:
            block = _COMMENT.sub(b"", block)
        block = _EMPTY_ROWS.sub(b"\n", b"\n" + block).removeprefix(b"\n")
        return block.translate(_AND_DECIMAL_COMMAS if self.decimal_comma else _FORTRAN_EXPONENTS)

    def _widths(self, block: bytes) -> np.ndarray:
        """The number of fields in each line of a cleaned block."""
        text = np.frombuffer(block, np.uint8)
        marks = text == ord(self.delimiter) if self.delimiter else _ends_word(text)
        marks_so_far = np.searchsorted(np.flatnonzero(marks), np.flatnonzero(text == ord("\n")))
        marks_per_line = np.diff(marks_so_far, prepend=0)
        return marks_per_line + 1 if self.delimiter else marks_per_line

    def _parse(self, block: bytes, dtypes: dict[int, str]) -> np.ndarray:
        """Records whose fields are named by the columns' numbers. A ValueError says what is wrong with a line."""
        block = self._cleaned(block)
        record = np.dtype([(str(number), dtype) for number, dtype in dtypes.items()])
        if not block:
            return np.empty(0, record)
        widths = self._widths(block)
        wrong_widths = widths[widths != self.width]
        if len(wrong_widths):
            raise ValueError(f"it has {wrong_widths[0]} columns where the others have {self.width}")
        layout: dict[str, Any] = {"delimiter": self.delimiter, "usecols": list(dtypes), "comments": None, "ndmin": 1}
        if self.optional & dtypes.keys():
            layout["converters"] = dict.fromkeys(self.optional & dtypes.keys(), _number_or_nan)
        try:
            return np.loadtxt(io.BytesIO(block), record, encoding="ascii", **layout)
        except (ValueError, OverflowError):
            raise ValueError(f"one of the columns {sorted(dtypes)} (counted from 0) is not a number") from None

    def _fault_in(self, block: bytes, dtypes: dict[int, str]) -> ValueError | None:
        try:
            self._parse(block, dtypes)
        except ValueError as error:
            return error
        return None

    def _error_at_first_bad_line(self, offset: int, block: bytes, dtypes: dict[int, str]) -> InputError:
        """By bisection."""
        while middle := _line_start_near_middle(block):
            if self._fault_in(block[:middle], dtypes):
                block = block[:middle]
            else:
                offset += middle
                block = block[middle:]
        fault = self._fault_in(block, dtypes)
        if fault is None:
            return InputError(f"cannot read the rows of {self.path}. Check its delimiters.")
        where = f"line {self.file.line_number(offset)} of {self.path}"
        line = decoded(block).strip()[:QUOTED_LETTERS]
        return InputError(f"cannot read {where}: {fault}: {line!r}. Correct that line.")

    def parsed(self, offset: int, block: bytes, dtypes: dict[int, str]) -> dict[int, np.ndarray]:
        """The numbered columns, with their dtypes, of a block of whole lines that lies at `offset`."""
        try:
            records = self._parse(block, dtypes)
        except ValueError:
            raise self._error_at_first_bad_line(offset, block, dtypes) from None
        return {number: records[str(number)] for number in dtypes}

    def rows(self, dtypes: dict[int, str], start: int = 0, stop: float = math.inf) -> Iterator[dict[int, np.ndarray]]:
        """The same, in blocks, of the lines that begin in [start, stop) bytes after the header."""
        for offset, block in self.file.lines(self.start + start, self.start + stop):
            yield self.parsed(offset, block, dtypes)

    def stated_units(self) -> dict[str, str]:
        """By the column's label."""
        return self.annotations.units

    def label_lines(self) -> list[str]:
        """Those of the header that could name the columns."""
        return [line for line in self.header if line not in self.annotations.lines]

    def labels_of(self, line: str) -> list[str]:
        """A line of the header, split as if it named the columns."""
        if self.cells and line.startswith("|"):
            return [label.strip(" -") for label in line.split("|")[1:-1]]
        uncommented = re.sub("^#", " ", line)
        if self.cells and fits_cells(uncommented, self.cells):
            return texts_in(uncommented, self.cells)
        return split_labels(line, self.delimiter)


def _line_start_near_middle(block: bytes) -> int:
    """0 if the block is one line."""
    last = len(block) - 1
    line_break = block.find(b"\n", len(block) // 2, last)
    if line_break < 0:
        line_break = block.rfind(b"\n", 0, last)
    return line_break + 1
