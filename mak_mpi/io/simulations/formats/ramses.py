"""The particles of a RAMSES output: info_NNNNN.txt, and a Fortran file part_NNNNN.outNNNNN for each process.

The text file gives the units and the cosmology. A particle file has eight records of header, and then a record for each
*field*, such as position_x, which holds that number for all of the file's particles. Versions from 2017 on list their
fields in part_file_descriptor.txt, and give each particle a *family*, such as dark matter.
"""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.facts import FROM_FILE, Fact, redshift_at, stated
from mak_mpi.io.parsing import cut_or_other_layout, other_layout, parsing
from mak_mpi.io.simulations.containers.fortran import MARKER_BYTES, FortranRecord, marker_of, records_of
from mak_mpi.io.simulations.conventions.gadget import DARK_MATTER, STARS
from mak_mpi.io.simulations.file_sets import counted_files
from mak_mpi.io.simulations.probe import Probe
from mak_mpi.io.simulations.source import Chunk, Piece, ReadOptions, Source, as_sides, chunk_ranges
from mak_mpi.io.text.file import TextFile
from mak_mpi.io.units import CM_PER_KM, CM_PER_MPC, GRAMS_PER_SUN, H0_OVER_H, Unit

# The header starts with three integers: the numbers of processes, of dimensions and of the file's particles.
HEADER_RECORDS = 8
PARTICLE_COUNT_RECORD = 2
STAR_COUNT_RECORD = 4

_OUTPUT_FILE = re.compile(r"(?:info|part)_(?P<output>\d{5})\.(?:txt|out\d{5})")
_INFO_LINE = re.compile(r"(?m)^(\w+) *= *([-+]?[\d.]+(?:[eE][-+]?\d+)?) *$")
_DESCRIPTOR_LINE = re.compile(r"(?m)^ *\d+, *(\w+),")

_COMPONENTS = {
    "position": ["position_x", "position_y", "position_z"],
    "velocity": ["velocity_x", "velocity_y", "velocity_z"],
}
_FIRST_FIELDS = [*_COMPONENTS["position"], *_COMPONENTS["velocity"], "mass", "identity", "levelp"]  # in every version
_USED_FIELDS = {*_FIRST_FIELDS, "family", "birth_time"}
_INTEGER_FIELDS = {"identity", "levelp", "family"}
_FAMILY_OF_TYPE = {DARK_MATTER: 1, STARS: 2}
_OTHER_FAMILY = 0


class _RamsesField(NamedTuple):
    path: Path
    offset: int
    dtype: np.dtype

    def read(self, start: int, stop: int) -> np.ndarray:
        return np.fromfile(self.path, self.dtype, stop - start, offset=self.offset + start * self.dtype.itemsize)


def _info_file(path: Path) -> Path | None:
    """That of the output which the path is, or is a file of. None if it is neither."""
    if path.is_dir():
        found = [name for name in path.glob("info_?????.txt") if _OUTPUT_FILE.fullmatch(name.name)]
        return found[0] if len(found) == 1 else None
    member = _OUTPUT_FILE.fullmatch(path.name)
    if not member:
        return None
    folder = path.absolute().parent
    if folder.name.startswith("group_"):
        folder = folder.parent
    return folder / f"info_{member['output']}.txt"


def recognises(probe: Probe) -> bool:
    return _info_file(probe.path) is not None


def _particle_files(info_file: Path, count: int) -> list[Path]:
    """Large runs spread them over folders named group_NNNNN."""
    folder = info_file.parent
    stem = info_file.stem.replace("info", "part")
    in_groups = {path.name: path for path in folder.glob(f"group_*/{stem}.out*")}
    if not in_groups and not any(folder.glob(f"{stem}.out*")):
        raise InputError(f"{folder} has no files named {stem}.out*. Give an output that has particles.")

    def file_of(process: int) -> Path:
        name = f"{stem}.out{process + 1:05}"
        return in_groups.get(name, folder / name)

    return counted_files(file_of, count)


def _listed_fields(folder: Path) -> list[str]:
    descriptor = folder / "part_file_descriptor.txt"
    if not descriptor.is_file():
        return []
    return _DESCRIPTOR_LINE.findall(TextFile(descriptor).text())


def _guessed_fields(records: list[FortranRecord], count: int, has_stars: bool) -> list[str]:
    """Without a list, the field after the first ones is the family if it has one byte per particle."""
    later_records = records[len(_FIRST_FIELDS) :]
    if later_records and later_records[0].length // count == 1:
        return [*_FIRST_FIELDS, "family"]
    if has_stars:
        return [*_FIRST_FIELDS, "birth_time"]
    return _FIRST_FIELDS


def _byte_order(path: Path) -> str:
    """The first record is an integer of 4 bytes."""
    with open(path, "rb") as file:
        return "<" if file.read(MARKER_BYTES) == marker_of(4, "<") else ">"


def _field_in(path: Path, byte_order: str, name: str, record: FortranRecord, count: int) -> _RamsesField:
    bytes_per_particle, remainder = divmod(record.length, count)
    possible_sizes = (1,) if name == "family" else (4, 8)
    if remainder or bytes_per_particle not in possible_sizes:
        raise other_layout(path, f"its header claims {count} particles, but {name} has {record.length} bytes")
    kind = "i" if name in _INTEGER_FIELDS else "f"
    return _RamsesField(path, record.offset, np.dtype(f"{byte_order}{kind}{bytes_per_particle}"))


def _scan(path: Path, listed_names: list[str]) -> tuple[int, dict[str, _RamsesField]]:
    """The number of the file's particles, and the fields that we use."""
    byte_order = _byte_order(path)
    records = list(records_of(path, byte_order))
    header = records[:HEADER_RECORDS]
    field_records = records[HEADER_RECORDS:]
    starts_with_integers = all(record.length in (4, 8) for record in header[: PARTICLE_COUNT_RECORD + 1])
    if len(header) < HEADER_RECORDS or not starts_with_integers:
        raise cut_or_other_layout(path, "it lacks RAMSES's header")

    def integer_in(record: FortranRecord) -> int:
        return int(np.fromfile(path, f"{byte_order}i{record.length}", 1, offset=record.offset)[0])

    count = integer_in(header[PARTICLE_COUNT_RECORD])
    if count == 0:
        return 0, {}
    names = listed_names
    if not names:
        has_stars = integer_in(header[STAR_COUNT_RECORD]) > 0
        names = _guessed_fields(field_records, count, has_stars)
    if len(field_records) < len(names):
        raise cut_or_other_layout(path, f"it has {len(field_records)} of the {len(names)} fields of its particles")
    fields = {}
    for name, record in zip(names, field_records, strict=False):
        if name in _USED_FIELDS:
            fields[name] = _field_in(path, byte_order, name, record, count)
    return count, fields


def _families(fields: dict[str, _RamsesField], ids: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Older versions store none: there, stars have a birth time, and sinks' clouds a negative ID."""
    if "family" in fields:
        return fields["family"].read(start, stop)
    families = np.full(len(ids), _FAMILY_OF_TYPE[DARK_MATTER])
    if "birth_time" in fields:
        is_star = fields["birth_time"].read(start, stop) != 0
        families[is_star] = _FAMILY_OF_TYPE[STARS]
    families[ids < 0] = _OTHER_FAMILY
    return families


def _read(
    fields: dict[str, _RamsesField], wanted_families: list[int], vectors: list[str], start: int, stop: int
) -> Iterator[Chunk]:
    for first, last in chunk_ranges(start, stop):
        chunk = {}
        for key in vectors:
            chunk[key] = np.column_stack([fields[name].read(first, last) for name in _COMPONENTS[key]])
        chunk["mass"] = fields["mass"].read(first, last)
        chunk["id"] = fields["identity"].read(first, last)
        chunk["keep"] = np.isin(_families(fields, chunk["id"], first, last), wanted_families)
        yield chunk


def _cm_per_mpc(info: dict[str, float]) -> float:
    """Older versions take a Mpc for 3.08e24 cm. The unit of time, which is a^2 / H0, tells what the run took."""
    implied = info["unit_t"] * info["H0"] * CM_PER_KM / info["aexp"] ** 2
    is_plausible = abs(implied / CM_PER_MPC - 1) < 0.01
    return implied if is_plausible else CM_PER_MPC


def _take_info(source: Source, info: dict[str, float]) -> None:
    """The units of length, density and time are in cgs. They are physical, at the output's epoch, and free of h."""
    scale_factor = info["aexp"]
    centimetres = info["unit_l"]
    comoving_mpc = centimetres / scale_factor / _cm_per_mpc(info)
    source.box = stated(as_sides(info["boxlen"]))
    source.length = stated(Unit(comoving_mpc, h_power=1))
    source.mass = stated(Unit(info["unit_d"] * centimetres**3 / GRAMS_PER_SUN, h_power=1))
    source.speed = stated(Unit(centimetres / info["unit_t"] / CM_PER_KM))
    is_cosmological = info["H0"] > 1  # other runs write 1
    if is_cosmological:
        source.redshift = stated(redshift_at(scale_factor))
        source.omega_m = stated(info["omega_m"])
        source.hubble = stated(info["H0"] / H0_OVER_H)


def describe(path: Path, options: ReadOptions) -> Source:
    info_file = _info_file(path)
    assert info_file is not None
    info = {name: float(value) for name, value in _INFO_LINE.findall(TextFile(info_file).text())}
    if info["ndim"] != 3:
        raise InputError(f"{path} is a run in {info['ndim']:g} dimensions. Give one in three.")
    types = sorted(set(options.types or [DARK_MATTER]))
    if any(kind not in _FAMILY_OF_TYPE for kind in types):
        raise InputError(f"{path} has particles of type 1, dark matter, and 4, stars. Choose among them with --types.")

    source = Source("RAMSES", [], {"types"}, holds="particles", notes=[f"particle types {types}"])
    source.columns["mass"] = Fact("each particle's record", FROM_FILE)
    _take_info(source, info)

    listed_names = _listed_fields(info_file.parent)
    families = [_FAMILY_OF_TYPE[kind] for kind in types]
    vectors = ["position", "velocity"] if options.velocities else ["position"]
    for file in _particle_files(info_file, int(info["ncpu"])):
        with parsing(file):
            count, fields = _scan(file, listed_names)
        source.pieces.append(Piece(file, count, partial(_read, fields, families, vectors)))
    return source
