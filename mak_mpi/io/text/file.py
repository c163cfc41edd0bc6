"""Text as people save it: gzipped or not, with byte-order marks, in UTF-16, with any line ending."""

import codecs
import gzip
import io
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from mak_mpi.errors import InputError

BLOCK_BYTES = 1 << 22
LONGEST_LINE = 1 << 20
OPENING_BYTES = 1 << 15
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class TextFile:
    """Offsets count the bytes of the content once it is decompressed and, if it is UTF-16 or 32, made UTF-8."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with open(path, "rb") as file:
            self._gzipped = file.read(2) == b"\x1f\x8b"
        with (gzip.open if self._gzipped else open)(path, "rb") as stream:
            head = stream.read(4096)
        self._encoding = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
        for name, high_bytes, low_bytes in (("utf-16-le", head[1::2], head[::2]), ("utf-16-be", head[::2], head[1::2])):
            if not self._encoding and high_bytes.count(0) > 0.9 * len(high_bytes) and 0 not in low_bytes:
                self._encoding = name
        self.is_binary = not self._encoding and 0 in head

    def _blocks(self, start: int) -> Iterator[bytes]:
        decoder = codecs.getincrementaldecoder(self._encoding)() if self._encoding else None
        with (gzip.open if self._gzipped else open)(self.path, "rb") as stream:
            skip = start if decoder else start - stream.seek(start)
            while block := stream.read(BLOCK_BYTES):
                block = decoder.decode(block).encode() if decoder else block
                yield block[skip:]
                skip = max(skip - len(block), 0)

    def open(self) -> Any:
        """The content as a stream that can seek. UTF-16 and 32, which only spreadsheets write, are read whole."""
        if self._encoding:
            return io.BytesIO(b"".join(self._blocks(0)))
        return gzip.open(self.path) if self._gzipped else open(self.path, "rb")

    def encoder(self) -> Callable[[bytes], bytes]:
        """Turns the content, a run of whole lines at a time, back into the file's encoding."""
        if not self._encoding:
            return bytes
        encoder = codecs.getincrementalencoder(self._encoding)()
        return lambda content: encoder.encode(content.decode())

    def size(self) -> int:
        return sum(map(len, self._blocks(0))) if self._gzipped or self._encoding else self.path.stat().st_size

    def lines(self, start: int = 0, stop: float = float("inf")) -> Iterator[tuple[int, bytes]]:
        """Blocks of the whole lines that begin in [start, stop), with their offsets. CR counts as a newline."""
        offset, pending = max(start - 1, 0), b""
        inside_line = start > 0
        for block in self._blocks(offset):
            pending += block.replace(b"\r", b"\n")
            if offset == 0 and not inside_line and pending.startswith(codecs.BOM_UTF8):
                offset, pending = 3, pending[3:]
            if inside_line and (skipped := pending.find(b"\n") + 1):
                offset, pending, inside_line = offset + skipped, pending[skipped:], False
            if not inside_line and offset >= stop:
                return
            if end := pending.rfind(b"\n") + 1:
                if offset + end >= stop:
                    yield offset, pending[: pending.index(b"\n", int(stop) - offset - 1) + 1]
                    return
                yield offset, pending[:end]
                offset, pending = offset + end, pending[end:]
            if len(pending) > LONGEST_LINE:
                raise InputError(f"{self.path} has a line of over {LONGEST_LINE} bytes. Write one point a line.")
        if pending and not inside_line and offset < stop:
            yield offset, pending + b"\n"

    def line_number(self, offset: int) -> int:
        """Counted from 1, as editors do."""
        number, last = 1, b""
        for block in self._blocks(0):
            block, offset = block[:offset], offset - len(block)
            number += block.count(b"\n") + block.count(b"\r") - (last + block).count(b"\r\n")
            last = block[-1:]
            if offset <= 0:
                break
        return number

    def opening(self) -> str:
        """The whole lines that begin near the top."""
        return decoded(b"".join(block for _, block in self.lines(0, OPENING_BYTES))).replace("\xa0", " ")

    def text(self) -> str:
        """All of a small file."""
        return decoded(b"".join(self._blocks(0))).removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def decoded(data: bytes) -> str:
    """Legacy code pages differ only in letters, which no number holds."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("latin-1")
