"""bigfile folders, as FastPM (old and current) and MP-Gadget write them."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.catalogs.bigfile_blocks import Column, attributes_of
from mak_mpi.io.catalogs.source import Chunk, Piece, Selection, Source, chosen_types, chunk_ranges
from mak_mpi.io.parsing import truncated
from mak_mpi.io.units import CRITICAL_DENSITY, GRAMS_PER_SUN, UNITS, unit_from_cm

_NAMES = {
    "position": ("Position", "MassCenterPosition", "CMPosition"),
    "id": ("ID", "GroupID"),
    "velocity": ("Velocity", "MassCenterVelocity", "CMVelocity"),
    "mass": ("Mass", "Length"),
}


def _header_folder(root: Path) -> Path | None:
    return next((root / name for name in ("Header", "header") if (root / name / "attr-v2").is_file()), None)


def _has_positions(folder: Path) -> bool:
    return any((folder / name / "header").is_file() for name in _NAMES["position"])


def is_bigfile(path: Path) -> bool:
    return _header_folder(path) is not None or _has_positions(path)


def _read(columns: dict[str, Column], factors: dict[str, float], mass: float, start: int, stop: int) -> Iterator[Chunk]:
    for first, last in chunk_ranges(start, stop):
        chunk = {key: column.read(first, last) for key, column in columns.items()}
        chunk |= {key: chunk[key].astype(np.float64) * factor for key, factor in factors.items() if key in chunk}
        if "mass" in columns and columns["mass"].name == "Length":
            chunk["keep"] = chunk["mass"] != 0  # nbodykit's row for the particles in no group
        yield chunk | ({"mass": np.full(last - first, mass)} if mass else {})


def _tables(path: Path, root: Path, selection: Selection) -> list[Path]:
    if selection.dataset is None and _has_positions(path):
        return [path]
    available = sorted(folder.name for folder in root.iterdir() if _has_positions(folder))
    if selection.dataset is None and any(name.isdecimal() for name in available):
        present = [str(kind) in available for kind in range(10)]
        return [root / str(kind) for kind in chosen_types(path, selection, present)]
    chosen = available if selection.dataset is None else [selection.dataset]
    if len(chosen) != 1 or not _has_positions(root / chosen[0]):
        raise InputError(f"cannot tell which table of {root} to read (it has: {available}). Choose with --dataset.")
    return [root / chosen[0]]


def _columns(table: Path, selection: Selection) -> dict[str, Column]:
    names = dict(_NAMES)
    for key, wanted in (("position", selection.columns and selection.columns[0]), ("mass", selection.mass_column)):
        if wanted is not None:
            if not (table / str(wanted) / "header").is_file():
                listing = ", ".join(sorted(folder.name for folder in table.iterdir()))
                raise InputError(f"{table} has no column {wanted}. Choose among {listing}.")
            names[key] = (str(wanted),)
    unwanted = {"velocity": not selection.velocities, "mass": selection.equal_masses}
    columns = {}
    for key, options in names.items():
        folder = next((table / name for name in options if (table / name).is_dir()), None)
        if folder and not unwanted.get(key):
            columns[key] = column = Column(folder)
            if column.rows != columns["position"].rows or column.width != (3 if key in ("position", "velocity") else 1):
                raise truncated(folder, f"it has {column.rows} rows of {column.width}, which do not fit the positions")
    return columns


def describe(path: Path, selection: Selection) -> Source:
    root = path if _header_folder(path) or not _header_folder(path.resolve().parent) else path.resolve().parent
    tables = _tables(path, root, selection)
    header = attributes_of(_header_folder(root) or root) | attributes_of(tables[0])
    mp_gadget = "ScalingFactor" not in header and "TotNumPart" in header
    source = Source(
        f"bigfile ({'MP-Gadget' if mp_gadget else 'FastPM'})", [], {"types", "dataset", "columns", "mass_column"}
    )
    source.boxsize = np.ones(3) * header["BoxSize"] if "BoxSize" in header else None
    scale = float(header.get("ScalingFactor", header.get("Time", 0)))
    source.redshift, source.omega_m = 1 / scale - 1 if scale > 0 else None, header.get("OmegaM", header.get("Omega0"))
    in_parameters = re.search(r"\bh = ([\d.]+)", str(header.get("ParamFile", "")))
    source.hubble = header.get("HubbleParam", in_parameters and float(in_parameters[1]))
    if "UnitLength_in_cm" in header:
        source.unit, source.unit_reason = unit_from_cm(header["UnitLength_in_cm"]), "stated in the header"
    elif not mp_gadget:
        source.unit, source.unit_reason = UNITS["Mpc/h"], "FastPM's convention"
    mass_unit = header.get("UnitMass_in_g", 1e10 * GRAMS_PER_SUN) / GRAMS_PER_SUN
    table_masses, totals = header.get("MassTable", np.zeros(6)) * mass_unit, header.get("TotNumPart")
    source.unit_must_be_found, source.matter_mass = True, 0.0 if totals is None else float(totals @ table_masses)
    particle_mass = table_masses[1]
    if not particle_mass and source.omega_m and {"NC", "BoxSize"} <= set(header):
        particle_mass = source.omega_m * CRITICAL_DENSITY * np.prod(np.ones(3) * header["BoxSize"] / header["NC"])
    for table in tables:
        columns = _columns(table, selection)
        kind, rows = int(table.name) if table.name.isdecimal() else None, columns["position"].rows
        # FastPM's total ignores its subsampling, and the files of halos hold only their members.
        complete = mp_gadget and not (root / "FOFGroups").exists()
        if complete and kind is not None and totals is not None and totals[kind] != rows:
            raise truncated(table, f"the header claims {totals[kind]} particles, but it has {rows}")
        factors = {"velocity": header.get("UnitVelocity_in_cm_per_s", 1e5) / 1e5, "mass": mass_unit}
        if mp_gadget and not header.get("UsePeculiarVelocity") and scale > 0:
            factors["velocity"] *= 1 / scale if "TimeIC" in header else np.sqrt(scale)  # snapshots name their start
        if "mass" in columns and columns["mass"].name == "Length":
            factors["mass"] = particle_mass or 1
        mixed = len(tables) > 1 and "mass" not in columns and not selection.equal_masses
        read = partial(_read, columns, factors, table_masses[kind] if mixed else 0)
        source.pieces.append(Piece(table, rows, read))
        source.notes.append(f"{table.name}: {', '.join(f'{key} from {c.name}' for key, c in columns.items())}")
    return source
