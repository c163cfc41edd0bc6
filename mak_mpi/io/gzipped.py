"""Files that may be gzipped. Their first bytes tell, and not their names."""

import gzip
from pathlib import Path
from typing import Any

GZIP_MAGIC = b"\x1f\x8b"
BLOCK_BYTES = 1 << 22


def is_gzipped(path: Path) -> bool:
    with open(path, "rb") as file:
        return file.read(len(GZIP_MAGIC)) == GZIP_MAGIC


def open_content(path: Path) -> Any:
    """A binary stream of the content, decompressed."""
    return gzip.open(path) if is_gzipped(path) else open(path, "rb")


def content_size(path: Path) -> int:
    """In bytes. A gzipped file is read to its end, which fails if it is cut short or its checksum is wrong."""
    if not is_gzipped(path):
        return path.stat().st_size
    size = 0
    with gzip.open(path) as stream:
        while block := stream.read(BLOCK_BYTES):
            size += len(block)
    return size
