"""What the user asks of a reader, and how a format describes its files so that any rank can read any part.

A source is made of pieces, usually one per file, and a piece is read in chunks of rows. A format reports what it finds
and leaves the rest None. It yields the numbers as they are stored: input_facts.py alone applies units and defaults.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.facts import Fact
from mak_mpi.io.units import Unit

CHUNK_ROWS = 1 << 20
DARK_MATTER_TYPE = 1

# Keys: position, and where the file has them id, mass, proxy, velocity, is_host and keep (the rows that count).
Chunk = dict[str, np.ndarray]
Reader = Callable[[int, int], Iterator[Chunk]]


@dataclass(frozen=True)
class ReadOptions:
    """The options that a format's reader needs."""

    columns: Sequence[str | int] | None = None
    mass_column: str | int | None = None
    dataset: str | None = None
    types: Sequence[int] | None = None
    hosts_only: bool = False
    equal_masses: bool = False
    velocities: bool = False
    force: bool = False
    mass_proxy: str | int | None = None


@dataclass
class Piece:
    """`read(start, stop)` yields the rows in that part of `size`. It must pickle, since rank 0 hands it out."""

    path: Path
    size: int
    read: Reader


@dataclass
class Source:
    """What a format has found out about an input, without reading its rows."""

    format: str
    pieces: list[Piece]
    honours: set[str] = field(default_factory=set)  # the names of the ReadOptions that apply
    sized_in_rows: bool = True  # or else the pieces' sizes count bytes
    holds: str = "points"  # or "particles", or a finder's "halos", or their "members"
    hosts_exclude_subhalos: bool = False  # from their masses
    box: Fact[np.ndarray] | None = None
    box_unit: Unit | None = None  # if the box has its own
    length: Fact[Unit] | None = None
    length_must_be_found: bool = False  # the format has no customary unit
    mass: Fact[Unit] | None = None
    speed: Fact[Unit] | None = None
    lacks_speed: str = ""  # why the velocities cannot be turned into km/s, with the remedy
    known_mass: float = 0.0  # in Msun/h: of all the particles, or of some of the halos
    redshift: Fact[float] | None = None
    omega_m: Fact[float] | None = None
    hubble: Fact[float] | None = None
    moved_along: str | None = None  # the axis, if the file says that its points are in redshift space
    columns: dict[str, Fact[str]] = field(default_factory=dict)  # by the key of a Chunk, for formats that have names
    notes: list[str] = field(default_factory=list)
    assumptions: dict[str, str] = field(default_factory=dict)


def chunk_ranges(start: int, stop: int, most_rows: int | None = None) -> Iterator[tuple[int, int]]:
    step = CHUNK_ROWS if most_rows is None else min(CHUNK_ROWS, most_rows)
    for first in range(start, stop, step):
        yield first, min(first + step, stop)


def as_sides(box: Any) -> np.ndarray | None:
    """Three sides, from one or three numbers."""
    if box is None or np.size(box) not in (1, 3):
        return None
    return np.ones(3) * np.ravel(box).astype(np.float64)


def chosen_types(path: Path, options: ReadOptions, totals: Iterable[int]) -> list[int]:
    """Particle types to read; dark matter by default."""
    types = sorted(set(options.types or [DARK_MATTER_TYPE]))
    present = [kind for kind, total in enumerate(totals) if total > 0]
    for kind in types:
        if kind not in present:
            raise InputError(f"{path} has no particles of type {kind}. Choose among {present} with --types.")
    return types


def with_mass(read: Reader, mass: float, start: int, stop: int) -> Iterator[Chunk]:
    """For particles whose header gives one mass for all of their type."""
    for chunk in read(start, stop):
        yield chunk | {"mass": np.full(len(chunk["position"]), mass)}
