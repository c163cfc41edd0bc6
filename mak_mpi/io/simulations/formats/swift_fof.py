"""The catalogues of SWIFT's friends-of-friends finder: the table Groups, beside a snapshot's header."""

from pathlib import Path

from mak_mpi.io.hdf5 import open_hdf5
from mak_mpi.io.simulations.columns import TABLE_OPTIONS, named
from mak_mpi.io.simulations.conventions.gadget_header import GadgetHeader
from mak_mpi.io.simulations.conventions.gadget_pieces import counts_by_file, pieces_of, require_total
from mak_mpi.io.simulations.formats import gadget_hdf5
from mak_mpi.io.simulations.hdf5_arrays import open_arrays
from mak_mpi.io.simulations.probe import Probe
from mak_mpi.io.simulations.source import ReadOptions, Source

GROUPS = "Groups"
_NAMES = named(position="Centres", velocity="Velocities", mass="Masses", id="GroupIDs")


def recognises(probe: Probe) -> bool:
    return {GROUPS, "Units", "NumPart_ThisFile"} <= probe.hdf5_names


def _groups_by_file(path: Path, header_counts_them: bool) -> dict[Path, int]:
    """Only catalogues whose header counts the groups come in several files."""
    if header_counts_them:
        counts = counts_by_file(path, "NumFilesPerSnapshot", "NumGroups_ThisFile")
        return {member: rows[0] for member, rows in counts.items()}
    with open_arrays(path, GROUPS) as arrays:
        lengths = [array.shape[0] for array in arrays.values()]
    return {path: max(lengths, default=0)}


def describe(path: Path, options: ReadOptions) -> Source:
    if (options.dataset or GROUPS).strip("/") != GROUPS:
        return gadget_hdf5.describe(path, options)
    source = Source("SWIFT FOF groups", [], TABLE_OPTIONS | {"dataset"}, holds="halos")
    with open_hdf5(path) as file:
        header = GadgetHeader(file)
        header.describe(source, a_power=0)
        total = header.get("NumGroups_Total")
    counts = _groups_by_file(path, header_counts_them=total is not None)
    source.pieces, layout = pieces_of(counts, GROUPS, options, _NAMES)
    layout.columns.describe(source)
    if total is not None:
        require_total(path, source.pieces, total, f"in {GROUPS}")
    return source
