"""Telling whether a file in an output folder is still the one that a run wrote, so that no other is ever removed.

A *digest* depends on the content alone, so it survives a copy of the folder. It reads only a file's two ends, because
catalogues are large. Lists of digests are read from files that anyone may have edited, so nothing in them is trusted.
"""

import json
import os
import stat
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

END_BYTES = 1 << 16

NamedDigest = tuple[str, str]


def _file_digest(path: Path) -> str | None:
    status = path.lstat()
    if not stat.S_ISREG(status.st_mode):
        return None
    with open(path, "rb") as file:
        checksum = zlib.crc32(file.read(END_BYTES))
        file.seek(max(0, status.st_size - END_BYTES))
        checksum = zlib.crc32(file.read(END_BYTES), checksum)
    return f"{status.st_size}-{checksum:08x}"


def _folder_digest(folder: Path) -> str:
    members = {name: _file_digest(folder / name) for name in sorted(os.listdir(folder))}
    return f"folder-{zlib.crc32(json.dumps(members).encode()):08x}"


def digest_of(path: Path) -> str | None:
    """Of a file, or of a folder of files. What is missing or unreadable has none, and nor has a link."""
    try:
        if stat.S_ISDIR(path.lstat().st_mode):
            return _folder_digest(path)
        return _file_digest(path)
    except OSError:
        return None


def is_plain_name(name: Any) -> bool:
    """Whether it can only mean something that lies directly in a folder."""
    if not isinstance(name, str) or name in ("", ".", ".."):
        return False
    try:
        encoded = os.fsencode(name)
    except UnicodeError:
        return False
    return b"/" not in encoded and b"\0" not in encoded


def unchanged_names(folder: Path, digests: Iterable[NamedDigest]) -> list[str]:
    """Those of the listed files that are in the folder as they were written."""
    names = [name for name, digest in digests if is_plain_name(name) and digest_of(folder / name) == digest]
    return list(dict.fromkeys(names))


def stored_object(path: Path) -> dict[str, Any]:
    """The JSON object in a file. It is empty if the file is missing, or holds anything else."""
    try:
        stored = json.loads(path.read_bytes()) if path.is_file() else None
    except (OSError, ValueError, RecursionError):
        return {}
    return stored if isinstance(stored, dict) else {}


def stored_digests(stored: Any) -> list[NamedDigest]:
    """The well-formed entries of a JSON object that gives digests by name."""
    if not isinstance(stored, dict):
        return []
    return [(name, digest) for name, digest in stored.items() if is_plain_name(name) and isinstance(digest, str)]
