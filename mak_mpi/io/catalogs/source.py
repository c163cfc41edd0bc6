"""What the user asks of a reader, and how a format describes its files so that any rank can read any part."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.units import Unit

CHUNK_ROWS = 1 << 20

# Keys: position, and where the file has them id, mass, velocity (peculiar km/s) and keep (rows that count).
Chunk = dict[str, np.ndarray]


@dataclass(frozen=True)
class Selection:
    """The options that a format's reader needs."""

    columns: Sequence[str | int] | None = None
    mass_column: str | int | None = None
    dataset: str | None = None
    types: Sequence[int] | None = None
    hosts_only: bool = False
    equal_masses: bool = False
    velocities: bool = False
    force: bool = False


@dataclass
class Piece:
    """`read(start, stop)` yields the rows in that part of `size`. It must pickle, since rank 0 hands it out."""

    path: Path
    size: int
    read: Callable[[int, int], Iterator[Chunk]]


@dataclass
class Source:
    format: str
    pieces: list[Piece]
    honours: set[str] = field(default_factory=set)  # the parts of a Selection that apply
    sized_in_rows: bool = True
    boxsize: np.ndarray | None = None  # in the file's unit
    unit: Unit | None = None
    unit_reason: str = ""
    unit_must_be_found: bool = False  # the format has no customary unit
    matter_mass: float = 0.0  # of all the particles, in Msun/h
    redshift: float | None = None
    omega_m: float | None = None
    hubble: float | None = None
    notes: list[str] = field(default_factory=list)


def chunk_ranges(start: int, stop: int) -> Iterator[tuple[int, int]]:
    return ((first, min(first + CHUNK_ROWS, stop)) for first in range(start, stop, CHUNK_ROWS))


def chosen_types(path: Path, selection: Selection, totals: Sequence[int]) -> list[int]:
    """Particle types to read; dark matter by default."""
    types, present = sorted(set(selection.types or [1])), [kind for kind, total in enumerate(totals) if total > 0]
    for kind in types:
        if kind not in present:
            raise InputError(f"{path} has no particles of type {kind}. Choose among {present} with --types.")
    return types
