"""MP-Gadget's bigfiles: PART snapshots, initial conditions, and PIG files of groups with their members."""

from pathlib import Path
from typing import Any

from mak_mpi.io.facts import FROM_FILE, Fact
from mak_mpi.io.simulations.conventions.bigfile_tables import BigfileTables, header_of, particle_type_of
from mak_mpi.io.simulations.conventions.gadget_pieces import miscounted
from mak_mpi.io.simulations.conventions.mp_gadget_velocities import SWITCH, velocity_a_power
from mak_mpi.io.simulations.probe import Probe
from mak_mpi.io.simulations.source import ReadOptions, Source

GROUPS = "FOFGroups"


def _is_pig(header: dict[str, Any]) -> bool:
    return "NumFOFGroupsTotal" in header


def recognises(probe: Probe) -> bool:
    header = header_of(probe)
    if header is None or "mdef" in header:  # nbodykit's halos keep their snapshot's attributes
        return False
    is_fastpm = "ScalingFactor" in header
    return _is_pig(header) or ("TotNumPart" in header and not is_fastpm)


def _take_header(source: Source, file: BigfileTables, options: ReadOptions) -> None:
    a_power = velocity_a_power(file.root, file.header)
    file.take_gadget_header(source, "MP-Gadget", a_power.value)
    if source.speed and a_power.origin != FROM_FILE:
        source.speed = Fact(source.speed.value, a_power.origin)
    if a_power.is_assumed and options.velocities:
        source.assumptions["velocity unit"] = (
            f"that the file stores a times the peculiar velocity: otherwise set {SWITCH} = 1 in its Header"
        )


def _claimed_rows(file: BigfileTables, table: Path) -> int | None:
    if table.name == GROUPS:
        return file.header.get("NumFOFGroupsTotal")
    kind = particle_type_of(table)
    has_only_members = (file.root / GROUPS).exists()
    if kind is None or has_only_members or "TotNumPart" not in file.header:
        return None
    return file.header["TotNumPart"][kind]


def _require_all_rows(file: BigfileTables, source: Source) -> None:
    for table, piece in zip(file.tables, source.pieces, strict=True):
        claimed = _claimed_rows(file, table)
        if claimed is not None and claimed != piece.size:
            raise miscounted(file.root, claimed, piece.size, f"the table {table.name}")


def describe(path: Path, options: ReadOptions) -> Source:
    file = BigfileTables(path, options, preferred_table=GROUPS)
    header = file.header
    source = file.source("MP-Gadget")
    _take_header(source, file, options)
    _require_all_rows(file, source)
    source.length_must_be_found = True  # a PIG states no units
    totals = header.get("TotNumPart", header.get("NumPartInGroupTotal"))
    if totals is not None and source.mass:
        source.known_mass = float(totals @ file.type_masses) * source.mass.value.size
    if _is_pig(header):
        source.holds = "halos" if file.tables[0].name == GROUPS else "members"
    if source.holds == "members":
        source.assumptions["members"] = "that only the particles in groups are wanted: the PART folder has them all"
    return source
