"""Rockstar's halos_*.bin: a header, a record for each halo, and then the IDs of all the halos' particles.

Versions add fields to a halo's record and do not say how long it is. That follows from the file's size.
"""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mak_mpi.io.facts import FROM_FILE, Fact, redshift_at, stated
from mak_mpi.io.parsing import cut_or_other_layout, other_layout, require_bytes
from mak_mpi.io.simulations.containers.records import read_records, record_dtype
from mak_mpi.io.simulations.file_sets import require_same_epoch, sibling_files
from mak_mpi.io.simulations.formats.rockstar import take_conventions
from mak_mpi.io.simulations.probe import Probe
from mak_mpi.io.simulations.source import Piece, ReadOptions, Source, as_sides

HEADER_BYTES = 256
PARTICLE_ID_BYTES = 8
POSSIBLE_HALO_BYTES = range(192, 1025, 8)

_MAGIC = (0xFADEDACEC0C0D0D0).to_bytes(8, "little")
_NUMBERED_FILE = r"halos_.*\.(\d+)\.bin"
_HEADER = record_dtype(
    HEADER_BYTES,
    magic=(0, "S8"),
    scale_factor=(24, "<f4"),
    omega_m=(28, "<f4"),
    hubble=(36, "<f4"),
    halo_count=(64, "<i8"),
    particle_count=(72, "<i8"),
    box=(80, "<f4"),
)


def _halo_record(halo_bytes: int) -> np.dtype:
    """Every version has these fields in these places."""
    return record_dtype(halo_bytes, id=(0, "<i8"), position=(8, "3<f4"), velocity=(20, "3<f4"), mass=(56, "<f4"))


def recognises(probe: Probe) -> bool:
    return probe.head.startswith(_MAGIC)


def _header_of(path: Path) -> Any:
    require_bytes(path, HEADER_BYTES)
    header = np.fromfile(path, _HEADER, 1)[0]
    if header["magic"] != _MAGIC:
        raise other_layout(path, "it does not start with Rockstar's header")
    return header


def _piece(path: Path, header: Any) -> Piece:
    halos = int(header["halo_count"])
    particles = int(header["particle_count"])
    require_bytes(path, HEADER_BYTES + halos * POSSIBLE_HALO_BYTES.start)
    bytes_of_halos = path.stat().st_size - HEADER_BYTES - PARTICLE_ID_BYTES * particles
    bytes_per_halo, remainder = divmod(bytes_of_halos, halos)
    if remainder or bytes_per_halo not in POSSIBLE_HALO_BYTES:
        raise cut_or_other_layout(path, f"its size does not fit {halos} halos and {particles} particles")
    return Piece(path, halos, partial(read_records, path, HEADER_BYTES, _halo_record(bytes_per_halo)))


def describe(path: Path, options: ReadOptions) -> Source:
    header = _header_of(path)
    pieces = []
    for member in sibling_files(path, _NUMBERED_FILE, options.force):
        member_header = _header_of(member)
        require_same_epoch(member, member_header["scale_factor"], path, header["scale_factor"])
        if member_header["halo_count"]:
            pieces.append(_piece(member, member_header))
    source = Source("Rockstar binary", pieces)
    source.box = stated(as_sides(header["box"]))
    source.redshift = stated(redshift_at(header["scale_factor"]))
    source.omega_m = stated(header["omega_m"])
    source.hubble = stated(header["hubble"])
    source.columns["mass"] = Fact("m, of MASS_DEFINITION", FROM_FILE)
    take_conventions(source)
    return source
