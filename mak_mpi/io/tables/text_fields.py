"""Replacing some fields in the lines of a text table, and leaving every other byte as it is.

All the bytes of a block are classified at once, by the rules with which io/text/table.py parses them.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from mak_mpi.io.tables.precision import rounded_to
from mak_mpi.io.tables.text_alignment import WideCell
from mak_mpi.io.text.cells import character_places

DECIMALS = 10
LONGEST_NUMBER = 32
# A no-break space is A0 in Latin-1 and C2 A0 in UTF-8, where C3 A0 is a letter.
_HARD_SPACE = 0xA0
_HARD_SPACE_LEAD = 0xC2
_LETTER_LEAD = 0xC3


def _any_of(text: np.ndarray, characters: bytes) -> np.ndarray:
    is_wanted = np.zeros(256, bool)
    is_wanted[list(characters)] = True
    return is_wanted[text]


def _next(values: np.ndarray) -> np.ndarray:
    return np.roll(values, -1)


def _previous(values: np.ndarray) -> np.ndarray:
    return np.roll(values, 1)


def _is_blank(text: np.ndarray) -> np.ndarray:
    leads_hard_space = (text == _HARD_SPACE_LEAD) & (_next(text) == _HARD_SPACE)
    is_hard_space = ((text == _HARD_SPACE) | leads_hard_space) & (_previous(text) != _LETTER_LEAD)
    return _any_of(text, b" \t") | is_hard_space


def spelled(values: np.ndarray, dtype: np.dtype, decimal_comma: bool) -> np.ndarray:
    """As an array of byte strings, which a reader can take for numbers of that type."""
    values = rounded_to(dtype, values)
    numbers = np.round(values, DECIMALS) if dtype.kind == "f" else values.astype(dtype)
    texts = numbers.astype(f"S{LONGEST_NUMBER}")
    if decimal_comma:
        letters = texts.view(np.uint8)
        letters[letters == ord(".")] = ord(",")
    return texts


def _end_to_end(texts: np.ndarray, least_lengths: np.ndarray | int) -> tuple[np.ndarray, np.ndarray]:
    """The texts' bytes, with blanks before those that are too short, and each one's length."""
    letters = texts.view(np.uint8).reshape(len(texts), texts.itemsize)
    lengths = np.count_nonzero(letters, axis=1)
    blanks = np.maximum(least_lengths - lengths, 0)
    joined = letters[letters > 0]
    if blanks.any():
        joined = np.insert(joined, np.repeat(np.cumsum(lengths) - lengths, blanks), ord(" "))
    return joined, lengths + blanks


class TextLines:
    """Where the rows of a block, and their fields, lie among its bytes. `rows` numbers the lines that are rows.

    They are found in `masked`, which is the block as `TextTable.masked` gives it.
    """

    def __init__(self, block: bytes, masked: bytes, delimiter: str | None) -> None:
        self._lacks_last_break = not block.endswith((b"\n", b"\r"))
        if self._lacks_last_break:
            block += b"\n"
            masked += b"\n"
        self._block = block
        text = np.frombuffer(masked, np.uint8)
        self._text = text
        self._is_spaced = delimiter is None

        is_break = _any_of(text, b"\r\n")
        starts_crlf = (text == ord("\r")) & (_next(text) == ord("\n"))
        ends_line = is_break & ~starts_crlf
        ends_line[-1] = True
        self._line = np.cumsum(ends_line, dtype=np.int32) - ends_line  # of each byte
        self._line_starts = np.concatenate([[0], np.flatnonzero(ends_line)[:-1] + 1])

        is_quoted = self._quoted_bytes()
        is_blank = _is_blank(text)
        comes_first = self._count_in_line(~is_blank) == 1
        stands_alone = _previous(is_blank) & _next(is_blank)
        opens_comment = (text == ord("#")) & ~is_quoted & (comes_first | stands_alone)
        self._is_outside = is_break | (self._count_in_line(opens_comment) > 0)  # of any field
        is_delimiter = is_blank if delimiter is None else text == ord(delimiter)
        self._separates = is_delimiter & ~is_quoted & ~self._is_outside

        is_content = ~self._is_outside & ~is_blank & ~_any_of(text, b',;_"\x1a')
        self.rows = np.flatnonzero(np.bincount(self._line[is_content], minlength=len(self._line_starts)))

    def _count_in_line(self, marked: np.ndarray) -> np.ndarray:
        """How many bytes of its line are marked, up to and including each."""
        total = np.cumsum(marked, dtype=np.int32)
        before_line = (total - marked)[self._line_starts]
        return total - before_line[self._line]

    def _quoted_bytes(self) -> np.ndarray:
        """A line's last quote opens nothing: it may stand for seconds of arc."""
        is_quote = self._text == ord('"')
        if not is_quote.any():
            return is_quote
        so_far = self._count_in_line(is_quote)
        in_line = np.bincount(self._line[is_quote], minlength=len(self._line_starts))
        return (so_far % 2 == 1) & (so_far < in_line[self._line])

    def _marks_of_lines(self, lines: np.ndarray) -> np.ndarray:
        """For each byte, whether it is in one of these lines."""
        is_marked = np.zeros(len(self._line_starts), bool)
        is_marked[lines] = True
        return is_marked[self._line]

    def _field_bounds(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """The field's first byte in each row, and the one after its last. Padding and quotes lie outside."""
        is_inside = ~self._is_outside & ~self._separates
        if self._is_spaced:
            field_number = self._count_in_line(is_inside & ~_previous(is_inside)) - 1
        else:
            field_number = self._count_in_line(self._separates)
        is_wanted = is_inside & (field_number == number) & self._marks_of_lines(self.rows)
        places = np.flatnonzero(is_wanted & ~_any_of(self._text, b' \t"'))
        row_bounds = np.searchsorted(self._line[places], np.append(self.rows, len(self._line_starts)))
        return places[row_bounds[:-1]], places[row_bounds[1:] - 1] + 1

    @cached_property
    def _places(self) -> np.ndarray:
        return character_places(self._block)

    @cached_property
    def _filled_bytes(self) -> np.ndarray:
        """The offsets of all but the blanks. The last line break also stands for the one before the block."""
        return np.concatenate([[-1], np.flatnonzero(self._text != ord(" "))])

    def _needs_blank_beside(self, offsets: np.ndarray) -> np.ndarray:
        letters = self._text[offsets]
        return ~_any_of(letters, b"\r\n") if self._is_spaced else letters == ord("#")

    def _with_padding(self, starts: np.ndarray, stops: np.ndarray, cell: range) -> tuple[np.ndarray, np.ndarray]:
        """The bounds of fields, with the blanks that fill their cell. One stays beside other words."""
        before = self._filled_bytes[np.searchsorted(self._filled_bytes, starts) - 1]
        after = self._filled_bytes[np.searchsorted(self._filled_bytes, stops)]
        blanks_before = starts - before - 1 - self._needs_blank_beside(before)
        blanks_after = after - stops - self._needs_blank_beside(after)
        room_before = np.minimum(self._places[starts] - cell.start, blanks_before)
        room_after = np.minimum(cell.stop - self._places[stops], blanks_after)
        return starts - np.maximum(room_before, 0), stops + np.maximum(room_after, 0)

    def rewritten(self, keep: np.ndarray, texts: Mapping[int, np.ndarray], widened: Mapping[int, WideCell]) -> bytes:
        """The block without the rows that are not kept, and with these texts in these fields of the others."""
        depth_steps = np.zeros(len(self._text) + 1, np.int8)  # +1 where an old field starts, and -1 after its end
        old_places = []
        new_letters = []
        for number, new_texts in texts.items():
            starts, stops = self._field_bounds(number)
            least_lengths = 0
            if number in widened:
                starts, stops = self._with_padding(starts, stops, widened[number].cell)
                least_lengths = (stops - starts)[keep] + widened[number].growth
            depth_steps[starts[keep]] += 1
            depth_steps[stops[keep]] -= 1
            letters, lengths = _end_to_end(new_texts, least_lengths)
            old_places.append(np.repeat(starts[keep], lengths))
            new_letters.append(letters)

        stays = (np.cumsum(depth_steps[:-1]) == 0) & ~self._marks_of_lines(self.rows[~keep])
        if self._lacks_last_break:
            stays[-1] = False
        new_place = np.cumsum(stays) - stays
        places = new_place[np.concatenate(old_places)]
        return np.insert(np.frombuffer(self._block, np.uint8)[stays], places, np.concatenate(new_letters)).tobytes()
