"""Gadget's binary formats 1 and 2: Fortran records, which format 2 labels."""

import struct
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.facts import Fact, inferred, stated
from mak_mpi.io.parsing import parsing, truncated
from mak_mpi.io.simulations.containers.fortran import records_of
from mak_mpi.io.simulations.pieces import numbered_files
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
from mak_mpi.io.units import GADGET_MASS, Unit

_HEADER = np.dtype(
    {
        "names": ["count", "mass", "redshift", "total", "files", "box", "omega_m", "hubble"],
        "formats": ["6u4", "6f8", "f8", "6u4", "i4", "f8", "f8", "f8"],
        "offsets": [0, 24, 80, 96, 124, 128, 136, 152],
        "itemsize": 256,
    }
)
_BLOCKS = {"POS": ("position", "f", 3), "VEL": ("velocity", "f", 3), "ID": ("id", "u", 1), "MASS": ("mass", "f", 1)}


class Block(NamedTuple):
    offset: int
    row: np.dtype


def _layout_of(head: bytes) -> tuple[str, int] | None:
    """The byte order and the format's number, if these first bytes are Gadget's."""
    for order in "<>":
        if head[:4] == struct.pack(f"{order}I", 256):
            return order, 1
        if head[:8] == struct.pack(f"{order}I", 8) + b"HEAD":
            return order, 2
    return None


def recognises(probe: Probe) -> bool:
    return _layout_of(probe.head) is not None


def _named_records(path: Path, order: str, version: int) -> Iterator[tuple[str, int, int]]:
    records = records_of(path, order)
    if version == 1:
        yield from ((name, *record) for name, record in zip(["HEAD", *_BLOCKS], records, strict=False))
        return
    for (offset, _), record in zip(records, records, strict=False):
        yield np.fromfile(path, "S4", 1, offset=offset)[0].decode("latin-1").strip(), *record


def _scan(path: Path) -> tuple[Any, dict[str, Block], str]:
    """The header, the blocks that we use, and the format's name."""
    with open(path, "rb") as file:
        layout = _layout_of(file.read(8))
    if layout is None:
        raise truncated(path, "it does not start with a Gadget header")
    order, records = layout[0], _named_records(path, *layout)
    _, offset, length = next(records, ("", 0, 0))
    if length != 256:
        raise InputError(
            f"{path} has a header of {length} bytes, not 256. From Gadget-4, write HDF5 or GADGET2_HEADER."
        )
    header = np.fromfile(path, _HEADER.newbyteorder("<" if order == "<" else ">"), 1, offset=offset)[0]
    counts, blocks = header["count"].astype(np.int64), {}
    rows = dict.fromkeys(_BLOCKS, int(counts.sum())) | {"MASS": int(counts[header["mass"] == 0].sum())}
    needed = {name for name in _BLOCKS if rows[name]}
    while needed and (record := next(records, None)):
        name, offset, length = record
        if name in needed:
            key, kind, width = _BLOCKS[name]
            if length not in (4 * width * rows[name], 8 * width * rows[name]):
                raise truncated(path, f"its header claims {rows[name]} rows, but block {name} has {length} bytes")
            blocks[key] = Block(offset, np.dtype((f"{order}{kind}{length // (width * rows[name])}", (width,))))
            needed.remove(name)
    if needed - ({"VEL", "ID"} if layout[1] == 2 else set()):
        raise truncated(path, f"it lacks the blocks {', '.join(sorted(needed))}")
    return header, blocks, f"Gadget binary, format {layout[1]}, {'little' if order == '<' else 'big'}-endian"


def _read(path: Path, blocks: dict[str, Block], start: int, stop: int) -> Iterator[Chunk]:
    for first, last in chunk_ranges(start, stop):
        chunk = {}
        for key, (offset, row) in blocks.items():
            values = np.fromfile(path, row, last - first, offset=offset + first * row.itemsize)
            chunk[key] = values if row.shape == (3,) else values.ravel()
        yield chunk


def _describe_header(source: Source, header: Any) -> None:
    source.box, source.length_must_be_found = stated(as_sides(header["box"])), True
    source.redshift, source.omega_m, source.hubble = (stated(header[key]) for key in ("redshift", "omega_m", "hubble"))
    source.mass, source.speed = (inferred(unit, "Gadget's convention") for unit in (GADGET_MASS, Unit(1, a_power=0.5)))


def describe(path: Path, selection: ReadOptions) -> Source:
    header, _, name = _scan(path)
    scans = {}
    for file in numbered_files(path, int(header["files"])):
        with parsing(file):
            scans[file] = _scan(file)
        if scans[file][0]["redshift"] != header["redshift"]:
            raise InputError(f"{file} is not of the same redshift as {path}. Keep each output's files apart.")
    # Summing the files is safer than the header's totals, whose high words can be junk.
    totals = np.array([scan[0]["count"] for scan in scans.values()], np.int64).sum(axis=0)
    if header["total"].any() and np.any(totals % 2**32 != header["total"]):
        raise truncated(path, f"its header claims {header['total']} particles, but the files hold {totals}")
    types, table = chosen_types(path, selection, totals), header["mass"].astype(np.float64)
    if not (header["redshift"] > -1 and np.all((table >= 0) & (table < 1e100))):
        raise truncated(path, f"its header has the redshift {header['redshift']} and the masses {table}")
    weighted = not selection.equal_masses and (len(types) > 1 or table[types[0]] == 0)
    source = Source(name, [], {"types"}, holds="particles", notes=[f"particle types {types}"])
    _describe_header(source, header)
    source.known_mass = float(totals @ table) * GADGET_MASS.size
    source.columns["mass"] = Fact("the header's table" if table[types].all() else "the MASS block", "from the file")
    for kind in types:
        unwanted = {"velocity": not selection.velocities, "mass": not weighted or table[kind] != 0}
        for file, (own, blocks, _) in scans.items():
            before = own["count"][:kind].astype(np.int64)
            skipped = {key: int(before[table[:kind] == 0].sum() if key == "mass" else before.sum()) for key in blocks}
            chosen = {
                key: Block(offset + skipped[key] * row.itemsize, row)
                for key, (offset, row) in blocks.items()
                if not unwanted.get(key)
            }
            read: Reader = partial(_read, file, chosen)
            read = partial(with_mass, read, table[kind]) if weighted and table[kind] else read
            source.pieces.append(Piece(file, int(own["count"][kind]), read))
    return source
