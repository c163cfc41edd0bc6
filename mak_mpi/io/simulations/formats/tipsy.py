"""Tipsy snapshots, in either byte order, as ChaNGa, Gasoline and PKDGRAV write them.

The file states no units. They come from the run's parameter file, or else from the convention that the box is 1 wide
and centred on 0, that G is 1, and that the critical density is 1.
"""

import struct
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mak_mpi.io.facts import Fact, inferred, redshift_at, stated
from mak_mpi.io.parsing import truncated
from mak_mpi.io.simulations.containers.records import read_records
from mak_mpi.io.simulations.conventions.tipsy_parameters import run_parameters
from mak_mpi.io.simulations.probe import Probe
from mak_mpi.io.simulations.source import Piece, ReadOptions, Source, as_sides, chosen_types
from mak_mpi.io.units import CRITICAL_DENSITY, UNITS, Unit

_EXTRA_FLOATS = {0: 5, 1: 2, 4: 4}  # after the velocity; by Gadget's numbers for gas, dark matter and stars
_PRECISIONS = (("f4", "f4"), ("f8", "f4"), ("f8", "f8"))  # of positions and velocities
_HEADER_SIZES = (32, 28)  # the padding is optional
GRAVITY = 4.30091e-6  # kpc (km/s)^2 / Msun
CRITICAL_HUBBLE = (8 * np.pi / 3) ** 0.5
SAMPLE_ROWS = 1000


class _Header(NamedTuple):
    order: str
    time: float
    counts: dict[int, int]


def _header_of(head: bytes) -> _Header | None:
    for order in "><" if len(head) >= 28 else "":
        time, total, dimensions, *counts = struct.unpack(f"{order}d5I", head[:28])
        if dimensions == 3 and total == sum(counts) % 2**32 and any(counts):
            return _Header(order, time, dict(zip(_EXTRA_FLOATS, counts, strict=True)))
    return None


def recognises(probe: Probe) -> bool:
    return _header_of(probe.head) is not None


def _record(order: str, position: str, velocity: str, extra_floats: int) -> np.dtype:
    fields = [("mass", f"{order}f4"), ("position", order + position, 3), ("velocity", order + velocity, 3)]
    return np.dtype([*fields, ("rest", f"V{4 * extra_floats}")])[["mass", "position", "velocity"]]


def _pieces(path: Path, header: _Header) -> dict[int, Piece]:
    """Only the file's size tells the precision."""
    size = path.stat().st_size
    for precision in _PRECISIONS:
        records = {kind: _record(header.order, *precision, extra) for kind, extra in _EXTRA_FLOATS.items()}
        offset = size - sum(header.counts[kind] * record.itemsize for kind, record in records.items())
        if offset in _HEADER_SIZES:
            break
    else:
        raise truncated(path, f"its {size} bytes do not fit the {sum(header.counts.values())} particles of its header")
    pieces = {}
    for kind, record in records.items():
        pieces[kind] = Piece(path, header.counts[kind], partial(read_records, path, offset, record))
        offset += header.counts[kind] * record.itemsize
    return pieces


def _take_units(source: Source, parameters: dict[str, float]) -> None:
    """Velocities are the rate of change of the comoving position."""
    kpc, suns = parameters["dKpcUnit"], parameters.get("dMsolUnit")
    source.length = stated(Unit(kpc / 1e3, h_power=1))
    source.box = stated(as_sides(parameters.get("dPeriod"))) or inferred(np.ones(3), "Tipsy's box is 1 wide")
    if not suns:
        source.lacks_speed = "the parameter file has no dMsolUnit. Add it"
        return
    speed = (GRAVITY * suns / kpc) ** 0.5
    source.mass, source.speed = stated(Unit(suns, h_power=1)), stated(Unit(speed, a_power=1))
    source.hubble = stated(parameters.get("dHubble0", 0) * 10 * speed / kpc)


def _take_conventions(source: Source, sample: dict[str, np.ndarray], has_one_type: bool) -> None:
    if not np.abs(sample["position"]).max() < 0.6:
        source.length_must_be_found = True
        source.lacks_speed = "their unit is not known. Put the run's .param file beside the snapshot"
        return
    rule = "Tipsy's convention"
    source.length, source.box_unit = (
        inferred(UNITS["box"], f"{rule}, as the positions lie within 0.5 of 0"),
        UNITS["Mpc/h"],
    )
    source.mass = inferred(Unit(CRITICAL_DENSITY, box_power=3), rule)
    source.speed = inferred(Unit(100 / CRITICAL_HUBBLE, a_power=1, box_power=1), rule)
    if has_one_type and not source.omega_m and np.ptp(sample["mass"]) == 0:
        total = float(sample["mass"][0]) * source.pieces[0].size
        source.omega_m = inferred(round(total, 6) if total > 0.05 else None, "the particles' total mass")


def _sample(piece: Piece) -> dict[str, np.ndarray]:
    """From both ends, since a zoom keeps its heavy particles apart."""
    count = min(piece.size, SAMPLE_ROWS)
    chunks = [*piece.read(0, count), *piece.read(piece.size - count, piece.size)]
    return {key: np.concatenate([chunk[key] for chunk in chunks]) for key in ("position", "mass")}


def describe(path: Path, selection: ReadOptions) -> Source:
    header = _header_of(Probe(path).head)
    assert header is not None
    pieces = _pieces(path, header)
    types = chosen_types(path, selection, [header.counts.get(kind, 0) for kind in range(5)])
    name = f"Tipsy, {'big' if header.order == '>' else 'little'}-endian"
    source = Source(
        name, [pieces[kind] for kind in types], {"types"}, holds="particles", notes=[f"particle types {types}"]
    )
    source.columns["mass"] = Fact("each particle's record", "from the file")
    parameter_file, parameters = run_parameters(path)
    if parameter_file:
        source.notes.append(f"units from {parameter_file}")
    if parameters.get("bComove", 1) and header.time < 1.1:
        source.redshift = inferred(redshift_at(header.time), "the header's time is the scale factor")
    source.omega_m = stated(parameters.get("dOmega0"))
    if "dKpcUnit" in parameters:
        _take_units(source, parameters)
    else:
        source.box, source.hubble = stated(as_sides(parameters.get("dBoxSize"))), stated(parameters.get("h"))
        _take_conventions(source, _sample(source.pieces[0]), np.count_nonzero(list(header.counts.values())) == 1)
    return source
