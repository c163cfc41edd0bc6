"""The text tables that mak_mpi writes: spectra, correlation functions and covariances."""

import io
import re
from collections.abc import Mapping
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.outputs.atomic import FORMAT_VERSION, write_text
from mak_mpi.io.outputs.reading import require_readable_version
from mak_mpi.io.parsing import parsing
from mak_mpi.io.text.functions import read_numbers
from mak_mpi.mesh.spectra import PowerSpectrum


def table_text(kind: str, values: Mapping[str, Any]) -> str:
    """Arrays become columns and numbers become header lines."""
    columns = {name: value for name, value in values.items() if np.ndim(value) == 1}
    lines = [f"mak_mpi {kind}, format_version = {FORMAT_VERSION}; lengths in Mpc/h"]
    lines += [f"{name} = {value:.12g}" for name, value in values.items() if value is not None and np.ndim(value) == 0]
    text = io.StringIO()
    np.savetxt(text, np.column_stack(list(columns.values())), "%.12g", header="\n".join([*lines, " ".join(columns)]))
    return text.getvalue()


def read_table(path: Path, kind: str) -> dict[str, Any]:
    columns, comments = read_numbers(path)
    header = comments.text
    found = re.search(rf"mak_mpi {kind}, format_version = (\d+)", header)
    names = re.findall(r"\w+", header.splitlines()[-1].lower()) if found else []
    if not found or len(names) != len(columns):
        raise InputError(f"{path} is not a {kind} that mak_mpi wrote. Give one that is, with its header.")
    require_readable_version(path, int(found[1]))
    with parsing(path):
        scalars = {name: float(value) for name, value in re.findall(r"(?m)^# (\w+) = ([^\s,;]+)", header)}
    return scalars | dict(zip(names, columns, strict=True))


def write_power_spectrum(path: str | PathLike[str], spectrum: PowerSpectrum, *, overwrite: bool = False) -> None:
    """Write a text table, whose last header line names the columns. Call it on one rank."""
    write_text(Path(path), table_text("power spectrum", asdict(spectrum)), overwrite)


def read_power_spectrum(path: str | PathLike[str]) -> PowerSpectrum:
    """A table that `write_power_spectrum`, or the command `power` or `multipoles`, wrote."""
    values = read_table(Path(path), "power spectrum")
    with parsing(Path(path)):
        return PowerSpectrum(**values | {"modes": values["modes"].astype(np.int64)})
