"""Reading the same parts of a file several times, without decompressing all that lies between them each time."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from mak_mpi.io.gzipped import is_gzipped

GZIP_FORMAT = 16 + zlib.MAX_WBITS  # with which zlib reads the header, and checks the checksum
STORED_BYTES_AT_ONCE = 1 << 15
MOST_BOOKMARKS = 128  # for one file, of about 70 kB each


class _Bookmark(NamedTuple):
    inflater: Any
    stored_offset: int  # of the first byte that it has not taken


class _SkippingReader:
    """The content of a gzipped file. Where a seek has had to decompress its way forward, it leaves a bookmark."""

    def __init__(self, file: BinaryIO, bookmarks: dict[int, _Bookmark]) -> None:
        self._file = file
        self._bookmarks = bookmarks
        self._go_to_start()

    def _go_to(self, offset: int, bookmark: _Bookmark) -> None:
        self._offset = offset
        self._inflater = bookmark.inflater.copy()
        self._pending = b""  # read from the file, and not yet taken by the inflater
        self._file.seek(bookmark.stored_offset)

    def _go_to_start(self) -> None:
        self._go_to(0, _Bookmark(zlib.decompressobj(GZIP_FORMAT), 0))

    def _has_more(self) -> bool:
        """Make sure of pending bytes. A file may have several members, with zeros between them."""
        while True:
            if self._inflater.eof:
                self._pending = self._pending.lstrip(b"\0")
            if self._pending:
                break
            self._pending = self._file.read(STORED_BYTES_AT_ONCE)
            if not self._pending:
                return False
        if self._inflater.eof:
            self._inflater = zlib.decompressobj(GZIP_FORMAT)
        return True

    def _parts(self, size: int) -> Iterator[bytes]:
        stop = self._offset + size
        while self._offset < stop and self._has_more():
            part = self._inflater.decompress(self._pending, stop - self._offset)
            self._pending = self._inflater.unused_data if self._inflater.eof else self._inflater.unconsumed_tail
            self._offset += len(part)
            yield part
        if self._offset < stop and not self._inflater.eof:
            raise EOFError("the compressed file ends before its last block")

    def read(self, size: int) -> bytes:
        return b"".join(self._parts(size))

    def seek(self, offset: int) -> None:
        if offset in self._bookmarks:
            self._go_to(offset, self._bookmarks[offset])
        if offset < self._offset:
            self._go_to_start()
        if offset == self._offset:
            return
        for _ in self._parts(offset - self._offset):
            pass
        if len(self._bookmarks) < MOST_BOOKMARKS and not self._inflater.eof:
            self._bookmarks[self._offset] = _Bookmark(self._inflater.copy(), self._file.tell() - len(self._pending))


class RereadFile:
    """A file of which a rank reads the same batches in several passes.

    If it is gzipped, the first pass must decompress the other ranks' batches too. The later ones jump over them.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._bookmarks: dict[int, _Bookmark] = {}

    def __reduce__(self) -> tuple[type, tuple[Path]]:
        return RereadFile, (self._path,)  # bookmarks cannot be pickled

    @contextmanager
    def open(self) -> Iterator[Any]:
        """A stream of the content, with `seek(offset)` and `read(size)`."""
        with open(self._path, "rb") as file:
            yield _SkippingReader(file, self._bookmarks) if is_gzipped(self._path) else file
