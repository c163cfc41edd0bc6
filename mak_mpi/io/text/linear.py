"""Linear power spectra from CAMB, CLASS and the like."""

import re
from os import PathLike
from pathlib import Path

from mak_mpi.cosmology.linear import LinearSpectrum
from mak_mpi.errors import InputError
from mak_mpi.io.text.functions import read_numbers


def read_linear_spectrum(path: str | PathLike[str]) -> LinearSpectrum:
    """A table of k in h/Mpc and P(k) in (Mpc/h)^3 at z = 0, as CAMB and CLASS write them."""
    columns, header = read_numbers(Path(path))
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
