"""Gadget's binary formats 1 and 2.

A file is a row of Fortran records, the *blocks*: a header of 256 bytes, then POS, VEL, ID and MASS, then those of the
gas. Format 1 keeps that order, and format 2 puts a record with a label before each block. Within a block the particles
are sorted by type. MASS has only the types for which the header's table of masses holds 0.

Nothing states the units. Only a block's length tells whether its numbers have 4 bytes or 8.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.facts import FROM_FILE, Fact, stated
from mak_mpi.io.parsing import cut_or_other_layout, other_layout, parsing
from mak_mpi.io.simulations.containers.fortran import FortranRecord, marker_of, records_of
from mak_mpi.io.simulations.containers.records import record_dtype
from mak_mpi.io.simulations.conventions.gadget import COUNT_MODULUS, DARK_MATTER, SNAPSHOT_A_POWER, take_gadget_units
from mak_mpi.io.simulations.file_sets import numbered_files, require_same_epoch
from mak_mpi.io.simulations.probe import Probe
from mak_mpi.io.simulations.source import (
    Chunk,
    Piece,
    Reader,
    ReadOptions,
    Source,
    as_sides,
    chosen_types,
    chunk_ranges,
    with_mass,
)
from mak_mpi.io.simulations.weighing import mean_mass
from mak_mpi.io.units import GADGET_MASS

HEADER_BYTES = 256
LABEL_RECORD_BYTES = 8  # four characters, and the length of the next block
ABSURD_MASS = 1e100
HIGH_WORD_TYPE = 2  # N-GenIC and L-Gadget keep the high word of the dark matter's total in this type's

_HEADER = record_dtype(
    HEADER_BYTES,
    counts=(0, "6u4"),  # of each type, in this file
    masses=(24, "6f8"),
    redshift=(80, "f8"),
    totals=(96, "6u4"),  # in the whole set
    file_count=(124, "i4"),
    box=(128, "f8"),
    omega_m=(136, "f8"),
    hubble=(152, "f8"),
)


class _BlockContent(NamedTuple):
    """Its key in a Chunk, NumPy's letter for its kind of number, and the numbers per particle."""

    key: str
    kind: str
    width: int


_CONTENTS = {
    "POS": _BlockContent("position", "f", 3),
    "VEL": _BlockContent("velocity", "f", 3),
    "ID": _BlockContent("id", "u", 1),
    "MASS": _BlockContent("mass", "f", 1),
}
_OPTIONAL_IF_LABELLED = {"VEL", "ID"}


class _GadgetDialect(NamedTuple):
    byte_order: str
    format_number: int

    @property
    def name(self) -> str:
        endian = "little" if self.byte_order == "<" else "big"
        return f"Gadget binary, format {self.format_number}, {endian}-endian"


class _GadgetBlock(NamedTuple):
    offset: int
    row_dtype: np.dtype


@dataclass(frozen=True)
class _GadgetFile:
    """`blocks` are those that we use, by their keys in a Chunk."""

    path: Path
    dialect: _GadgetDialect
    header: Any
    blocks: dict[str, _GadgetBlock]


def _dialect_of(head: bytes) -> _GadgetDialect | None:
    """None if these first bytes of a file are not Gadget's."""
    for byte_order in "<>":
        if head.startswith(marker_of(HEADER_BYTES, byte_order)):
            return _GadgetDialect(byte_order, 1)
        if head.startswith(marker_of(LABEL_RECORD_BYTES, byte_order) + b"HEAD"):
            return _GadgetDialect(byte_order, 2)
    return None


def recognises(probe: Probe) -> bool:
    return _dialect_of(probe.head) is not None


def _labelled_records(path: Path, dialect: _GadgetDialect) -> Iterator[tuple[str, FortranRecord]]:
    records = records_of(path, dialect.byte_order)
    if dialect.format_number == 1:
        yield from zip(["HEAD", *_CONTENTS], records, strict=False)
        return
    for label_record in records:
        record = next(records, None)
        if record is None:
            return
        label = np.fromfile(path, "S4", 1, offset=label_record.offset)[0]
        yield label.decode("latin-1").strip(), record


def _read_header(path: Path, dialect: _GadgetDialect, records: Iterator[tuple[str, FortranRecord]]) -> Any:
    _, record = next(records, ("", FortranRecord(offset=0, length=0)))
    if record.length != HEADER_BYTES:
        raise InputError(
            f"{path} has a header of {record.length} bytes, not {HEADER_BYTES}. "
            "From Gadget-4, write HDF5 or GADGET2_HEADER."
        )
    dtype = _HEADER.newbyteorder("<" if dialect.byte_order == "<" else ">")
    return np.fromfile(path, dtype, 1, offset=record.offset)[0]


def _block_in(path: Path, dialect: _GadgetDialect, label: str, record: FortranRecord, rows: int) -> _GadgetBlock:
    content = _CONTENTS[label]
    bytes_per_number, remainder = divmod(record.length, content.width * rows)
    if remainder or bytes_per_number not in (4, 8):
        raise other_layout(path, f"Gadget's header claims {rows} rows, but block {label} has {record.length} bytes")
    number = f"{dialect.byte_order}{content.kind}{bytes_per_number}"
    return _GadgetBlock(record.offset, np.dtype((number, (content.width,))))


def _scan(path: Path) -> _GadgetFile:
    """Read the header, and find the blocks. What follows the last that we use is not looked at."""
    dialect = _dialect_of(Probe(path).head)
    if dialect is None:
        raise cut_or_other_layout(path, "it does not start with a Gadget header, as the rest of its set does")
    records = _labelled_records(path, dialect)
    header = _read_header(path, dialect, records)

    counts = header["counts"].astype(np.int64)
    rows = dict.fromkeys(_CONTENTS, int(counts.sum()))
    rows["MASS"] = int(counts[header["masses"] == 0].sum())
    missing = {label for label in _CONTENTS if rows[label]}
    blocks = {}
    if missing:
        for label, record in records:
            if label in missing:
                blocks[_CONTENTS[label].key] = _block_in(path, dialect, label, record, rows[label])
                missing.remove(label)
            if not missing:
                break
    optional = _OPTIONAL_IF_LABELLED if dialect.format_number == 2 else set()
    if missing - optional:
        raise cut_or_other_layout(path, f"it lacks the blocks {', '.join(sorted(missing))}")
    return _GadgetFile(path, dialect, header, blocks)


def _scan_set(named: _GadgetFile) -> list[_GadgetFile]:
    files = []
    for path in numbered_files(named.path, int(named.header["file_count"])):
        with parsing(path):
            file = _scan(path)
        require_same_epoch(path, file.header["redshift"], named.path, named.header["redshift"])
        files.append(file)
    return files


def _totals_by_type(named: _GadgetFile, files: list[_GadgetFile]) -> np.ndarray:
    """Summing the files is safer than the header's totals, whose high words can be junk."""
    totals = np.array([file.header["counts"] for file in files], np.int64).sum(axis=0)
    claimed = named.header["totals"].copy()
    if totals[HIGH_WORD_TYPE] == 0 and claimed[HIGH_WORD_TYPE] == totals[DARK_MATTER] // COUNT_MODULUS:
        claimed[HIGH_WORD_TYPE] = 0
    if claimed.any() and np.any(totals % COUNT_MODULUS != claimed):
        raise InputError(
            f"the header of {named.path} counts {claimed} particles in its set, but the files hold {totals}. "
            "Give the whole set or, if particles were removed on purpose, correct the header's totals."
        )
    return totals


def _type_masses(file: _GadgetFile) -> np.ndarray:
    """The header's table, which is checked with the redshift since nothing else would reveal damage there."""
    masses = file.header["masses"].astype(np.float64)
    redshift = file.header["redshift"]
    if not (redshift > -1 and np.all((masses >= 0) & (masses < ABSURD_MASS))):
        raise other_layout(file.path, f"its header has the redshift {redshift} and the masses {masses}")
    return masses


def _read(path: Path, blocks: dict[str, _GadgetBlock], start: int, stop: int) -> Iterator[Chunk]:
    for first, last in chunk_ranges(start, stop):
        chunk = {}
        for key, block in blocks.items():
            offset = block.offset + first * block.row_dtype.itemsize
            values = np.fromfile(path, block.row_dtype, last - first, offset=offset)
            is_vector = block.row_dtype.shape == (3,)
            chunk[key] = values if is_vector else values.ravel()
        yield chunk


def _blocks_of_type(file: _GadgetFile, kind: int, type_masses: np.ndarray) -> dict[str, _GadgetBlock]:
    """The blocks, each from its first particle of this type."""
    earlier_counts = file.header["counts"][:kind].astype(np.int64)
    is_in_mass_block = type_masses[:kind] == 0
    blocks = {}
    for key, block in file.blocks.items():
        skipped = earlier_counts[is_in_mass_block] if key == "mass" else earlier_counts
        offset = block.offset + int(skipped.sum()) * block.row_dtype.itemsize
        blocks[key] = _GadgetBlock(offset, block.row_dtype)
    return blocks


def _piece(file: _GadgetFile, kind: int, type_masses: np.ndarray, *, masses: bool, velocities: bool) -> Piece:
    """The file's particles of one type, with or without their masses and their velocities."""
    has_one_mass = type_masses[kind] != 0
    blocks = _blocks_of_type(file, kind, type_masses)
    if not velocities:
        blocks.pop("velocity", None)
    if not masses or has_one_mass:
        blocks.pop("mass", None)
    read: Reader = partial(_read, file.path, blocks)
    if masses and has_one_mass:
        read = partial(with_mass, read, type_masses[kind])
    return Piece(file.path, int(file.header["counts"][kind]), read)


def _weighed_mass(files: list[_GadgetFile], kind: int, type_masses: np.ndarray) -> float:
    """About that of one particle of a type that is in the MASS block."""
    file = next(file for file in files if file.header["counts"][kind] > 0)
    block = _blocks_of_type(file, kind, type_masses).get("mass")
    if block is None:
        return 0.0

    def masses(start: int, stop: int) -> np.ndarray:
        return np.concatenate([chunk["mass"] for chunk in _read(file.path, {"mass": block}, start, stop)])

    return mean_mass(masses, int(file.header["counts"][kind]))


def _total_mass(files: list[_GadgetFile], totals: np.ndarray, type_masses: np.ndarray) -> float:
    total = 0.0
    for kind in np.flatnonzero(totals):
        total += totals[kind] * (type_masses[kind] or _weighed_mass(files, kind, type_masses))
    return float(total)


def _take_header(source: Source, header: Any) -> None:
    source.box = stated(as_sides(header["box"]))
    source.redshift = stated(header["redshift"])
    source.omega_m = stated(header["omega_m"])
    source.hubble = stated(header["hubble"])
    source.length_must_be_found = True
    take_gadget_units(source, "Gadget", centimetres=None, grams=None, cm_per_s=None, a_power=SNAPSHOT_A_POWER)


def describe(path: Path, options: ReadOptions) -> Source:
    named = _scan(path)
    files = _scan_set(named)
    totals = _totals_by_type(named, files)
    types = chosen_types(path, options, totals)
    type_masses = _type_masses(named)

    source = Source(named.dialect.name, [], {"types"}, holds="particles", notes=[f"particle types {types}"])
    _take_header(source, named.header)
    source.known_mass = _total_mass(files, totals, type_masses) * GADGET_MASS.size
    all_in_table = type_masses[types].all()
    source.columns["mass"] = Fact("the header's table" if all_in_table else "the MASS block", FROM_FILE)

    masses_may_differ = len(types) > 1 or not all_in_table
    needs_masses = masses_may_differ and not options.equal_masses
    for kind in types:
        for file in files:
            source.pieces.append(_piece(file, kind, type_masses, masses=needs_masses, velocities=options.velocities))
    return source
