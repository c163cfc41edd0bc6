"""MP-Gadget's bigfiles: PART snapshots, initial conditions, and PIG files of groups with their members."""

from pathlib import Path

from mak_mpi.io.parsing import truncated
from mak_mpi.io.simulations.conventions.bigfile_tables import BigFile, header_of
from mak_mpi.io.simulations.probe import Probe
from mak_mpi.io.simulations.source import ReadOptions, Source

GROUPS = "FOFGroups"


def recognises(probe: Probe) -> bool:
    header = header_of(probe) or {}
    is_ours = "NumFOFGroupsTotal" in header or ("TotNumPart" in header and "ScalingFactor" not in header)
    return is_ours and "mdef" not in header  # nbodykit's halos keep their snapshot's attributes


def _velocity_power(header: dict) -> float:
    """Snapshots, which name their start, and groups store a v. Initial conditions store v / sqrt(a)."""
    if header.get("UsePeculiarVelocity"):
        return 0.0
    return -1.0 if "TimeIC" in header or "NumFOFGroupsTotal" in header else 0.5


def _require_all_rows(file: BigFile, source: Source) -> None:
    header = file.header
    for table, piece in zip(file.tables, source.pieces, strict=True):
        claimed = header.get("NumFOFGroupsTotal") if table.name == GROUPS else None
        if table.name.isdecimal() and "TotNumPart" in header and not (file.root / GROUPS).exists():
            claimed = header["TotNumPart"][int(table.name)]
        if claimed is not None and claimed != piece.size:
            raise truncated(table, f"the header claims {claimed} rows, but it has {piece.size}")


def describe(path: Path, selection: ReadOptions) -> Source:
    file = BigFile(path, selection, default=GROUPS)
    source, header = file.source("MP-Gadget"), file.header
    file.take_gadget_header(source, "MP-Gadget", _velocity_power(header))
    _require_all_rows(file, source)
    totals = header.get("TotNumPart", header.get("NumPartInGroupTotal"))
    source.length_must_be_found = True  # a PIG states no units
    if totals is not None and source.mass:
        source.known_mass = float(totals @ file.type_masses) * source.mass.value.size
    if "NumFOFGroupsTotal" in header:
        source.holds = "halos" if file.tables[0].name == GROUPS else "members"
    if source.holds == "members":
        source.assumptions["members"] = "that only the particles in groups are wanted: the PART folder has them all"
    return source
