"""Tipsy snapshots, in either byte order, as ChaNGa, Gasoline and PKDGRAV write them.

A header gives the time and counts the particles. Then come a record for each gas particle, for each of dark matter and
for each star. Every record starts with the mass, the position and the velocity.

The file states no units. They come from the run's parameter file, or else from the convention that the box is 1 wide
and centred on 0, that G is 1, and that the critical density is 1. A stored velocity is the rate of change of the
comoving position, so the peculiar velocity is the scale factor times that.
"""

import struct
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mak_mpi.io.facts import FROM_FILE, Fact, inferred, redshift_at, stated
from mak_mpi.io.parsing import cut_or_other_layout, truncated
from mak_mpi.io.simulations.containers.records import read_records
from mak_mpi.io.simulations.conventions.gadget import COUNT_MODULUS, DARK_MATTER, GAS, STARS, TYPE_COUNT
from mak_mpi.io.simulations.conventions.tipsy_parameters import find_parameter_file
from mak_mpi.io.simulations.probe import Probe
from mak_mpi.io.simulations.source import Chunk, Piece, ReadOptions, Source, as_sides, chosen_types
from mak_mpi.io.units import CRITICAL_DENSITY, H0_OVER_H, UNITS, Unit
from mak_mpi.points.quantities import KPC_PER_MPC

HEADER_BYTES = 28
PADDED_HEADER_BYTES = 32
_EXTRA_FLOATS = {GAS: 5, DARK_MATTER: 2, STARS: 4}  # of 4 bytes, after the velocity
_PRECISIONS = (("f4", "f4"), ("f8", "f4"), ("f8", "f8"))  # of positions and velocities

GRAVITY = 4.30091e-6  # kpc (km/s)^2 / Msun
CONVENTIONAL_H0 = (8 * np.pi / 3) ** 0.5  # from H0^2 = 8 pi G rho / 3, where G and the critical density are 1
CONVENTIONAL_REACH = 0.6  # positions lie within 0.5 of 0, or a little outside if they were not wrapped
LATEST_SCALE_FACTOR = 1.1  # a later time is no scale factor
LEAST_OMEGA_M = 0.05
SAMPLE_ROWS = 1000


class _TipsyHeader(NamedTuple):
    """`counts` are by Gadget's numbers for the types, in the file's order."""

    byte_order: str
    time: float
    counts: dict[int, int]


def _header_of(head: bytes) -> _TipsyHeader | None:
    """Tipsy has no magic number, so a header is one whose counts add up. None for these first bytes if they do not."""
    if len(head) < HEADER_BYTES:
        return None
    for byte_order in "><":
        time, total, dimensions, gas, dark, stars = struct.unpack(f"{byte_order}d5I", head[:HEADER_BYTES])
        particles = gas + dark + stars
        if dimensions == 3 and particles > 0 and total == particles % COUNT_MODULUS:
            return _TipsyHeader(byte_order, time, {GAS: gas, DARK_MATTER: dark, STARS: stars})
    return None


def recognises(probe: Probe) -> bool:
    return _header_of(probe.head) is not None


def _record(kind: int, byte_order: str, position_type: str, velocity_type: str) -> np.dtype:
    whole = np.dtype(
        [
            ("mass", byte_order + "f4"),
            ("position", byte_order + position_type, 3),
            ("velocity", byte_order + velocity_type, 3),
            ("unused", f"V{4 * _EXTRA_FLOATS[kind]}"),
        ]
    )
    return whole[["mass", "position", "velocity"]]


def _layout(path: Path, header: _TipsyHeader) -> tuple[int, dict[int, np.dtype]]:
    """The header's length, and each type's record. Only the file's size tells the padding and the precision."""
    size = path.stat().st_size
    spare_bytes = []
    for position_type, velocity_type in _PRECISIONS:
        records = {kind: _record(kind, header.byte_order, position_type, velocity_type) for kind in header.counts}
        header_bytes = size - sum(count * records[kind].itemsize for kind, count in header.counts.items())
        if header_bytes in (HEADER_BYTES, PADDED_HEADER_BYTES):
            return header_bytes, records
        spare_bytes.append(header_bytes)
    detail = f"its {size} bytes do not fit the {sum(header.counts.values())} particles of its header"
    if max(spare_bytes) < PADDED_HEADER_BYTES:
        raise truncated(path, detail)
    raise cut_or_other_layout(path, detail)


def _pieces_by_type(path: Path, header: _TipsyHeader) -> dict[int, Piece]:
    offset, records = _layout(path, header)
    pieces = {}
    for kind, count in header.counts.items():
        pieces[kind] = Piece(path, count, partial(read_records, path, offset, records[kind]))
        offset += count * records[kind].itemsize
    return pieces


def _take_stated_units(source: Source, parameters: dict[str, float]) -> None:
    """From the units of length L and mass M. With G = 1, that of velocity is V = sqrt(G M / L), and H0's is V / L."""
    kpc = parameters["dKpcUnit"]
    suns = parameters.get("dMsolUnit")
    source.length = stated(Unit(kpc / KPC_PER_MPC, h_power=1))
    source.box = stated(as_sides(parameters.get("dPeriod"))) or inferred(np.ones(3), "Tipsy's box is 1 wide")
    if not suns:
        source.lacks_speed = "the parameter file has no dMsolUnit. Add it"
        return
    km_per_s = (GRAVITY * suns / kpc) ** 0.5
    source.mass = stated(Unit(suns, h_power=1))
    source.speed = stated(Unit(km_per_s, a_power=1))
    source.hubble = stated(parameters.get("dHubble0", 0) * (KPC_PER_MPC / H0_OVER_H) * km_per_s / kpc)


def _sample(piece: Piece) -> Chunk:
    """Some positions and masses from both ends, since a zoom keeps its heavy particles apart."""
    count = min(piece.size, SAMPLE_ROWS)
    chunks = [*piece.read(0, count), *piece.read(piece.size - count, piece.size)]
    return {key: np.concatenate([chunk[key] for chunk in chunks]) for key in ("position", "mass")}


def _take_conventional_units(source: Source, header: _TipsyHeader) -> None:
    """If the positions suit the convention. The particles' total mass is then Omega_m."""
    first_piece = source.pieces[0]
    sample = _sample(first_piece)
    suits_convention = np.abs(sample["position"]).max() < CONVENTIONAL_REACH
    if not suits_convention:
        source.length_must_be_found = True
        source.lacks_speed = "their unit is not known. Put the run's .param file beside the snapshot"
        return
    convention = "Tipsy's convention"
    source.length = inferred(UNITS["box"], f"{convention}, as the positions lie within 0.5 of 0")
    source.box_unit = UNITS["Mpc/h"]
    source.mass = inferred(Unit(CRITICAL_DENSITY, box_power=3), convention)
    source.speed = inferred(Unit(H0_OVER_H / CONVENTIONAL_H0, a_power=1, box_power=1), convention)

    has_one_type = first_piece.size == sum(header.counts.values())
    if has_one_type and not source.omega_m and np.ptp(sample["mass"]) == 0:
        total_mass = float(sample["mass"][0]) * first_piece.size
        if total_mass > LEAST_OMEGA_M:
            source.omega_m = inferred(round(total_mass, 6), "the particles' total mass")


def describe(path: Path, options: ReadOptions) -> Source:
    header = _header_of(Probe(path).head)
    assert header is not None
    pieces = _pieces_by_type(path, header)
    types = chosen_types(path, options, [header.counts.get(kind, 0) for kind in range(TYPE_COUNT)])
    endian = "big" if header.byte_order == ">" else "little"
    source = Source(f"Tipsy, {endian}-endian", [pieces[kind] for kind in types], {"types"}, holds="particles")
    source.notes.append(f"particle types {types}")
    source.columns["mass"] = Fact("each particle's record", FROM_FILE)

    parameters: dict[str, float] = {}
    parameter_file = find_parameter_file(path)
    if parameter_file is not None:
        parameters = parameter_file.numbers
        source.notes.append(f"units from {parameter_file.path.name}")
    is_comoving = parameters.get("bComove", 1)
    if is_comoving and header.time < LATEST_SCALE_FACTOR:
        source.redshift = inferred(redshift_at(header.time), "the header's time is the scale factor")
    source.omega_m = stated(parameters.get("dOmega0"))
    if "dKpcUnit" in parameters:
        _take_stated_units(source, parameters)
    else:
        source.box = stated(as_sides(parameters.get("dBoxSize")))
        source.hubble = stated(parameters.get("h"))
        _take_conventional_units(source, header)
    return source
