"""Text as people save it: gzipped or not, with byte-order marks, in UTF-16, with any line ending."""

import codecs
import io
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mak_mpi.errors import InputError
from mak_mpi.io.gzipped import content_size, open_content
from mak_mpi.io.rereading import RereadFile

BLOCK_BYTES = 1 << 22
LONGEST_LINE = 1 << 20
OPENING_BYTES = 1 << 15
HEAD_BYTES = 4096
ASCII_SHARE = 0.9  # of the characters of a table, at least
# UTF-32's little-endian mark begins with that of UTF-16, so it comes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _looks_like_utf16(high_bytes: bytes, low_bytes: bytes) -> bool:
    return high_bytes.count(0) > ASCII_SHARE * len(high_bytes) and 0 not in low_bytes


def _wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, from its mark or from the zeros between its letters; None for any other text."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    even_bytes = head[::2]
    odd_bytes = head[1::2]
    if _looks_like_utf16(high_bytes=odd_bytes, low_bytes=even_bytes):
        return "utf-16-le"
    if _looks_like_utf16(high_bytes=even_bytes, low_bytes=odd_bytes):
        return "utf-16-be"
    return None


def decoded(data: bytes) -> str:
    """Legacy code pages differ only in letters, which no number holds."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("latin-1")


class TextFile:
    """Offsets count the bytes of the content once it is decompressed and, if it is UTF-16 or 32, made UTF-8."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._content = RereadFile(path)
        with open_content(path) as stream:
            head = stream.read(HEAD_BYTES)
        self._wide_encoding = _wide_encoding(head)
        self.is_binary = not self._wide_encoding and 0 in head

    def _stored_blocks(self, start: int) -> Iterator[bytes]:
        with open_content(self.path) as stream:
            stream.seek(start)
            while block := stream.read(BLOCK_BYTES):
                yield block

    def _blocks(self, start: int) -> Iterator[bytes]:
        """The content from that offset on."""
        if not self._wide_encoding:
            yield from self._stored_blocks(start)
            return
        decoder = codecs.getincrementaldecoder(self._wide_encoding)()
        to_skip = start
        for stored in self._stored_blocks(0):
            block = decoder.decode(stored).encode()
            yield block[to_skip:]
            to_skip = max(to_skip - len(block), 0)

    def open(self) -> Any:
        """The content as a stream that can seek. UTF-16 and 32, which only spreadsheets write, are read whole."""
        if self._wide_encoding:
            return io.BytesIO(b"".join(self._blocks(0)))
        return open_content(self.path)

    def open_for_batches(self) -> Any:
        """Like `open`, but quicker if the same parts have been read before. It can only seek and read."""
        return self.open() if self._wide_encoding else self._content.open()

    def in_own_encoding(self, lines: bytes, is_start: bool) -> bytes:
        """Whole lines of the content, as the file stores them. Only its start has a byte-order mark."""
        if not self._wide_encoding:
            return lines
        encoder = codecs.getincrementalencoder(self._wide_encoding)()
        mark = encoder.encode("")
        stored = encoder.encode(lines.decode())
        return mark + stored if is_start else stored

    def size(self) -> int:
        if self._wide_encoding:
            return sum(map(len, self._blocks(0)))
        return content_size(self.path)

    def lines(self, start: int = 0, stop: float = math.inf) -> Iterator[tuple[int, bytes]]:
        """Blocks of the whole lines that begin in [start, stop), with their offsets. CR counts as a newline."""
        # From the byte before `start`, everything up to the first newline belongs to an earlier line.
        offset = max(start - 1, 0)
        is_in_earlier_line = start > 0
        pending = b""  # what has been read from `offset` on
        for block in self._blocks(offset):
            pending += block.replace(b"\r", b"\n")
            skipped = 0
            if is_in_earlier_line:
                skipped = pending.find(b"\n") + 1
                is_in_earlier_line = skipped == 0
            elif offset == 0 and pending.startswith(codecs.BOM_UTF8):
                skipped = len(codecs.BOM_UTF8)
            offset += skipped
            pending = pending[skipped:]
            if not is_in_earlier_line and offset >= stop:
                return

            whole_lines = pending.rfind(b"\n") + 1  # in bytes
            if whole_lines and offset + whole_lines >= stop:
                last_break = pending.index(b"\n", int(stop) - offset - 1)
                yield offset, pending[: last_break + 1]
                return
            if whole_lines:
                yield offset, pending[:whole_lines]
                offset += whole_lines
                pending = pending[whole_lines:]
            if len(pending) > LONGEST_LINE:
                raise InputError(f"{self.path} has a line of over {LONGEST_LINE} bytes. Write one point per line.")
        if pending and not is_in_earlier_line and offset < stop:
            yield offset, pending + b"\n"

    def line_number(self, offset: int) -> int:
        """Counted from 1, as editors do."""
        number = 1
        remaining = offset
        previous_byte = b""  # a CR LF may straddle two blocks
        for block in self._blocks(0):
            before = block[:remaining]
            number += before.count(b"\n") + before.count(b"\r") - (previous_byte + before).count(b"\r\n")
            previous_byte = before[-1:]
            remaining -= len(block)
            if remaining <= 0:
                break
        return number

    def opening(self) -> str:
        """The whole lines that begin near the top."""
        content = b"".join(block for _, block in self.lines(0, OPENING_BYTES))
        return decoded(content).replace("\xa0", " ")

    def text(self) -> str:
        """All of a small file."""
        text = decoded(b"".join(self._blocks(0))).removeprefix("\ufeff")
        return text.replace("\r\n", "\n").replace("\r", "\n")
