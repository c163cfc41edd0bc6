"""Text files of spectra: linear ones from CAMB or CLASS, and the tables that mak_mpi writes."""

import io
import re
from collections.abc import Mapping
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from mak_mpi.cosmology.linear import LinearSpectrum
from mak_mpi.errors import InputError
from mak_mpi.io.catalogs.source import parsing
from mak_mpi.io.own.output import FORMAT_VERSION, write_text
from mak_mpi.io.own.stored import require_readable_version
from mak_mpi.io.text.table import TextTable
from mak_mpi.mesh.spectra import PowerSpectrum


def _read_numbers(path: Path) -> tuple[np.ndarray, str]:
    """The columns, and the header."""
    with parsing(path):
        table = TextTable(path)
        used = [number for number, field in enumerate(table.sample[0][: table.width]) if field]
        chunks = list(table.rows(dict.fromkeys(used, "f8")))
        return np.array([np.concatenate([chunk[number] for chunk in chunks]) for number in used]), "\n".join(
            table.header
        )


def read_function(path: Path, what: str) -> tuple[np.ndarray, np.ndarray]:
    """A table of two columns, such as n(z), in the order of the first."""
    columns, _ = _read_numbers(path)
    if len(columns) != 2 or not np.isfinite(columns).all():
        raise InputError(f"{path} is not two columns of finite numbers. Give {what}.")
    first, second = columns[:, np.argsort(columns[0])]
    return first, second


def read_linear_spectrum(path: str | PathLike[str]) -> LinearSpectrum:
    """A table of k in h/Mpc and P(k) in (Mpc/h)^3 at z = 0, as CAMB and CLASS write them."""
    columns, header = _read_numbers(Path(path))
    if len(columns) != 2:
        raise InputError(f"{path} has {len(columns)} columns. Give the matter power table, with only k and P(k).")
    if (stated := re.search(r"redshift z *= *([\d.]+)", header)) and float(stated[1]) != 0:
        raise InputError(f"{path} is the spectrum at z = {stated[1]}. Give the one at z = 0.")
    if re.search(r"(?i)\bk *[\[(] *(1/Mpc|Mpc\^?-1) *[\])]", header):
        raise InputError(f"{path} gives k in 1/Mpc. Give k in h/Mpc and P(k) in (Mpc/h)^3.")
    k, power = columns[:, :: 1 if columns[0, 0] <= columns[0, -1] else -1]
    return LinearSpectrum(k, power, name=str(path))


def linear_spectrum(table: str | Path | None, smooth_table: str | Path | None, wiggles: bool) -> LinearSpectrum:
    """The table or the built-in spectrum; without wiggles, its smooth partner, given or derived."""
    if smooth_table and not wiggles:
        return read_linear_spectrum(smooth_table)
    spectrum = read_linear_spectrum(table) if table else LinearSpectrum.planck15()
    return spectrum if wiggles else spectrum.without_wiggles()


def table_text(kind: str, values: Mapping[str, Any]) -> str:
    """Arrays become columns and numbers become header lines."""
    columns = {name: value for name, value in values.items() if np.ndim(value) == 1}
    lines = [f"mak_mpi {kind}, format_version = {FORMAT_VERSION}; lengths in Mpc/h"]
    lines += [f"{name} = {value:.12g}" for name, value in values.items() if value is not None and np.ndim(value) == 0]
    text = io.StringIO()
    np.savetxt(text, np.column_stack(list(columns.values())), "%.12g", header="\n".join([*lines, " ".join(columns)]))
    return text.getvalue()


def read_table(path: Path, kind: str) -> dict[str, Any]:
    columns, header = _read_numbers(path)
    found = re.search(rf"mak_mpi {kind}, format_version = (\d+)", header)
    names = re.findall(r"\w+", header.splitlines()[-1].lower()) if found else []
    if not found or len(names) != len(columns):
        raise InputError(f"{path} is not a {kind} that mak_mpi wrote. Give one that is, with its header.")
    require_readable_version(path, int(found[1]))
    with parsing(path):
        scalars = {name: float(value) for name, value in re.findall(r"(?m)^# (\w+) = ([^\s,;]+)", header)}
    return scalars | dict(zip(names, columns, strict=True))


def write_power_spectrum(path: str | PathLike[str], spectrum: PowerSpectrum, *, overwrite: bool = False) -> None:
    """Call it on one rank."""
    write_text(Path(path), table_text("power spectrum", asdict(spectrum)), overwrite)


def read_power_spectrum(path: str | PathLike[str]) -> PowerSpectrum:
    values = read_table(Path(path), "power spectrum")
    with parsing(Path(path)):
        return PowerSpectrum(**values | {"modes": values["modes"].astype(np.int64)})
