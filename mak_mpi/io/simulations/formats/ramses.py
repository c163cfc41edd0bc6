"""The particles of a RAMSES output: info_NNNNN.txt, and a Fortran file part_NNNNN.outNNNNN for each process."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.facts import Fact, redshift_at, stated
from mak_mpi.io.parsing import parsing, truncated
from mak_mpi.io.simulations.containers.fortran import records_of
from mak_mpi.io.simulations.pieces import counted_files
from mak_mpi.io.simulations.probe import Probe
from mak_mpi.io.simulations.source import Chunk, Piece, ReadOptions, Source, as_sides, chunk_ranges
from mak_mpi.io.text.file import TextFile
from mak_mpi.io.units import CM_PER_MPC, GRAMS_PER_SUN, Unit

_MEMBER = re.compile(r"(?:info|part)_(\d{5})\.(?:txt|out\d{5})")
HEADER_RECORDS, COUNT_RECORD, STARS_RECORD = 8, 2, 4
_VECTORS = {key: [f"{key}_{axis}" for axis in "xyz"] for key in ("position", "velocity")}
_FIRST_FIELDS = [*_VECTORS["position"], *_VECTORS["velocity"], "mass", "identity", "levelp"]
_FAMILIES = {1: 1, 4: 2}  # by Gadget's numbers for dark matter and stars


class _Field(NamedTuple):
    offset: int
    dtype: np.dtype

    def read(self, path: Path, start: int, stop: int) -> np.ndarray:
        return np.fromfile(path, self.dtype, stop - start, offset=self.offset + start * self.dtype.itemsize)


def _info_file(path: Path) -> Path | None:
    if path.is_dir():
        found = [name for name in path.glob("info_?????.txt") if _MEMBER.fullmatch(name.name)]
        return found[0] if len(found) == 1 else None
    if not (member := _MEMBER.fullmatch(path.name)):
        return None
    folder = path.absolute().parent
    return (folder.parent if folder.name.startswith("group_") else folder) / f"info_{member[1]}.txt"


def recognises(probe: Probe) -> bool:
    return _info_file(probe.path) is not None


def _particle_files(info: Path, count: int) -> list[Path]:
    """Large runs spread them over folders named group_NNNNN."""
    stem = info.stem.replace("info", "part")
    found = {name.name: name for name in info.parent.glob(f"group_*/{stem}.out*")}
    if not found and not any(info.parent.glob(f"{stem}.out*")):
        raise InputError(f"{info.parent} has no files named {stem}.out*. Give an output that has particles.")
    return counted_files(lambda n: found.get(name := f"{stem}.out{n + 1:05}", info.parent / name), count)


def _described_fields(folder: Path) -> list[str] | None:
    """Versions from 2017 on list their fields."""
    descriptor = folder / "part_file_descriptor.txt"
    return re.findall(r"(?m)^ *\d+, *(\w+),", TextFile(descriptor).text()) if descriptor.is_file() else None


def _guessed_fields(sizes: list[int], has_stars: bool) -> list[str]:
    """From the bytes that each record gives a particle."""
    if sizes[len(_FIRST_FIELDS) :][:1] == [1]:
        return [*_FIRST_FIELDS, "family"]
    return [*_FIRST_FIELDS, *["birth_time"] * has_stars]


def _scan(path: Path, names: list[str] | None) -> tuple[int, dict[str, _Field]]:
    with open(path, "rb") as file:
        order = "<" if file.read(4) == b"\4\0\0\0" else ">"
    records = list(records_of(path, order))
    if len(records) < HEADER_RECORDS or any(length not in (4, 8) for _, length in records[:3]):
        raise truncated(path, "it lacks RAMSES's header")

    def integer(number: int) -> int:
        offset, length = records[number]
        return int(np.fromfile(path, f"{order}i{length}", 1, offset=offset)[0])

    count, columns = integer(COUNT_RECORD), records[HEADER_RECORDS:]
    if count == 0:
        return 0, {}
    names = names or _guessed_fields([length // count for _, length in columns], integer(STARS_RECORD) > 0)
    if len(columns) < len(names):
        raise truncated(path, f"it has {len(columns)} of the {len(names)} fields of its particles")
    fields = {}
    for name, (offset, length) in zip(names, columns, strict=False):
        kind = "i" if name in ("identity", "levelp", "family") else "f"
        if name in (*_FIRST_FIELDS, "family", "birth_time"):
            if length not in ((count,) if name == "family" else (4 * count, 8 * count)):
                raise truncated(path, f"its header claims {count} particles, but {name} has {length} bytes")
            fields[name] = _Field(offset, np.dtype(f"{order}{kind}{length // count}"))
    return count, fields


def _families(path: Path, fields: dict[str, _Field], ids: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Older versions have none: there, stars have a birth time, and sinks' clouds a negative ID."""
    if "family" in fields:
        return fields["family"].read(path, start, stop)
    is_star = "birth_time" in fields and fields["birth_time"].read(path, start, stop) != 0
    return np.where(ids < 0, 0, np.where(is_star, _FAMILIES[4], _FAMILIES[1]))


def _read(
    path: Path, fields: dict[str, _Field], families: list[int], vectors: list[str], start: int, stop: int
) -> Iterator[Chunk]:
    for first, last in chunk_ranges(start, stop):
        chunk = {
            key: np.column_stack([fields[name].read(path, first, last) for name in _VECTORS[key]]) for key in vectors
        }
        chunk |= {"mass": fields["mass"].read(path, first, last), "id": fields["identity"].read(path, first, last)}
        yield chunk | {"keep": np.isin(_families(path, fields, chunk["id"], first, last), families)}


def _describe_units(source: Source, info: dict[str, float]) -> None:
    """They are physical, at the output's epoch."""
    scale, length = info["aexp"], info["unit_l"]
    # Older versions take a Mpc for 3.08e24 cm. The unit of time, a^2 / H0, tells which was used.
    megaparsec = info["unit_t"] * info["H0"] * 1e5 / scale**2
    megaparsec = megaparsec if abs(megaparsec / CM_PER_MPC - 1) < 0.01 else CM_PER_MPC
    source.box, source.length = stated(as_sides(info["boxlen"])), stated(Unit(length / scale / megaparsec, h_power=1))
    source.mass = stated(Unit(info["unit_d"] * length**3 / GRAMS_PER_SUN, h_power=1))
    source.speed = stated(Unit(length / info["unit_t"] / 1e5))
    if info["H0"] > 1:  # it is 1 in runs that are not cosmological
        source.redshift, source.omega_m = stated(redshift_at(scale)), stated(info["omega_m"])
        source.hubble = stated(info["H0"] / 100)


def describe(path: Path, selection: ReadOptions) -> Source:
    info_file = _info_file(path)
    assert info_file is not None
    lines = re.findall(r"(?m)^(\w+) *= *([-+]?[\d.]+(?:[eE][-+]?\d+)?) *$", TextFile(info_file).text())
    info, types = {name: float(value) for name, value in lines}, sorted(set(selection.types or [1]))
    if info["ndim"] != 3:
        raise InputError(f"{path} is a run in {info['ndim']:g} dimensions. Give one in three.")
    if not set(types) <= _FAMILIES.keys():
        raise InputError(f"{path} has particles of type 1, dark matter, and 4, stars. Choose among them with --types.")
    source = Source("RAMSES", [], {"types"}, holds="particles", notes=[f"particle types {types}"])
    source.columns["mass"] = Fact("each particle's record", "from the file")
    _describe_units(source, info)
    names, families = _described_fields(info_file.parent), [_FAMILIES[kind] for kind in types]
    vectors = list(_VECTORS) if selection.velocities else ["position"]
    for file in _particle_files(info_file, int(info["ncpu"])):
        with parsing(file):
            count, fields = _scan(file, names)
        source.pieces.append(Piece(file, count, partial(_read, file, fields, families, vectors)))
    return source
