"""Abacus: pack9 time slices, rvint subsamples and CompaSO halos. The box is centred on 0."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.facts import Fact, stated
from mak_mpi.io.parsing import parsing, truncated
from mak_mpi.io.simulations.containers.asdf import AsdfFile, BlockArray
from mak_mpi.io.simulations.probe import Probe
from mak_mpi.io.simulations.source import Chunk, Piece, ReadOptions, Source, as_sides, chunk_ranges
from mak_mpi.io.units import KM_PER_S, SUN_PER_H, Unit

# Particles inside and outside groups are stored apart; only both together sample the matter.
_PARTNERS = [("L0_pack9", "field_pack9"), ("halo_rv_A", "field_rv_A"), ("halo_rv_B", "field_rv_B")]
_FOLDERS = ("halo_info", *sum(_PARTNERS, ()))
_LATTICE_BITS = np.uint64(0x7FFF7FFF7FFF)  # the rest of a PID holds flags and a density


def recognises(probe: Probe) -> bool:
    if not probe.is_folder:
        return probe.head.startswith(b"#ASDF")
    return any(probe.path.glob("*.asdf")) or any((probe.path / name).is_dir() for name in _FOLDERS)


def _files_in(folder: Path, force: bool) -> list[Path]:
    files = sorted(folder.glob("*.asdf"))
    if force:
        return files
    listing = folder / "checksums.crc32"
    expected = re.findall(r"\S+\.asdf", listing.read_text()) if listing.is_file() else []
    numbered = re.fullmatch(r"(\D*)(\d{3,4})(.*)", files[-1].name) if files else None
    if numbered:
        expected += [f"{numbered[1]}{n:0{len(numbered[2])}}{numbered[3]}" for n in range(int(numbered[2]))]
    for name in expected if files else ["*.asdf"]:
        if not (folder / name).is_file():
            raise InputError(f"{folder / name} is missing. Copy all the files, or read what is there with --force.")
    return files


def _files(path: Path, selection: ReadOptions) -> list[Path]:
    """Any file or folder of a set stands for all of it, unless forced."""
    if selection.dataset is not None:
        path = path / selection.dataset
    elif path.is_dir() and not any(path.glob("*.asdf")):
        path = next(path / name for name in (*_PARTNERS[0], "halo_info", *sum(_PARTNERS, ())) if (path / name).is_dir())
        return [file for folder in _folders(path) for file in _files_in(folder, selection.force)]
    folder = (path.parent if path.is_file() else path).resolve()
    if selection.force or folder.name not in _FOLDERS:
        return [path] if path.is_file() else _files_in(folder, selection.force)
    return [file for folder in _folders(folder) for file in _files_in(folder, False)]


def _folders(folder: Path) -> list[Path]:
    return [folder.with_name(name) for name in next((pair for pair in _PARTNERS if folder.name in pair), [folder.name])]


def _pid_array(path: Path) -> BlockArray | None:
    folder = path.parent.name.replace("pack9", "pack9_pid").replace("_rv_", "_pid_")
    partner = path.parent.parent / folder / path.name.replace(".pack9.", ".pack9.pid.").replace("_rv_", "_pid_")
    if folder == path.parent.name or not partner.parent.is_dir():
        return None
    file = AsdfFile(partner)
    return file.array("pid" if "pid" in file.tree["data"] else "packedpid")


def _with_ids(chunk: Chunk, pids: BlockArray | None, first: int) -> Chunk:
    if pids is not None:
        if first + len(chunk["position"]) > pids.rows:
            raise truncated(pids.path, "it has fewer IDs than there are particles")
        chunk["id"] = pids.read(first, first + len(chunk["position"])) & _LATTICE_BITS
    return chunk


def _twelve_bit_fields(rows: np.ndarray) -> np.ndarray:
    low, middle, high = rows.reshape(-1, 3, 3).astype(np.int16).transpose(2, 0, 1)
    return np.stack([low << 4 | middle & 0x0F, (middle & 0xF0) << 4 | high], axis=-1).reshape(-1, 6) - 2048


def _read_pack9(data: BlockArray, pids: BlockArray | None, header: dict, start: int, stop: int) -> Iterator[Chunk]:
    """A particle is relative to the last cell header above it, so the scan begins at the top of the file."""
    row, particles, cell_row = 0, 0, np.empty((0, 9), np.uint8)
    for run in data.stream(0, stop):
        rows = np.concatenate([cell_row, run.view(np.uint8)])
        is_cell = rows[:, 0] == 0xFF
        if len(rows) and not is_cell[0]:
            raise truncated(data.path, "it does not start with a cell header")
        wanted = ~is_cell & (np.arange(len(rows)) - len(cell_row) + row >= start)
        cells = (_twelve_bit_fields(rows[is_cell]) + 2000.0)[np.cumsum(is_cell)[wanted] - 1]
        fields, per_side = _twelve_bit_fields(rows[wanted]), cells[:, 1:2]
        chunk = {
            "position": ((cells[:, 3:] + 0.5 + fields[:, :3] / 2000) / per_side - 0.5) * header["BoxSize"],
            "velocity": fields[:, 3:] * cells[:, 2:3] / (2000 * per_side) * header["VelZSpace_to_kms"],
        }
        row, particles, cell_row = row + len(run), particles + int((~is_cell).sum()), rows[is_cell][-1:]
        yield _with_ids(chunk, pids, particles - len(fields))


def _read_rvint(data: BlockArray, pids: BlockArray | None, header: dict, start: int, stop: int) -> Iterator[Chunk]:
    for first, last in chunk_ranges(start, stop):
        words = data.read(first, last)
        chunk = {
            "position": (words >> 12) * (header["BoxSize"] / 1e6),
            "velocity": ((words & 0xFFF) - 2048) * 6000 / 2048,
        }
        yield _with_ids(chunk, pids, first)


def _read_halos(arrays: dict[str, BlockArray], header: dict, start: int, stop: int) -> Iterator[Chunk]:
    factors = {"position": "BoxSize", "velocity": "VelZSpace_to_kms", "mass": "ParticleMassHMsun"}
    for first, last in chunk_ranges(start, stop):
        chunk = {key: array.read(first, last) for key, array in arrays.items()}
        yield chunk | {
            key: chunk[key].astype(np.float64) * header[name] for key, name in factors.items() if key in chunk
        }


def _piece(path: Path, selection: ReadOptions) -> tuple[Piece, str, dict[str, Any]]:
    file = AsdfFile(path)
    data, header = file.tree.get("data") or {}, file.tree.get("header")
    kind = next((name for name in ("pack9", "rvint", "x_L2com") if name in data), None)
    if kind is None or header is None:
        raise InputError(f"{path} holds no Abacus pack9, rvint or halo_info data. Give a file or folder that does.")
    scales = {name: float(header[name]) for name in ("BoxSize", "VelZSpace_to_kms", "ParticleMassHMsun")}
    if kind == "x_L2com":
        names = {"position": kind, "id": "id", "mass": str(selection.mass_column or "N"), "velocity": "v_L2com"}
        if names["mass"] not in data:
            raise InputError(f"{path} has no column {names['mass']}. Name a count of particles with --mass-column.")
        arrays = {key: file.array(name) for key, name in names.items()}
        return Piece(path, arrays["position"].rows, partial(_read_halos, arrays, scales)), "CompaSO halos", header
    array = file.array(kind)
    if (array.row.shape, array.row.itemsize) != (((9,), 9) if kind == "pack9" else ((3,), 12)):
        raise truncated(path, f"its {kind} rows are {array.row}")
    read = partial(_read_pack9 if kind == "pack9" else _read_rvint, array, _pid_array(path), scales)
    return Piece(path, array.rows, read), kind, header


def describe(path: Path, selection: ReadOptions) -> Source:
    pieces, kinds = [], set()
    for name in _files(path, selection):
        with parsing(name):
            piece, kind, header = _piece(name, selection)
        pieces.append(piece)
        kinds.add((kind, header["Redshift"], header["BoxSize"]))
    if len(kinds) != 1:
        raise InputError(f"{path} does not hold one kind of Abacus file from one epoch. Give a folder that does.")
    honours = {"dataset"} | ({"mass_column", "hosts_only"} if "halos" in kind else set())  # CompaSO has no subhalos
    source = Source(f"Abacus {kind}", pieces, honours, kind != "pack9", "halos" if "halos" in kind else "particles")
    h_power = 0 if header.get("hMpc", 1) else 1
    source.box, source.length = stated(as_sides(header["BoxSize"])), stated(Unit(1, h_power))
    source.mass, source.speed = stated(SUN_PER_H), stated(KM_PER_S)
    source.redshift, source.omega_m = stated(header["Redshift"]), stated(header["Omega_M"])
    source.hubble = stated(header["H0"] / 100)
    source.columns["mass"] = Fact(
        str(selection.mass_column or "N") if "halos" in kind else "the header", "from the file"
    )
    source.notes.append(f"from {', '.join(sorted({piece.path.parent.name for piece in pieces}))}")
    return source
