"""The bigfile container. It is parsed here, so that each file's size is checked first and no compiler is needed."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.parsing import parsing, require_bytes


class Column:
    def __init__(self, folder: Path) -> None:
        with parsing(folder / "header"):
            text = (folder / "header").read_text()
            fields = dict(re.findall(r"(?m)^(DTYPE|NMEMB|NFILE): *(\S+)", text))
            self.dtype, self.width = np.dtype(fields["DTYPE"]), int(fields["NMEMB"])
            self.files = [
                (folder / name, int(rows)) for name, rows in re.findall(r"(?m)^([0-9A-F]{6}): *(\d+) *:", text)
            ]
            if len(self.files) != int(fields["NFILE"]) or self.dtype.kind not in "fiu" or self.width < 1:
                raise ValueError("it does not describe a column of numbers")
        self.rows = sum(rows for _, rows in self.files)

    def require_files(self) -> None:
        for path, rows in self.files:
            if rows and not path.is_file():
                raise InputError(f"{path} is missing. Copy the whole of {path.parent}.")
            if rows:
                require_bytes(path, rows * self.width * self.dtype.itemsize)

    def read(self, start: int, stop: int) -> np.ndarray:
        parts, row_bytes = [], self.width * self.dtype.itemsize
        for path, rows in self.files:
            first, last = max(start, 0), min(stop, rows)
            if first < last:
                parts.append(np.fromfile(path, self.dtype, (last - first) * self.width, offset=first * row_bytes))
            start, stop = start - rows, stop - rows
        return np.concatenate(parts).reshape(-1, self.width)


def attributes_of(folder: Path) -> dict[str, Any]:
    """Decoded from the hexadecimal bytes, since the readable part is rounded."""
    found: dict[str, Any] = {}
    if (folder / "attr-v2").is_file():
        with parsing(folder / "attr-v2"):
            for name, kind, digits in re.findall(
                r"(?m)^(\S+) (\S+) \d+ (\w+) #HUMANE", (folder / "attr-v2").read_text()
            ):
                data = bytes.fromhex(digits)
                values = data.decode(errors="replace") if kind[1] in "Sa" else np.frombuffer(data, kind)
                found[name] = values[0] if len(values) == 1 else values
    return found
