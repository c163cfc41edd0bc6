"""The text tables that mak_mpi writes: spectra, correlation functions and covariances.

# mak_mpi power spectrum, format_version = 1; lengths in Mpc/h
# shotnoise = 30.5
# k modes power quadrupole hexadecapole
0.04 18 12000 -350 210

People add notes and columns to them, so a reader takes what it knows by name and passes over the rest.
"""

import io
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from mak_mpi.errors import InputError, InputWarning
from mak_mpi.io.outputs.atomic import write_text
from mak_mpi.io.outputs.format_version import FORMAT_VERSION, require_readable_version
from mak_mpi.io.parsing import parsing
from mak_mpi.io.text.table import TextTable
from mak_mpi.mesh.spectra import PowerSpectrum

_POWER_SPECTRUM = "power spectrum"
_SPECTRUM_COLUMNS = ("k", "modes", "power", "quadrupole", "hexadecapole")
_REFERENCE_COLUMNS = ("cross", "reference", "correlation", "propagator")
MOST_MODES = 2.0**63

# A spreadsheet may put each word of a line into a cell of its own, and quote it.
_GAP = r"[ \t,;|\"]"
_TITLE = re.compile(rf"mak_mpi{_GAP}+(?P<kind>[^\n=]+?){_GAP}+format_version{_GAP}*={_GAP}*(?P<version>\d+)")
_NUMBER = re.compile(r"[-+]?(?:(?:\d+[.,]\d+|\d+\.?|\.\d+)(?:[ed][-+]?\d+)?|nan|inf)(?![\w.])", re.IGNORECASE)
_UNIT = re.compile(r"\[[^\]]*\]")


def table_text(kind: str, values: Mapping[str, Any]) -> str:
    """A file's content. Arrays become columns, numbers become lines of the header, and None is left out."""
    header = [f"mak_mpi {kind}, format_version = {FORMAT_VERSION}; lengths in Mpc/h"]
    columns = {}
    for name, value in values.items():
        if np.ndim(value) == 1:
            columns[name] = value
        elif np.ndim(value) == 0 and value is not None:
            header.append(f"{name} = {value:.12g}")
    header.append(" ".join(columns))
    text = io.StringIO()
    np.savetxt(text, np.column_stack(list(columns.values())), fmt="%.12g", header="\n".join(header))
    return text.getvalue()


class StoredTable:
    """A file that `table_text` made, of this `kind`. The `names` of its columns must include those `required`."""

    def __init__(self, path: Path, kind: str, required: Sequence[str]) -> None:
        self._path = path
        with parsing(path):
            self._table = TextTable(path)
        self._header = "\n".join(self._table.header)
        self._require_kind(kind)
        rows = [row[: self._table.width] for row in self._table.sample]
        filled = sorted({number for row in rows for number, field in enumerate(row) if field})
        self.names = self._names(len(filled), required)
        self._numbers = dict(zip(self.names, filled, strict=True))

    def _require_kind(self, kind: str) -> None:
        title = _TITLE.search(self._header)
        if not title:
            raise InputError(f"{self._path} is not a {kind} that mak_mpi wrote. Give one that is, with its header.")
        stated_kind = re.sub(f"{_GAP}+", " ", title["kind"])
        if stated_kind != kind:
            raise InputError(f"{self._path} is not a {kind} that mak_mpi wrote, but a {stated_kind}. Give a {kind}.")
        require_readable_version(self._path, int(title["version"]))

    def _names(self, count: int, required: Sequence[str]) -> list[str]:
        """From the last of the lines that have the most of the required names."""
        lines = [re.findall(r"\w+", _UNIT.sub("", line.lower())) for line in reversed(self._header.splitlines())]
        names = max(lines, key=lambda words: (len(set(required) & set(words)), len(words) == count))
        missing = [name for name in required if name not in names]
        if missing:
            raise InputError(f"the header of {self._path} names no column {missing[0]}. Restore that column or name.")
        if len(names) != count:
            raise InputError(
                f"{self._path} has {count} filled columns, but its header names {len(names)}. "
                "Fill every column, and give each one word as its name."
            )
        repeated = [name for name in required if names.count(name) > 1]
        if repeated:
            raise InputError(f"{self._path} has several columns named {repeated[0]}. Rename all but one.")
        return names

    def columns(self, wanted: Iterable[str]) -> dict[str, np.ndarray]:
        """Those that are there, of which k must be one. The others need not even be numbers."""
        numbers = {name: self._numbers[name] for name in wanted if name in self._numbers}
        with parsing(self._path):
            chunks = list(self._table.rows(dict.fromkeys(sorted(numbers.values()), "f8")))
        columns = {name: np.concatenate([chunk[number] for chunk in chunks]) for name, number in numbers.items()}
        if not np.isfinite(columns["k"]).all():
            raise InputError(f"the column k of {self._path} has a value that is not finite. Correct that row.")
        return columns

    def number(self, name: str) -> float | None:
        """That of the header's line "name = number". A line that says anything else is a note."""
        texts = re.findall(rf"(?im)^(?:#|{_GAP})*{name}{_GAP}*={_GAP}*(.*)", self._header.replace("\u2212", "-"))
        spelled = [found[0] for found in map(_NUMBER.match, texts) if found]
        numbers = np.unique([float(text.lower().replace(",", ".").replace("d", "e")) for text in spelled])
        if len(numbers) > 1:
            raise InputError(f"the header of {self._path} gives {name} as {' and as '.join(spelled)}. Keep only one.")
        return float(numbers[0]) if spelled else None


def write_power_spectrum(path: str | PathLike[str], spectrum: PowerSpectrum, *, overwrite: bool = False) -> None:
    """Write a power spectrum as a text table, with one row for each shell in k.

    The last line of the header names the columns. Call this function on one rank only.

    Parameters
    ----------
    path : str or path-like
        The file to write. Its folder must exist.
    spectrum : PowerSpectrum
        The spectrum, with k in h/Mpc and the power in (Mpc/h)^3. It is written to 12 significant digits.
    overwrite : bool, default False
        Whether to replace a file that exists. Otherwise that raises an `InputError`.
    """
    write_text(Path(path), table_text(_POWER_SPECTRUM, asdict(spectrum)), overwrite)


def read_power_spectrum(path: str | PathLike[str]) -> PowerSpectrum:
    """Read a power spectrum that mak_mpi wrote. Any rank may call this function on its own.

    Parameters
    ----------
    path : str or path-like
        A text table from `write_power_spectrum`, or from the command ``power`` or ``multipoles``, with its header.
        Notes in the header and added columns are ignored.

    Returns
    -------
    PowerSpectrum
        The spectrum, with k in h/Mpc and the power in (Mpc/h)^3.

    Warns
    -----
    InputWarning
        If the header has lost its line that gives the shot noise, which is then taken to be 0.
    """
    table = StoredTable(Path(path), _POWER_SPECTRUM, _SPECTRUM_COLUMNS)
    columns = table.columns((*_SPECTRUM_COLUMNS, *_REFERENCE_COLUMNS))
    if not np.all(np.abs(columns["modes"]) < MOST_MODES):
        raise InputError(f"the column modes of {path} has a value that is no count. Correct or remove that row.")
    columns["modes"] = columns["modes"].astype(np.int64)
    shotnoise = table.number("shotnoise")
    if shotnoise is None:
        message = f'{path} gives no shot noise, so it is taken to be 0. Restore its line "# shotnoise = NUMBER".'
        warnings.warn(message, InputWarning, stacklevel=2)
        shotnoise = 0.0
    return PowerSpectrum(**columns, shotnoise=shotnoise)
