"""Abacus: pack9 time slices, rvint subsamples and CompaSO halos. The box is centred on 0.

Each file is ASDF, with the run's parameters under `header` and the arrays under `data`. conventions/abacus_files.py
says which files belong together, and conventions/abacus_packing.py how particles are packed.
"""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.facts import FROM_FILE, Fact, stated
from mak_mpi.io.parsing import other_layout, parsing
from mak_mpi.io.simulations.containers.asdf import MAGIC, AsdfArray, AsdfFile
from mak_mpi.io.simulations.conventions.abacus_files import files_of, id_file_of, is_abacus_folder
from mak_mpi.io.simulations.conventions.abacus_packing import (
    LATTICE_BITS,
    PACK9_BYTES,
    RVINT_WORDS,
    AbacusScales,
    is_cell_header,
    unpack_pack9,
    unpack_rvint,
)
from mak_mpi.io.simulations.probe import Probe
from mak_mpi.io.simulations.source import Chunk, Piece, ReadOptions, Source, as_sides, chunk_ranges
from mak_mpi.io.units import H0_OVER_H, KM_PER_S, SUN_PER_H, UNITS

PACK9 = "pack9"
RVINT = "rvint"
HALOS = "CompaSO halos"
_KIND_OF_ARRAY = {"pack9": PACK9, "rvint": RVINT, "x_L2com": HALOS}


class _AbacusFile(NamedTuple):
    piece: Piece
    kind: str
    header: dict[str, Any]


def recognises(probe: Probe) -> bool:
    if probe.is_folder:
        return is_abacus_folder(probe.path)
    return probe.head.startswith(MAGIC)


def _pids_of(path: Path) -> AsdfArray | None:
    id_file = id_file_of(path)
    if id_file is None:
        return None
    file = AsdfFile(id_file)
    return file.array("pid" if "pid" in file.tree["data"] else "packedpid")


def _with_ids(chunk: Chunk, pids: AsdfArray | None, first_particle: int) -> Chunk:
    if pids is not None:
        last_particle = first_particle + len(chunk["position"])
        if last_particle > pids.row_count:
            raise InputError(f"{pids.path} has fewer IDs than there are particles. Keep each output's files apart.")
        chunk["id"] = pids.read(first_particle, last_particle) & LATTICE_BITS
    return chunk


def _read_pack9(
    packed: AsdfArray, pids: AsdfArray | None, scales: AbacusScales, start: int, stop: int
) -> Iterator[Chunk]:
    """The particles in the rows [start, stop), among which cells' headers count too.

    A particle is relative to the last header above it, so the scan begins at the top of the file.
    """
    rows_seen = 0
    particles_seen = 0
    last_header = np.empty((0, PACK9_BYTES), np.uint8)
    for new_rows in packed.stream(0, stop):
        rows = np.concatenate([last_header, new_rows.view(np.uint8)])
        is_header = is_cell_header(rows)
        if len(rows) and not is_header[0]:
            raise other_layout(packed.path, "it does not start with a cell header")
        first_row = rows_seen - len(last_header)
        is_wanted = ~is_header & (first_row + np.arange(len(rows)) >= start)
        chunk = unpack_pack9(rows, is_wanted, scales)

        rows_seen += len(new_rows)
        particles_seen += int(np.count_nonzero(~is_header))
        last_header = rows[is_header][-1:]
        yield _with_ids(chunk, pids, particles_seen - len(chunk["position"]))


def _read_rvint(
    packed: AsdfArray, pids: AsdfArray | None, scales: AbacusScales, start: int, stop: int
) -> Iterator[Chunk]:
    for first, last in chunk_ranges(start, stop):
        chunk = unpack_rvint(packed.read(first, last), scales)
        yield _with_ids(chunk, pids, first)


def _read_halos(arrays: dict[str, AsdfArray], scales: AbacusScales, start: int, stop: int) -> Iterator[Chunk]:
    """Positions and velocities are stored in fractions of the box, and masses as numbers of particles."""
    factors = {"position": scales.box, "velocity": scales.km_per_s, "mass": scales.particle_mass}
    for first, last in chunk_ranges(start, stop):
        chunk = {key: array.read(first, last) for key, array in arrays.items()}
        for key, factor in factors.items():
            chunk[key] = chunk[key].astype(np.float64) * factor
        yield chunk


def _mass_column(options: ReadOptions) -> str:
    return str(options.mass_column or "N")


def _halo_piece(file: AsdfFile, scales: AbacusScales, options: ReadOptions) -> Piece:
    mass_column = _mass_column(options)
    if mass_column not in file.tree["data"]:
        raise InputError(f"{file.path} has no column {mass_column}. Name a count of particles with --mass-column.")
    names = {"position": "x_L2com", "id": "id", "mass": mass_column, "velocity": "v_L2com"}
    arrays = {key: file.array(name) for key, name in names.items()}
    return Piece(file.path, arrays["position"].row_count, partial(_read_halos, arrays, scales))


def _particle_piece(file: AsdfFile, scales: AbacusScales, kind: str) -> Piece:
    packed = file.array(kind)
    row = packed.row_dtype
    if kind == PACK9:
        read = _read_pack9
        is_as_expected = row.shape == (PACK9_BYTES,) and row.base.itemsize == 1
    else:
        read = _read_rvint
        is_as_expected = row.shape == (RVINT_WORDS,) and row.base.itemsize == 4
    if not is_as_expected:
        raise other_layout(file.path, f"its {kind} rows are {row}")
    return Piece(file.path, packed.row_count, partial(read, packed, _pids_of(file.path), scales))


def _scan(path: Path, options: ReadOptions) -> _AbacusFile:
    file = AsdfFile(path)
    arrays = file.tree.get("data") or {}
    header = file.tree.get("header")
    kinds = [kind for name, kind in _KIND_OF_ARRAY.items() if name in arrays]
    if not kinds or header is None:
        raise InputError(f"{path} holds no Abacus pack9, rvint or halo_info data. Give a file or folder that does.")
    kind = kinds[0]
    scales = AbacusScales(
        box=float(header["BoxSize"]),
        km_per_s=float(header["VelZSpace_to_kms"]),
        particle_mass=float(header["ParticleMassHMsun"]),
    )
    piece = _halo_piece(file, scales, options) if kind == HALOS else _particle_piece(file, scales, kind)
    return _AbacusFile(piece, kind, header)


def _take_header(source: Source, header: dict[str, Any]) -> None:
    is_over_h = header.get("hMpc", 1)
    source.box = stated(as_sides(header["BoxSize"]))
    source.length = stated(UNITS["Mpc/h" if is_over_h else "Mpc"])
    source.mass = stated(SUN_PER_H)
    source.speed = stated(KM_PER_S)
    source.redshift = stated(header["Redshift"])
    source.omega_m = stated(header["Omega_M"])
    source.hubble = stated(header["H0"] / H0_OVER_H)


def describe(path: Path, options: ReadOptions) -> Source:
    pieces = []
    outputs = set()
    for member in files_of(path, options):
        with parsing(member):
            piece, kind, header = _scan(member, options)
        pieces.append(piece)
        outputs.add((kind, header["Redshift"], header["BoxSize"]))
    if len(outputs) != 1:
        raise InputError(f"{path} does not hold one kind of Abacus file from one epoch. Give a folder that does.")

    source = Source(f"Abacus {kind}", pieces, {"dataset"})
    _take_header(source, header)
    if kind == HALOS:
        source.holds = "halos"
        source.honours |= {"mass_column", "hosts_only"}  # CompaSO has no subhalos, so every halo is a host
        source.columns["mass"] = Fact(_mass_column(options), FROM_FILE)
    else:
        source.holds = "particles"
        source.sized_in_rows = kind != PACK9  # whose size counts the cells' headers too
        source.columns["mass"] = Fact("the header", FROM_FILE)
    folders = sorted({piece.path.parent.name for piece in pieces})
    source.notes.append(f"from {', '.join(folders)}")
    return source
