"""The text tables that mak_mpi writes: spectra, correlation functions and covariances.

# mak_mpi power spectrum, format_version = 1; lengths in Mpc/h
# shotnoise = 30.5
# k modes power quadrupole hexadecapole
0.04 18 12000 -350 210
"""

import io
import re
from collections.abc import Mapping
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.outputs.atomic import write_text
from mak_mpi.io.outputs.format_version import FORMAT_VERSION, require_readable_version
from mak_mpi.io.parsing import parsing
from mak_mpi.io.text.functions import read_numbers
from mak_mpi.mesh.spectra import PowerSpectrum

_POWER_SPECTRUM = "power spectrum"
_NUMBER_LINE = re.compile(r"(?m)^# (\w+) = ([^\s,;]+)")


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


def read_table(path: Path, kind: str) -> dict[str, Any]:
    """The numbers and the columns that `table_text` was given, by name."""
    columns, header = read_numbers(path)
    refusal = f"{path} is not a {kind} that mak_mpi wrote. Give one that is, with its header."
    title = re.search(rf"mak_mpi {kind}, format_version = (?P<version>\d+)", header.text)
    if not title:
        raise InputError(refusal)
    last_line = header.text.splitlines()[-1]
    names = re.findall(r"\w+", last_line.lower())
    if len(names) != len(columns):
        raise InputError(refusal)
    require_readable_version(path, int(title["version"]))
    with parsing(path):
        numbers = {name: float(value) for name, value in _NUMBER_LINE.findall(header.text)}
    return numbers | dict(zip(names, columns, strict=True))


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

    Returns
    -------
    PowerSpectrum
        The spectrum, with k in h/Mpc and the power in (Mpc/h)^3.
    """
    values = read_table(Path(path), _POWER_SPECTRUM)
    with parsing(Path(path)):
        values["modes"] = values["modes"].astype(np.int64)
        return PowerSpectrum(**values)
