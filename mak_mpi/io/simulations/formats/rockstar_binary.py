"""Rockstar's halos_*.bin: a header, the halos' records, and their particles' IDs."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.facts import Fact, redshift_at, stated
from mak_mpi.io.parsing import require_bytes, truncated
from mak_mpi.io.simulations.containers.records import read_records
from mak_mpi.io.simulations.formats.rockstar import take_conventions
from mak_mpi.io.simulations.pieces import sibling_files
from mak_mpi.io.simulations.probe import Probe
from mak_mpi.io.simulations.source import Piece, ReadOptions, Source, as_sides

_MAGIC = (0xFADEDACEC0C0D0D0).to_bytes(8, "little")
_HEADER = np.dtype(
    {
        "names": ["magic", "scale", "omega_m", "hubble", "halos", "particles", "box"],
        "formats": ["S8", "<f4", "<f4", "<f4", "<i8", "<i8", "<f4"],
        "offsets": [0, 24, 28, 36, 64, 72, 80],
        "itemsize": 256,
    }
)
# Versions add fields to a halo's record, but all begin with these.
_HALO: Any = {
    "names": ["id", "position", "velocity", "mass"],
    "formats": ["<i8", "3<f4", "3<f4", "<f4"],
    "offsets": [0, 8, 20, 56],
}
RECORD_BYTES = range(192, 1025, 8)


def recognises(probe: Probe) -> bool:
    return probe.head.startswith(_MAGIC)


def _header_of(path: Path) -> Any:
    require_bytes(path, _HEADER.itemsize)
    header = np.fromfile(path, _HEADER, 1)[0]
    if header["magic"] != _MAGIC:
        raise truncated(path, "it does not start with Rockstar's header")
    return header


def _piece(path: Path, header: Any) -> Piece:
    halos = int(header["halos"])
    record, rest = divmod(path.stat().st_size - _HEADER.itemsize - 8 * int(header["particles"]), halos)
    if rest or record not in RECORD_BYTES:
        raise truncated(path, f"its size does not fit {halos} halos and {header['particles']} particles")
    return Piece(path, halos, partial(read_records, path, _HEADER.itemsize, np.dtype(_HALO | {"itemsize": record})))


def describe(path: Path, selection: ReadOptions) -> Source:
    own = _header_of(path)
    source = Source("Rockstar binary", [], box=stated(as_sides(own["box"])))
    for name in sibling_files(path, r"halos_.*\.(\d+)\.bin", selection.force):
        header = _header_of(name)
        if header["scale"] != own["scale"]:
            raise InputError(f"{name} is not of the same redshift as {path}. Keep each output's files apart.")
        if header["halos"]:
            source.pieces.append(_piece(name, header))
    source.redshift = stated(redshift_at(own["scale"]))
    source.omega_m, source.hubble = stated(own["omega_m"]), stated(own["hubble"])
    source.columns["mass"] = Fact("m, of MASS_DEFINITION", "from the file")
    take_conventions(source)
    return source
