"""What the user asks of a reader, and how a format describes its files so that any rank can read any part."""

import importlib
import re
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from tokenize import TokenError
from types import ModuleType

import numpy as np

from mak_mpi.errors import InputError, MakError
from mak_mpi.io.faults import system_fault

CHUNK_ROWS = 1 << 20
CM_PER_MPC, GRAMS_PER_SUN = 3.085678e24, 1.989e33
CRITICAL_DENSITY = 2.77536627e11  # (Msun/h) / (Mpc/h)^3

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


@dataclass(frozen=True)
class Unit:
    """A length of `mpc` Mpc, or Mpc/h. With `mpc` = 0, the box's side."""

    mpc: float
    per_h: bool = True


UNITS = {"Mpc/h": Unit(1), "kpc/h": Unit(1e-3), "Mpc": Unit(1, False), "kpc": Unit(1e-3, False), "box": Unit(0)}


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


def unit_from_cm(centimetres: float, per_h: bool = True) -> Unit:
    mpc = centimetres / CM_PER_MPC
    if not 1e-30 < mpc < 1e30:
        raise ValueError(f"its unit of length is {centimetres} cm")
    decade = 10.0 ** round(np.log10(mpc))  # codes differ in the parsec's sixth digit
    return Unit(decade if abs(mpc / decade - 1) < 1e-3 else mpc, per_h)


def unit_from_text(text: str) -> Unit | None:
    """From labels such as "Mpc / h", "h^-1 kpc" and "Mpc littleh-1"."""
    found = re.fullmatch(r"(h-1)?c?([mk])pc(/h|h-1)?", re.sub(r"little|comoving|[\s^*{}()]", "", text.lower()))
    return Unit(1 if found[2] == "m" else 1e-3, bool(found[1] or found[3])) if found else None


def optional_module(name: str, extra: str, path: Path) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError:
        package = name.partition(".")[0]
        raise InputError(f"reading {path} needs {package}. Run pip install 'mak_mpi[{extra}]'.") from None


def truncated(path: Path, detail: str) -> InputError:
    return InputError(f"{path} is truncated or damaged: {detail}. Copy or write it again.")


def require_bytes(path: Path, needed: int) -> None:
    if not 0 <= needed <= path.stat().st_size:
        raise truncated(path, f"its header calls for {needed} bytes, but it has {path.stat().st_size}")


@contextmanager
def parsing(path: Path) -> Iterator[None]:
    """Turn what a parser or a library raises on a malformed file into one message."""
    try:
        yield
    except MakError:
        raise
    except (PermissionError, FileNotFoundError) as error:
        raise InputError(f"cannot read {error.filename or path}: {error.strerror}. Check the path.") from error
    except (
        ValueError,
        LookupError,
        TypeError,
        ArithmeticError,
        AttributeError,
        OSError,
        EOFError,
        RuntimeError,
        SyntaxError,
        TokenError,
        struct.error,
        zlib.error,
        zipfile.BadZipFile,
    ) as error:
        detail = " ".join(f"{type(error).__name__}: {error}".split())[:200]
        raise system_fault("read", path, error) or truncated(path, detail) from error


def numbered_files(path: Path, count: int) -> list[Path]:
    """All the files of a snapshot, from the name of one: base.0, base.1, ... or base.0.hdf5, ..."""
    if count <= 1:
        return [path]
    found = re.fullmatch(r"(.*)\.\d+(\.hdf5|\.h5)?", path.name)
    if not found:
        raise InputError(f"{path} is one of {count} files, but is not named BASE.0, BASE.1, ... Restore the names.")
    files = []
    for number in range(count):
        files.append(path.with_name(f"{found[1]}.{number}{found[2] or ''}"))
        if not files[-1].is_file():
            raise InputError(f"{files[-1]} is missing: the snapshot has {count} files. Copy all of them.")
    return files


def chosen_types(path: Path, selection: Selection, totals: Sequence[int]) -> list[int]:
    """Particle types to read; dark matter by default."""
    types, present = sorted(set(selection.types or [1])), [kind for kind, total in enumerate(totals) if total > 0]
    for kind in types:
        if kind not in present:
            raise InputError(f"{path} has no particles of type {kind}. Choose among {present} with --types.")
    return types
