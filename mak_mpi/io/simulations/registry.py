"""The formats, and telling which one an input is in.

A format is a module of formats/ with `recognises(probe)` and `describe(path, options)`, which gives a Source.
A general format of tables, which surveys can use too, belongs in ../tables/ instead and needs no line here.
"""

import warnings
from contextlib import suppress
from dataclasses import fields
from importlib import import_module
from pathlib import Path

import numpy as np

from mak_mpi.errors import InputError, MakError
from mak_mpi.io.facts import LARGEST_H, Fact, inferred
from mak_mpi.io.gzipped import GZIP_MAGIC
from mak_mpi.io.parsing import parsing
from mak_mpi.io.simulations.file_sets import existing, first_file, numbered_like, redshift_in_name
from mak_mpi.io.simulations.probe import Probe
from mak_mpi.io.simulations.source import ReadOptions, Source
from mak_mpi.io.tables.registry import format_names

# The first that recognises an input reads it, so the general ones come last.
FORMATS = (
    "abacus",
    "mp_gadget",
    "nbodykit",
    "fastpm",
    "general_table",
    "ramses",
    "own_catalog",
    "subfind",
    "soap",
    "swift_fof",
    "gadget_hdf5",
    "velociraptor",
    "hdf5_table",
    "pinocchio",
    "tipsy",
    "gadget_binary",
    "rockstar_binary",
    "rockstar",
    "ahf",
    "plain_text",
)
_COMPRESSORS = {GZIP_MAGIC: "gzip", b"BZh": "bzip2", b"\xfd7zXZ": "xz", b"\x28\xb5\x2f\xfd": "zstd"}
ALWAYS_HONOURED = {"equal_masses", "velocities", "force"}
# Beyond these, a stated number is taken for junk.
SMALLEST_SIDE = 1e-30
LARGEST_SIDE = 1e30
LARGEST_REDSHIFT = 1e6


def _describe(path: Path, options: ReadOptions) -> Source:
    probe = Probe(path)
    for name in FORMATS:
        module = import_module(f"mak_mpi.io.simulations.formats.{name}")
        if module.recognises(probe):
            return module.describe(path, options)
    if probe.is_folder:
        return _describe(first_file(path), options)
    if not probe.head:
        raise InputError(f"{path} is empty. Copy or write it again.")
    for magic, program in _COMPRESSORS.items():
        if probe.head.startswith(magic):
            raise InputError(f"{path} is compressed with {program}, and cannot be read like that. Decompress it.")
    raise InputError(
        f"{path} is in no format that mak_mpi knows. "
        f"Convert it to {format_names()}, or see docs/inputs.md for the other formats."
    )


def _plausible(fact: Fact[float] | None, above: float, most: float) -> Fact[float] | None:
    """Codes write 0 for what they do not know."""
    if fact and above < fact.value <= most:
        return Fact(float(fact.value), fact.origin)
    return None


def _drop_implausible_facts(source: Source) -> None:
    source.redshift = _plausible(source.redshift, above=-1, most=LARGEST_REDSHIFT)
    source.omega_m = _plausible(source.omega_m, above=0, most=1)
    source.hubble = _plausible(source.hubble, above=0, most=LARGEST_H)
    if source.box and not np.all((source.box.value > SMALLEST_SIDE) & (source.box.value < LARGEST_SIDE)):
        source.box = None


def _require_applicable(path: Path, options: ReadOptions, source: Source) -> None:
    for option in fields(ReadOptions):
        is_given = getattr(options, option.name) is not option.default
        if is_given and option.name not in source.honours | ALWAYS_HONOURED:
            flag = "--" + option.name.replace("_", "-")
            raise InputError(f"{flag} does not apply to {path}, which is {source.format}. Leave it out.")


def files_read(path: Path, options: ReadOptions) -> set[Path]:
    """For one rank. Those of the set that `path` names, or none if it cannot be read, which the reader will report."""
    with suppress(MakError), parsing(path), np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the reader will give them
        named = existing(path)
        files = {named, *(piece.path for piece in _describe(named, options).pieces)}
        if len(files) > 1:  # a set's files without rows have no piece
            files.update(numbered_like(max(files)))
        return files
    return set()


def describe(path: Path, options: ReadOptions) -> Source:
    """For one rank. It reads headers, but no rows."""
    with parsing(path), np.errstate(all="ignore"):
        source = _describe(existing(path), options)
        _drop_implausible_facts(source)
        source.redshift = source.redshift or inferred(redshift_in_name(path), "the file's name")
    _require_applicable(path, options, source)
    if not source.pieces:
        raise InputError(f"{path} has no rows. Check that it is the output that you meant.")
    return source
