"""The HDF5 snapshots of Gadget-2 to 4, AREPO, GIZMO and SWIFT."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.facts import Fact
from mak_mpi.io.hdf5 import open_hdf5
from mak_mpi.io.simulations.columns import named
from mak_mpi.io.simulations.conventions.gadget_pieces import counts_by_file, pieces_of, require_total
from mak_mpi.io.simulations.formats import hdf5_table
from mak_mpi.io.simulations.gadget_header import Header
from mak_mpi.io.simulations.hdf5_arrays import open_table
from mak_mpi.io.simulations.probe import Probe
from mak_mpi.io.simulations.source import Chunk, Piece, Reader, ReadOptions, Source, chosen_types, with_mass

_NAMES = named(
    position="Coordinates IntCoordinates",
    velocity="Velocities Velocity",
    mass="Masses DynamicalMasses",
    id="ParticleIDs",
)


def recognises(probe: Probe) -> bool:
    return "NumPart_ThisFile" in probe.hdf5_names


def _scaled(read: Reader, step: np.ndarray, start: int, stop: int) -> Iterator[Chunk]:
    for chunk in read(start, stop):
        yield chunk | {"position": chunk["position"] * step}


def _integer_step(path: Path, group: str, source: Source) -> np.ndarray:
    """Gadget-4's integer coordinates span the box."""
    with open_table(path, group) as arrays:
        bits = 8 * arrays["IntCoordinates"].dtype.itemsize
    if source.box is None:
        raise InputError(f"{path} has integer coordinates but no BoxSize. Write it again with Coordinates.")
    return source.box.value / 2.0**bits


def _type_pieces(
    source: Source, counts: dict[Path, int], kind: int, selection: ReadOptions, mass: float
) -> list[Piece]:
    """`mass` is the header's for this type, if it is needed."""
    group = f"PartType{kind}"
    pieces, layout = pieces_of(counts, group, selection, _NAMES)
    layout.columns.describe(source)
    step = _integer_step(pieces[0].path, group, source) if layout.array_of("position") == "IntCoordinates" else None
    for piece in pieces:
        piece.read = piece.read if step is None else partial(_scaled, piece.read, step)
        piece.read = partial(with_mass, piece.read, mass) if mass else piece.read
    return pieces


def _as_types(selection: ReadOptions) -> ReadOptions | None:
    """A --dataset that names a type's group, or its coordinates, means that type."""
    if selection.dataset is None:
        return selection
    found = re.fullmatch(r"/?PartType(\d+)(/Coordinates)?/?", selection.dataset)
    if not found or selection.types is not None or (found[2] and (selection.columns or selection.mass_column)):
        return None
    return replace(selection, types=[int(found[1])])


def describe(path: Path, selection: ReadOptions) -> Source:
    if (typed := _as_types(selection)) is None:
        return hdf5_table.describe(path, selection)
    with open_hdf5(path) as file:
        header, attributes = Header(file), dict(file["Header"].attrs)
        source = Source(f"{header.code} HDF5", [], {"types", "dataset", "columns", "mass_column"}, holds="particles")
        header.describe(source, a_power=0.5)
    counts = counts_by_file(path, "NumFilesPerSnapshot", "NumPart_ThisFile")
    found = np.sum(list(counts.values()), axis=0)
    table = np.asarray(attributes.get("MassTable", np.zeros(len(found))), np.float64)
    types = chosen_types(path, typed, found)
    mass_names: list[Fact[str]] = []
    for kind in types:
        is_tabled = table[kind] != 0 and selection.mass_column is None
        mass = table[kind] if is_tabled and len(types) > 1 and not selection.equal_masses else 0.0
        choice = replace(selection, equal_masses=selection.equal_masses or is_tabled)
        pieces = _type_pieces(source, {name: each[kind] for name, each in counts.items()}, kind, choice, mass)
        require_total(path, pieces, attributes.get("NumPart_Total", found)[kind], f"of type {kind}")
        source.pieces += pieces
        if is_tabled:
            source.columns["mass"] = Fact("the header's table", "from the file")
        mass_names += [source.columns.pop("mass")] if "mass" in source.columns else []
    if mass_names:
        source.columns["mass"] = Fact(
            " and ".join(dict.fromkeys(fact.value for fact in mass_names)), mass_names[0].origin
        )
    source.known_mass = float(found @ table[: len(found)]) * (source.mass.value.size if source.mass else 0)
    source.notes.append(f"particle types {types}")
    return source
