"""The formats, and telling which one an input is in.

A format is a module of formats/ with `recognises(probe)` and `describe(path, selection)`, which gives a Source.
"""

from dataclasses import fields
from importlib import import_module
from pathlib import Path

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.facts import Fact, inferred
from mak_mpi.io.parsing import parsing
from mak_mpi.io.simulations.pieces import existing, first_file, redshift_in_name
from mak_mpi.io.simulations.probe import Probe
from mak_mpi.io.simulations.source import ReadOptions, Source

# The first that recognises an input reads it, so the general ones come last.
FORMATS = (
    "abacus",
    "mp_gadget",
    "nbodykit",
    "fastpm",
    "numpy_files",
    "fits",
    "parquet",
    "ramses",
    "subfind",
    "swift_fof",
    "gadget_hdf5",
    "velociraptor",
    "pandas_hdf5",
    "hdf5_table",
    "pinocchio",
    "tipsy",
    "gadget_binary",
    "rockstar_binary",
    "rockstar",
    "ahf",
    "plain_text",
)
_ADVICE = "Convert it to .npy, HDF5, FITS, Parquet or text, or see docs/inputs.md for the other formats"


def _describe(path: Path, selection: ReadOptions) -> Source:
    probe = Probe(path)
    for name in FORMATS:
        module = import_module(f"mak_mpi.io.simulations.formats.{name}")
        if module.recognises(probe):
            return module.describe(path, selection)
    if probe.is_folder:
        return _describe(first_file(path), selection)
    if not probe.head:
        raise InputError(f"{path} is empty. Copy or write it again.")
    raise InputError(f"{path} is in no format that mak_mpi knows. {_ADVICE}.")


def _plausible(fact: Fact[float] | None, above: float, most: float) -> Fact[float] | None:
    """Codes write 0 for what they do not know."""
    return Fact(float(fact.value), fact.origin) if fact and above < fact.value <= most else None


def _require_applicable(path: Path, selection: ReadOptions, source: Source) -> None:
    for option in fields(ReadOptions):
        applies = option.name in source.honours | {"equal_masses", "velocities", "force"}
        if not applies and getattr(selection, option.name) is not option.default:
            flag = "--" + option.name.replace("_", "-")
            raise InputError(f"{flag} does not apply to {path}, which is {source.format}. Leave it out.")


def describe(path: Path, selection: ReadOptions) -> Source:
    with parsing(path), np.errstate(all="ignore"):
        source = _describe(existing(path), selection)
        source.redshift = _plausible(source.redshift, -1, 1e6) or inferred(redshift_in_name(path), "the file's name")
        source.omega_m = _plausible(source.omega_m, 0, 1)
        source.hubble = _plausible(source.hubble, 0, 10)
    if source.box and not np.all((source.box.value > 1e-30) & (source.box.value < 1e30)):
        source.box = None
    _require_applicable(path, selection, source)
    if not source.pieces:
        raise InputError(f"{path} has no rows. Check that it is the output that you meant.")
    return source
