"""Tells a file's format from its content."""

from dataclasses import fields
from pathlib import Path

import h5py
import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.catalogs.formats import abacus, bigfile, fits, gadget_binary, gadget_hdf5, hdf5_table, numpy_files, text
from mak_mpi.io.catalogs.pieces import first_file
from mak_mpi.io.catalogs.source import Selection, Source
from mak_mpi.io.parsing import parsing
from mak_mpi.io.text.file import TextFile

_MAGIC = {
    b"\x93NUMPY": numpy_files.describe_npy,
    b"PK\x03\x04": numpy_files.describe_npz,
    b"SIMPLE  =": fits.describe_fits,
    b"#ASDF": abacus.describe,
}
_KNOWN = "Gadget, AREPO, SWIFT, bigfile, Abacus, FITS, HDF5, .npy, .npz or text"


def _describe(path: Path, selection: Selection) -> Source:
    if path.is_dir() and bigfile.is_bigfile(path):
        return bigfile.describe(path, selection)
    if path.is_dir() and abacus.is_abacus_folder(path):
        return abacus.describe(path, selection)
    path = first_file(path)
    with open(path, "rb") as file:
        head = file.read(16)
    for magic, describe in _MAGIC.items():
        if head.startswith(magic):
            return describe(path, selection)
    if h5py.is_hdf5(path):
        is_snapshot = selection.dataset is None and gadget_hdf5.is_snapshot(path)
        return (gadget_hdf5.describe if is_snapshot else hdf5_table.describe_hdf5)(path, selection)
    if gadget_binary.layout_of(head):
        return gadget_binary.describe(path, selection)
    if not head or TextFile(path).is_binary:
        raise InputError(f"{path} is {'in no format that mak_mpi knows' if head else 'empty'}. Give {_KNOWN}.")
    return text.describe(path, selection)


def _plausible(value: float | None, above: float, most: float) -> float | None:
    """Codes write 0 for what they do not know."""
    return float(value) if value is not None and above < value <= most else None


def describe(path: Path, selection: Selection) -> Source:
    with parsing(path), np.errstate(all="ignore"):
        source = _describe(path, selection)
        source.redshift = _plausible(source.redshift, -1, 1e6)
        source.omega_m, source.hubble = _plausible(source.omega_m, 0, 1), _plausible(source.hubble, 0, 10)
    if source.boxsize is not None and not np.all((source.boxsize > 1e-30) & (source.boxsize < 1e30)):
        source.boxsize = None
    for option in fields(Selection):
        applies = option.name in source.honours | {"equal_masses", "velocities", "force"}
        if not applies and getattr(selection, option.name) is not option.default:
            flag = "--" + option.name.replace("_", "-")
            raise InputError(f"{flag} does not apply to {path}, which is {source.format}. Leave it out.")
    return source
