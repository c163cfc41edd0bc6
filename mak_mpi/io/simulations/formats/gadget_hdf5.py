"""The HDF5 snapshots of Gadget-2 to 4, AREPO, GIZMO and SWIFT, and of projects such as EAGLE and SIMBA.

The particles of type N are the table PartTypeN. It has a column of masses only if the header's MassTable holds 0 for
that type.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from mak_mpi.errors import InputError
from mak_mpi.io.facts import FROM_FILE, Fact
from mak_mpi.io.hdf5 import attribute, open_hdf5
from mak_mpi.io.labels import names_of
from mak_mpi.io.outputs.snapshot import MOVE_ATTRIBUTE
from mak_mpi.io.parsing import other_layout, parsing
from mak_mpi.io.simulations.columns import named
from mak_mpi.io.simulations.conventions.dataset_units import dataset_unit
from mak_mpi.io.simulations.conventions.gadget import SNAPSHOT_A_POWER, stated_length, stated_mass
from mak_mpi.io.simulations.conventions.gadget_header import GadgetHeader
from mak_mpi.io.simulations.conventions.gadget_pieces import counts_by_file, pieces_of, require_total
from mak_mpi.io.simulations.formats import hdf5_table
from mak_mpi.io.simulations.hdf5_arrays import open_arrays
from mak_mpi.io.simulations.probe import Probe
from mak_mpi.io.simulations.source import Chunk, Piece, Reader, ReadOptions, Source, chosen_types, with_mass
from mak_mpi.io.simulations.weighing import mean_mass
from mak_mpi.io.tables.choice import listed

_MASS_NAMES = ("Masses", "DynamicalMasses", "Mass")
_NAMES = named(
    position="Coordinates IntCoordinates",
    velocity="Velocities Velocity",
    mass=" ".join(_MASS_NAMES),
    id="ParticleIDs",
)
_TYPE_DATASET = re.compile(r"/?PartType(?P<type>\d+)(?P<coordinates>/Coordinates)?/?")


def recognises(probe: Probe) -> bool:
    return "NumPart_ThisFile" in probe.hdf5_names


def _with_scaled_positions(read: Reader, step: np.ndarray, start: int, stop: int) -> Iterator[Chunk]:
    for chunk in read(start, stop):
        yield chunk | {"position": chunk["position"] * step}


def _integer_step(path: Path, group: str, source: Source) -> np.ndarray:
    """The length of 1 in Gadget-4's integer coordinates, whose whole range spans the box."""
    with open_arrays(path, group) as arrays:
        bits = 8 * arrays["IntCoordinates"].dtype.itemsize
    if source.box is None:
        raise InputError(f"{path} has integer coordinates but no BoxSize. Write it again with Coordinates.")
    return source.box.value / 2.0**bits


def _type_pieces(source: Source, counts: dict[Path, np.ndarray], kind: int, options: ReadOptions) -> list[Piece]:
    """The particles of one type. The source is told which of their columns were chosen."""
    group = f"PartType{kind}"
    type_counts = {path: by_type[kind] for path, by_type in counts.items()}
    pieces, layout = pieces_of(type_counts, group, options, _NAMES)
    layout.columns.describe(source)
    if layout.array_of("position") == "IntCoordinates":
        step = _integer_step(pieces[0].path, group, source)
        for piece in pieces:
            piece.read = partial(_with_scaled_positions, piece.read, step)
    return pieces


def _types_meant(options: ReadOptions) -> ReadOptions | None:
    """A --dataset that names a type's group, or its coordinates, means that type. Any other gives None."""
    if options.dataset is None:
        return options
    found = _TYPE_DATASET.fullmatch(options.dataset)
    if not found or options.types is not None:
        return None
    if found["coordinates"] and (options.columns or options.mass_column):
        return None
    return replace(options, types=[int(found["type"])])


def _joined(origins: list[Fact[str]]) -> Fact[str]:
    """One account of where several types' masses come from."""
    distinct_names = dict.fromkeys(fact.value for fact in origins)
    return Fact(" and ".join(distinct_names), origins[0].origin)


def _first_file_with(counts: dict[Path, np.ndarray], kind: int) -> Path:
    return next(path for path, by_type in counts.items() if by_type[kind] > 0)


def _has_column(path: Path, kind: int, column: str | int) -> bool:
    """A number counts as there, so that a wrong one is reported."""
    name = str(column).partition("[")[0]
    with parsing(path), open_arrays(path, f"PartType{kind}") as arrays:
        return name.isdecimal() or name.lower() in names_of(list(arrays))


def _types_with_given_masses(counts: dict[Path, np.ndarray], types: list[int], options: ReadOptions) -> list[int]:
    """Those that --mass-column applies to. If none has it, all count, so that its absence is reported."""
    column = options.mass_column
    if column is None:
        return []
    return [kind for kind in types if _has_column(_first_file_with(counts, kind), kind, column)] or types


def _weighed_mass(path: Path, kind: int) -> float:
    """About that of one particle, or 0 if the type has no masses."""
    with parsing(path), open_arrays(path, f"PartType{kind}") as arrays:
        for name in _MASS_NAMES:
            if name in arrays and arrays[name].shape[0] > 0:
                return mean_mass(arrays[name].rows, arrays[name].shape[0])
    return 0.0


def _total_mass(counts: dict[Path, np.ndarray], totals: np.ndarray, type_masses: np.ndarray) -> float:
    """Of all types, in the file's unit."""
    total = 0.0
    for kind in np.flatnonzero(totals > 0):
        total += totals[kind] * (type_masses[kind] or _weighed_mass(_first_file_with(counts, kind), kind))
    return float(total)


def _type_masses(header_table: ArrayLike, type_count: int) -> np.ndarray:
    """The header's table, with 0 for the types that it leaves out."""
    stated_masses = np.ravel(header_table)[:type_count]
    masses = np.zeros(type_count)
    masses[: len(stated_masses)] = stated_masses
    return masses


def _take_dataset_units(source: Source, path: Path, kind: int) -> None:
    """For a header that states none. The units of length and mass are over h, or free of it, together."""
    with parsing(path), open_hdf5(path) as file:
        position = dataset_unit(file.get(f"PartType{kind}/Coordinates"))
        masses = [dataset_unit(file.get(f"PartType{kind}/{name}")) for name in _MASS_NAMES]
    if position is None or position.a_exponent != 1:  # the box would not share a physical unit
        return
    source.length = stated_length(position.to_cgs, position.h_power)
    mass = next((unit for unit in masses if unit), None)
    if mass:
        source.mass = stated_mass(mass.to_cgs, mass.h_power)
    elif source.mass:
        source.mass = Fact(replace(source.mass.value, h_power=position.h_power), source.mass.origin)


def _has_no_particles(path: Path) -> InputError:
    """Catalogues of halos often keep their snapshot's header."""
    with open_hdf5(path) as file:
        members = listed(list(file))
    return InputError(
        f"the header of {path} counts no particles. If it is a catalogue, name its table with --dataset and its "
        f"positions with --columns. Its top level has {members}."
    )


def _describe_particles(path: Path, options: ReadOptions, with_types: ReadOptions) -> Source:
    with open_hdf5(path) as file:
        header = GadgetHeader(file)
        attributes = dict(file["Header"].attrs)
        source = Source(f"{header.code} HDF5", [], {"types", "dataset", "columns", "mass_column"}, holds="particles")
        header.describe(source, SNAPSHOT_A_POWER)
    counts = counts_by_file(path, "NumFilesPerSnapshot", "NumPart_ThisFile")
    totals = np.sum(list(counts.values()), axis=0)
    claimed_totals = np.ravel(attributes.get("NumPart_Total", totals))
    if len(claimed_totals) < len(np.trim_zeros(totals, "b")):
        raise other_layout(path, "NumPart_Total lacks a count for some of its particles' types")
    type_masses = _type_masses(attributes.get("MassTable", []), len(totals))
    if not totals.any():
        raise _has_no_particles(path)
    types = chosen_types(path, with_types, totals)

    with_given_column = _types_with_given_masses(counts, types, options)
    mass_origins = []
    for kind in types:
        has_one_mass = type_masses[kind] != 0 and kind not in with_given_column
        type_options = replace(options, equal_masses=True, mass_column=None) if has_one_mass else options
        pieces = _type_pieces(source, counts, kind, type_options)
        require_total(path, pieces, claimed_totals[kind], f"of type {kind}")
        if has_one_mass:
            source.columns["mass"] = Fact("the header's table", FROM_FILE)
        if has_one_mass and len(types) > 1 and not options.equal_masses:
            for piece in pieces:
                piece.read = partial(with_mass, piece.read, type_masses[kind])
        source.pieces += pieces
        if "mass" in source.columns:
            mass_origins.append(source.columns.pop("mass"))
    if mass_origins:
        source.columns["mass"] = _joined(mass_origins)

    if not source.length:
        _take_dataset_units(source, source.pieces[0].path, types[0])
    if not source.length and source.mass:
        source.known_mass = _total_mass(counts, totals, type_masses) * source.mass.value.size
    source.notes.append(f"particle types {types}")
    return source


def _recorded_move(path: Path) -> str | None:
    with open_hdf5(path) as file:
        axis = attribute([file.get("Header")], MOVE_ATTRIBUTE)
    return None if axis is None else str(axis)


def describe(path: Path, options: ReadOptions) -> Source:
    with_types = _types_meant(options)
    if with_types is None:
        source = hdf5_table.describe(path, options)
    else:
        source = _describe_particles(path, options, with_types)
    source.moved_along = _recorded_move(path)
    return source
