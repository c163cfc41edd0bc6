"""The HDF5 snapshots of Gadget-2 to 4, AREPO and SWIFT."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from mak_mpi.io.catalogs.pieces import numbered_files
from mak_mpi.io.catalogs.source import Chunk, Piece, Selection, Source, chosen_types, chunk_ranges
from mak_mpi.io.hdf5 import attribute, open_hdf5, require_stored
from mak_mpi.io.parsing import parsing, truncated
from mak_mpi.io.units import GRAMS_PER_SUN, unit_from_cm

_DATASETS = {"position": "Coordinates", "id": "ParticleIDs", "velocity": "Velocities", "mass": "Masses"}


def is_snapshot(path: Path) -> bool:
    with open_hdf5(path) as file:
        return "Header" in file and "NumPart_ThisFile" in file["Header"].attrs


def _read(
    path: Path, group: str, factors: dict[str, float], table_mass: float, start: int, stop: int
) -> Iterator[Chunk]:
    with open_hdf5(path) as file:
        for first, last in chunk_ranges(start, stop):
            chunk = {key: file[group][_DATASETS[key]][first:last] for key in factors}
            chunk |= {key: chunk[key].astype(np.float64) * factor for key, factor in factors.items() if factor != 1}
            yield chunk | ({"mass": np.full(last - first, table_mass)} if table_mass else {})


def _describe_header(file: h5py.File) -> tuple[Source, float, float]:
    """And the factors that give Msun/h and peculiar km/s."""
    header = file["Header"]
    holders = [header, *(file.get(name) for name in ("Cosmology", "Units", "Parameters"))]
    swift = attribute(holders, "Unit length in cgs (U_L)") is not None
    source = Source("SWIFT HDF5" if swift else "Gadget HDF5", [], {"types"}, unit_must_be_found=True)
    box = attribute(holders, "BoxSize")
    source.boxsize = None if box is None else np.ones(3) * box
    source.redshift, source.hubble = attribute(holders, "Redshift"), attribute(holders, "HubbleParam", "h")
    source.omega_m = attribute(holders, "Omega0", "Omega_m")
    if source.omega_m is None and (dark := attribute(holders, "Omega_cdm")) is not None:
        source.omega_m = dark + (attribute(holders, "Omega_b") or 0)
    length = attribute(holders, "UnitLength_in_cm", "Unit length in cgs (U_L)")
    if length:
        source.unit, source.unit_reason = unit_from_cm(length, per_h=not swift), "stated in the file"
    mass = (attribute(holders, "UnitMass_in_g", "Unit mass in cgs (U_M)") or 1e10 * GRAMS_PER_SUN) / GRAMS_PER_SUN
    if swift:
        return source, mass * (source.hubble or 1), length / attribute(holders, "Unit time in cgs (U_t)") / 1e5
    speed = (attribute(holders, "UnitVelocity_in_cm_per_s") or 1e5) / 1e5
    return source, mass, speed / np.sqrt(1 + (source.redshift or 0))


def describe(path: Path, selection: Selection) -> Source:
    with open_hdf5(path) as file:
        source, mass_unit, speed_unit = _describe_header(file)
        header = dict(file["Header"].attrs)
    files = numbered_files(path, int(np.ravel(header.get("NumFilesPerSnapshot", 1))[0]))
    totals = [int(total) for total in header.get("NumPart_Total", header["NumPart_ThisFile"])]
    high_words = header.get("NumPart_Total_HighWord", [0] * len(totals))
    table = np.asarray(header.get("MassTable", np.zeros(len(totals))), np.float64) * mass_unit
    types = chosen_types(path, selection, [total + int(high) for total, high in zip(totals, high_words, strict=False)])
    weighted = not selection.equal_masses and (len(types) > 1 or table[types[0]] == 0)
    for kind in types:
        found = 0
        for name in files:
            with parsing(name), open_hdf5(name) as file:
                count, group = int(file["Header"].attrs["NumPart_ThisFile"][kind]), f"PartType{kind}"
                if attribute([file["Header"]], "Redshift") != source.redshift:
                    raise truncated(name, f"its redshift is not that of {path}")
                if count == 0:
                    continue
                if "Virtual" in file["Header"].attrs:  # SWIFT's count for one file has 32 bits
                    count += (len(file[group]["Coordinates"]) - count) >> 32 << 32
                factors = {"position": 1.0} | ({"id": 1.0} if "ParticleIDs" in file[group] else {})
                factors |= {"velocity": speed_unit} if selection.velocities and "Velocities" in file[group] else {}
                needs_masses = weighted and table[kind] == 0 and (len(types) > 1 or "Masses" in file[group])
                factors |= {"mass": mass_unit} if needs_masses else {}
                for key in factors:
                    dataset = file[group][_DATASETS[key]]
                    if dataset.shape != ((count, 3) if key in ("position", "velocity") else (count,)):
                        raise truncated(name, f"its header claims {count} rows, but {dataset.name} is {dataset.shape}")
                    require_stored(name, dataset)
            source.pieces.append(Piece(name, count, partial(_read, name, group, factors, table[kind] * weighted)))
            found += count
        if found % 2**32 != totals[kind] % 2**32:  # high words are often junk
            raise truncated(path, f"its header claims {totals[kind]} of type {kind}, but the files hold {found}")
        totals[kind] = found
    source.matter_mass = float(np.dot(totals, table[: len(totals)]))
    source.notes.append(f"particle types {types}")
    return source
