"""Tables of numbers in text files: finding the delimiter, the decimal mark and the header, and parsing the rows."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.text.file import TextFile, decoded

SAMPLE_BYTES, SAMPLE_ROWS = 1 << 18, 200
_NUMBER = re.compile(r"[-+\u2212]?((\d+[.,]?\d*|[.,]\d+)([edED][-+\u2212]?\d+)?|nan|inf|infinity)", re.IGNORECASE)
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
# A spreadsheet's error in a row's first cell starts with # too.
_OPENS_COMMENT = r"#(?!N/A\b|NAME\?|(?:VALUE|REF|NUM|NULL|DIV/0)!)"
_COMMENT = re.compile(rf"(?m)^[ \t]*{_OPENS_COMMENT}.*|[ \t]#[ \t].*".encode())
_NAME = re.compile(r"(?!(?:na|null|none)$)[a-z_]\w*(?: [a-z]\w*)* ?[:=]?", re.IGNORECASE)
_DELIMITERS = (",", ";", "\t", "|", None)


def split_fields(line: str, delimiter: str | None) -> list[str]:
    if "#" in line:
        line = re.sub(r"[ \t]#[ \t].*", "", line)
    if '"' not in line:
        return [field.strip() for field in line.split(delimiter)]
    spaced = line if delimiter else line.replace("\t", " ").strip()
    try:
        return [
            field.strip() for field in next(csv.reader([spaced], delimiter=delimiter or " ", skipinitialspace=True))
        ]
    except csv.Error:
        return [line]


def units_in_yaml(text: str) -> dict[str, str]:
    """By the column's name, from astropy's description of a table."""
    return dict(re.findall(r"name: *([^,\n]+)(?:,|\n#?) *unit: *([^,}\n]+)", text))


def _numbers_in(fields: list[str]) -> int:
    return sum(map(bool, map(_NUMBER.fullmatch, fields)))


def _is_damaged_pair(fields: list[str], width: int) -> bool:
    """A row of two columns with one number, unless it is a fact such as "redshift 1"."""
    return len(fields) == width == 2 and _numbers_in(fields) == 1 and not _NAME.fullmatch(fields[0])


class TextTable:
    """`header` holds the lines above the first row, and `sample` the fields of the first rows."""

    def __init__(self, path: Path) -> None:
        self.path, self.file = path, TextFile(path)
        offset, block = next(self.file.lines(0, SAMPLE_BYTES), (0, b""))
        lines = []
        for raw in block.split(b"\n"):
            if raw.strip(b' \t,;"\x1a'):
                lines.append((offset, decoded(raw).replace("\xa0", " ")))
            offset += len(raw) + 1
        body = [(offset, line) for offset, line in lines if not re.match(_OPENS_COMMENT, line.lstrip(' \t"'))]
        self.delimiter = max(_DELIMITERS, key=lambda mark: self._score([line for _, line in body[-SAMPLE_ROWS:]], mark))
        rows = [(offset, split_fields(line, self.delimiter)) for offset, line in body[: 5 * SAMPLE_ROWS]]
        rows = self._without_header(rows)
        self.start, self.sample = rows[0][0], [fields for _, fields in rows[:SAMPLE_ROWS]]
        self.header = [line for offset, line in lines if offset < self.start]
        self.width = Counter(map(len, self.sample)).most_common(1)[0][0]
        self.decimal_comma = self.delimiter != "," and self._uses_decimal_comma()

    @staticmethod
    def _score(lines: list[str], delimiter: str | None) -> float:
        rows = [split_fields(line, delimiter) for line in lines]
        counts = [(_numbers_in(row), sum(map(bool, row))) for row in rows]
        return sum(numbers / filled for numbers, filled in counts if numbers >= 2)

    def _without_header(self, rows: list[tuple[int, list[str]]]) -> list[tuple[int, list[str]]]:
        row_shapes = [(len(fields), _numbers_in(fields)) for _, fields in rows]
        shapes = Counter(shape for shape in row_shapes if shape[1] >= 2)
        if not shapes:
            raise InputError(
                f"{self.path} has no rows of numbers. Give a table of them, or a snapshot in a known format."
            )
        (width, numbers), _ = shapes.most_common(1)[0]
        # A damaged first row must count as a row, to be reported, rather than be skipped as a title.
        first = next(
            place
            for place, (length, count) in enumerate(row_shapes)
            if count >= 2 and (2 * count > length or (length == width and count >= numbers - 1))
        )
        while first and _is_damaged_pair(rows[first - 1][1], width):
            first -= 1
        labels = [field for field in rows[first][1] if field]
        later = " ".join(" ".join(fields) for _, fields in rows[first + 1 : first + 4])
        if first == 0 and labels == [str(number) for number in range(len(labels))] and "." in later:
            raise InputError(
                f"the first line of {self.path}, {' '.join(labels)}, could be a row or the columns' numbers. "
                "Name the columns (x, y, z) or remove the line; if it is a row, write it with decimal points."
            )
        return rows[first:]

    def _uses_decimal_comma(self) -> bool:
        numbers = [field for row in self.sample for field in row if _NUMBER.fullmatch(field)]
        with_comma = [number for number in numbers if "," in number]
        if with_comma and (with_point := next((number for number in numbers if "." in number), None)):
            raise InputError(
                f"{self.path} mixes commas ({with_comma[0]}) and points ({with_point}) in its numbers. "
                "Save the file with one decimal mark and no thousands separators."
            )
        if with_comma and self.delimiter != ";" and all(map(_MAYBE_THOUSANDS.fullmatch, with_comma)):
            raise InputError(
                f"in {self.path}, the comma of {with_comma[0]} could mark decimals or thousands. "
                "Save the file with decimal points and no thousands separators."
            )
        return bool(with_comma)

    def _cleaned(self, block: bytes) -> bytes:
        """Plain numbers and delimiters, without comments or empty rows."""
        if not block.isascii():
            block = decoded(block).replace("\u2212", "-").replace("\xa0", " ").encode("ascii", "replace")
        if b'"' in block:
            separators = (self.delimiter or " \t").encode()
            mask = bytes.maketrans(separators, b"_" * len(separators))
            block = re.sub(rb'"([^"\n]*)"', lambda found: found[1].strip().translate(mask) or b"_", block)
        if b"#" in block:
            block = _COMMENT.sub(b"", block)
        block = re.sub(rb"\n[ \t,;_\x1a\n]*\n", b"\n", b"\n" + block)[1:]
        return block.translate(
            bytes.maketrans(b"dD,.", b"ee.?") if self.decimal_comma else bytes.maketrans(b"dD", b"ee")
        )

    def _widths(self, block: bytes) -> np.ndarray:
        text = np.frombuffer(block, np.uint8)
        marks = text == ord(self.delimiter) if self.delimiter else (text[1:] <= 32) & (text[:-1] > 32)
        ends = np.searchsorted(np.flatnonzero(marks), np.flatnonzero(text == 10))
        return np.diff(ends, prepend=0) + bool(self.delimiter)

    def _parse(self, block: bytes, kinds: dict[int, str]) -> np.ndarray:
        block, dtype = self._cleaned(block), np.dtype([(str(number), kind) for number, kind in kinds.items()])
        if not block:
            return np.empty(0, dtype)
        widths = self._widths(block)
        if np.any(widths != self.width):
            raise ValueError(f"it has {widths[widths != self.width][0]} columns where the others have {self.width}")
        try:
            return np.loadtxt(io.BytesIO(block), dtype, None, self.delimiter, usecols=list(kinds), ndmin=1)
        except (ValueError, OverflowError):
            raise ValueError(f"one of the columns {sorted(kinds)} (counted from 0) is not a number") from None

    def _blame(self, offset: int, block: bytes, kinds: dict[int, str]) -> InputError:
        """Bisect to the first bad line."""
        while True:
            middle = block.find(b"\n", len(block) // 2, len(block) - 1) + 1 or block.rfind(b"\n", 0, len(block) - 1) + 1
            try:
                self._parse(block[:middle] or block, kinds)
                if not middle:
                    return InputError(f"cannot read the rows of {self.path}. Check its delimiters.")
                offset, block = offset + middle, block[middle:]
            except ValueError as error:
                if not middle:
                    where = f"line {self.file.line_number(offset)} of {self.path}"
                    return InputError(
                        f"cannot read {where}: {error}: {decoded(block).strip()[:80]!r}. Correct that line."
                    )
                block = block[:middle]

    def rows(self, kinds: dict[int, str], start: int = 0, stop: float = np.inf) -> Iterator[dict[int, np.ndarray]]:
        """The numbered columns, with their dtypes, of the lines that begin in [start, stop) bytes after the header."""
        for offset, block in self.file.lines(self.start + start, self.start + stop):
            yield self.parsed(offset, block, kinds)

    def parsed(self, offset: int, block: bytes, kinds: dict[int, str]) -> dict[int, np.ndarray]:
        """The same, of a block of whole lines."""
        try:
            table = self._parse(block, kinds)
        except ValueError:
            raise self._blame(offset, block, kinds) from None
        return {number: table[str(number)] for number in kinds}

    def stated_units(self) -> dict[str, str]:
        """By the column's name, as an ECSV header gives them."""
        return units_in_yaml("\n".join(self.header))

    def labels_of(self, line: str) -> list[str]:
        """A line of the header, split as if it named the columns."""
        line = line.strip(" ").lstrip("#").strip(" ")
        if self.delimiter and self.delimiter in line:
            return split_fields(line, self.delimiter)
        return re.findall(r'(?:"[^"]*"|[^\s,]+)(?:\s+(?:\[[^\]]*\]|\([^)]*\)))?', line)  # a unit stays with its name
