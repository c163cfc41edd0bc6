"""The bigfile container. It is parsed here, so that each file's size is checked first and no compiler is needed.

A column is a folder. Its rows lie in raw files with hexadecimal names, which the text file `header` lists:

    DTYPE: <f4
    NMEMB: 3                            the numbers per row
    NFILE: 1
    000000: ROWS : CHECKSUM : CHECKSUM

Any folder may also have attributes, in the text file `attr-v2`. Each is one line:

    NAME DTYPE COUNT HEXADECIMAL-BYTES #HUMANE [ READABLE VALUES ]
"""

import re
from pathlib import Path
from typing import Any

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.parsing import cut_or_other_layout, parsing, require_bytes

_HEADER_FILE = "header"
_ATTRIBUTES_FILE = "attr-v2"
_SETTING_LINE = re.compile(r"(?m)^(DTYPE|NMEMB|NFILE): *(\S+)")
_FILE_LINE = re.compile(r"(?m)^([0-9A-F]{6}): *(\d+) *:")
_ATTRIBUTE_LINE = re.compile(r"(?m)^(\S+) (\S+) \d+ (\w+) #HUMANE")


def is_column(folder: Path) -> bool:
    return (folder / _HEADER_FILE).is_file()


def has_attributes(folder: Path) -> bool:
    return (folder / _ATTRIBUTES_FILE).is_file()


class BigfileColumn:
    """A column of `row_count` rows, each of which has `width` numbers of `dtype`."""

    def __init__(self, folder: Path) -> None:
        with parsing(folder / _HEADER_FILE):
            text = (folder / _HEADER_FILE).read_text()
            settings = dict(_SETTING_LINE.findall(text))
            self.dtype = np.dtype(settings["DTYPE"])
            self.width = int(settings["NMEMB"])
            self._files = [(folder / name, int(rows)) for name, rows in _FILE_LINE.findall(text)]
            if len(self._files) != int(settings["NFILE"]):
                detail = f"it lists {len(self._files)} of {settings['NFILE']} files"
                raise cut_or_other_layout(folder / _HEADER_FILE, detail)
        if self.dtype.kind not in "fiu" or self.width < 1:
            raise InputError(f"{folder} holds {self.width} of {self.dtype} per row. Save it as numbers, or rename it.")
        self.row_count = sum(rows for _, rows in self._files)
        self._row_bytes = self.width * self.dtype.itemsize

    def require_files(self) -> None:
        for path, rows in self._files:
            if rows == 0:
                continue
            if not path.is_file():
                raise InputError(f"{path} is missing. Copy the whole of {path.parent}.")
            require_bytes(path, rows * self._row_bytes)

    def read(self, start: int, stop: int) -> np.ndarray:
        """The rows in [start, stop), with the shape (stop - start, width)."""
        parts = []
        rows_before = 0
        for path, rows in self._files:
            first = max(start - rows_before, 0)
            last = min(stop - rows_before, rows)
            if first < last:
                parts.append(np.fromfile(path, self.dtype, (last - first) * self.width, offset=first * self._row_bytes))
            rows_before += rows
        return np.concatenate(parts).reshape(-1, self.width)


def _attribute_value(dtype: str, digits: str) -> Any:
    """Text, one number or an array. It is decoded from the bytes, since the readable values are rounded."""
    data = bytes.fromhex(digits)
    kind = dtype[1]  # after the byte order
    if kind in "Sa":
        return data.decode(errors="replace")
    values = np.frombuffer(data, dtype)
    return values[0] if len(values) == 1 else values


def attributes_of(folder: Path) -> dict[str, Any]:
    if not has_attributes(folder):
        return {}
    with parsing(folder / _ATTRIBUTES_FILE):
        lines = _ATTRIBUTE_LINE.findall((folder / _ATTRIBUTES_FILE).read_text(errors="replace"))
        return {name: _attribute_value(dtype, digits) for name, dtype, digits in lines}
