"""Text catalogues. Only the replaced fields change: headers, comments, delimiters, line endings and encoding stay."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.tables.base import Append, Piece, Span, Values, created, is_gzipped
from mak_mpi.io.text.file import LONGEST_LINE
from mak_mpi.io.text.table import TextTable

PIECE_BYTES = 1 << 21  # finding the fields takes some 40 bytes for each
DECIMALS = 10


def _any_of(text: np.ndarray, characters: bytes) -> np.ndarray:
    wanted = np.zeros(256, bool)
    wanted[list(characters)] = True
    return wanted[text]


class _Lines:
    """Where the rows of a block, and their fields, lie among its bytes. The block ends with a line."""

    def __init__(self, block: bytes, delimiter: str | None) -> None:
        self.text = text = np.frombuffer(block, np.uint8)
        breaks = _any_of(text, b"\r\n")
        ends = breaks & ~((text == ord("\r")) & (np.roll(text, -1) == ord("\n")))
        ends[-1] = True
        self.line = np.cumsum(ends, dtype=np.int32) - ends
        self._starts = np.concatenate([[0], np.flatnonzero(ends)[:-1] + 1])
        quoted = self._so_far(text == ord('"')) % 2 == 1
        hard_space = (text == 0xA0) | ((text == 0xC2) & (np.roll(text, -1) == 0xA0))
        blank = _any_of(text, b" \t") | (hard_space & (np.roll(text, 1) != 0xC3))
        hashes = (text == ord("#")) & ~quoted
        opens = hashes & ((self._so_far(~blank) == 1) | (np.roll(blank, 1) & np.roll(blank, -1)))
        self._outside = breaks | (self._so_far(opens) > 0)
        self._separates = ~quoted & (blank if delimiter is None else text == ord(delimiter)) & ~self._outside
        self._is_spaced = delimiter is None
        content = ~self._outside & ~blank & ~_any_of(text, b',;_"\x1a')
        self.rows = np.flatnonzero(np.bincount(self.line[content], minlength=len(self._starts)))

    def _so_far(self, marked: np.ndarray) -> np.ndarray:
        """How many bytes of its line are marked, up to and including each."""
        total = np.cumsum(marked, dtype=np.int32)
        return total - (total - marked)[self._starts][self.line]

    def field(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """Its first byte in each row, and the one after its last."""
        inside = ~self._outside & ~self._separates
        begins = inside & ~np.roll(inside, 1)
        counted = self._so_far(begins) - 1 if self._is_spaced else self._so_far(self._separates)
        is_row = np.zeros(len(self._starts), bool)
        is_row[self.rows] = True
        places = np.flatnonzero(inside & (counted == number) & is_row[self.line] & ~_any_of(self.text, b' \t"'))
        bounds = np.searchsorted(self.line[places], np.append(self.rows, len(self._starts)))
        return places[bounds[:-1]], places[bounds[1:] - 1] + 1


def _spelled(values: np.ndarray, decimal_comma: bool) -> tuple[np.ndarray, np.ndarray]:
    """The numbers' bytes end to end, and each one's length."""
    letters = np.round(values, DECIMALS).astype("S32").view(np.uint8).reshape(len(values), 32)
    if decimal_comma:
        letters[letters == ord(".")] = ord(",")
    return letters[letters > 0], np.count_nonzero(letters, axis=1)


class TextCatalogue:
    def __init__(self, path: Path, ranks: int, suits: Callable[[list[str]], bool]) -> None:
        """`suits` tells whether a line of the header could name the columns."""
        self.path, self.format, self._table = path, "text", TextTable(path)
        width = self._table.width
        lines = [self._table.labels_of(line) for line in reversed(self._table.header)]
        lines = [labels + [""] * (width - len(labels)) for labels in lines if self._names_every_column(labels)]
        self.labels = next(filter(suits, lines), lines[0] if lines else [""] * width)[:width]
        stated = self._table.stated_units()
        self.units = [stated.get(label, "") for label in self.labels]
        self.spans = self._whole_lines(ranks)

    def _names_every_column(self, labels: list[str]) -> bool:
        """Trailing delimiters leave empty labels, or empty fields."""
        unnamed = any(field for row in self._table.sample for field in row[len(labels) :])
        return not unnamed and not any(labels[self._table.width :])

    def _whole_lines(self, ranks: int) -> list[Span]:
        start, size = self._table.start, self._table.file.size()
        step, spans = max(4096, min(PIECE_BYTES, (size - start) // ranks)), []
        with self._table.file.open() as stream:
            while start < size:
                stop = stream.seek(min(start + step, size))
                ahead = b""
                while not (end := re.search(rb"\r\n|\n|\r(?=[^\n])", ahead)) and (more := stream.read(256)):
                    ahead += more
                    if len(ahead) > LONGEST_LINE:
                        raise InputError(f"{self.path} has a line of over {LONGEST_LINE} bytes. Write a row a line.")
                spans.append((start, stop + end.end() if end else size))
                start = spans[-1][1]
        return spans

    def _rewritten(self, block: bytes, keep: np.ndarray, values: Values) -> bytes:
        is_cut_short = not block.endswith((b"\n", b"\r"))
        lines = _Lines(block + b"\n" * is_cut_short, self._table.delimiter)
        if len(lines.rows) != len(keep):
            raise InputError(f"cannot tell the rows of {self.path} from its comments. Remove those among the rows.")
        is_dropped = np.zeros(lines.line[-1] + 1, bool)
        is_dropped[lines.rows[~keep]] = True
        steps, places, letters = np.zeros(len(lines.text) + 1, np.int8), [], []
        for number, replacement in values.items():
            first, after = (bound[keep] for bound in lines.field(number))
            steps[first] += 1
            steps[after] -= 1
            spelled, lengths = _spelled(replacement, self._table.decimal_comma)
            places.append(np.repeat(first, lengths))
            letters.append(spelled)
        stays = (np.cumsum(steps[:-1]) == 0) & ~is_dropped[lines.line]
        stays[-1] &= not is_cut_short
        new_place = np.cumsum(stays) - stays
        return np.insert(lines.text[stays], new_place[np.concatenate(places)], np.concatenate(letters)).tobytes()

    @contextmanager
    def reader(self, columns: Sequence[int]) -> Iterator[Callable[[Span], Piece]]:
        def read(span: Span) -> Piece:
            stream.seek(span[0])
            block = stream.read(span[1] - span[0])
            values = self._table.parsed(span[0], block.replace(b"\r", b"\n") + b"\n", dict.fromkeys(columns, "f8"))
            return Piece(values, lambda keep, replaced: self._rewritten(block, keep, replaced))

        with self._table.file.open() as stream:
            yield read

    @contextmanager
    def writer(self, path: Path, rows: int) -> Iterator[Append]:
        encode = self._table.file.encoder()
        with self._table.file.open() as source, created(path, is_gzipped(self.path)) as target:
            target.write(encode(source.read(self._table.start)))
            yield lambda block: target.write(encode(block))
