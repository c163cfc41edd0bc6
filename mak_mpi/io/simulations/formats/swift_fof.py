"""The catalogues of SWIFT's friends-of-friends finder."""

from pathlib import Path

from mak_mpi.io.hdf5 import open_hdf5
from mak_mpi.io.simulations.columns import TABLE_OPTIONS, named
from mak_mpi.io.simulations.conventions.gadget_pieces import counts_by_file, pieces_of, require_total
from mak_mpi.io.simulations.formats import gadget_hdf5
from mak_mpi.io.simulations.gadget_header import Header
from mak_mpi.io.simulations.hdf5_arrays import open_table
from mak_mpi.io.simulations.probe import Probe
from mak_mpi.io.simulations.source import ReadOptions, Source

_NAMES = named(position="Centres", velocity="Velocities", mass="Masses", id="GroupIDs")


def recognises(probe: Probe) -> bool:
    return {"Groups", "Units", "NumPart_ThisFile"} <= probe.hdf5_names


def describe(path: Path, selection: ReadOptions) -> Source:
    if (selection.dataset or "Groups").strip("/") != "Groups":
        return gadget_hdf5.describe(path, selection)
    source = Source("SWIFT FOF groups", [], TABLE_OPTIONS | {"dataset"}, holds="halos")
    with open_hdf5(path) as file:
        header = Header(file)
        header.describe(source, a_power=0)
        total = header.get("NumGroups_Total")
    if total is None:  # only sets that count their groups come in several files
        with open_table(path, "Groups") as arrays:
            counts = {path: max((array.shape[0] for array in arrays.values()), default=0)}
    else:
        counts = {
            name: each[0] for name, each in counts_by_file(path, "NumFilesPerSnapshot", "NumGroups_ThisFile").items()
        }
    source.pieces, layout = pieces_of(counts, "Groups", selection, _NAMES)
    layout.columns.describe(source)
    if total is not None:
        require_total(path, source.pieces, total, "in Groups")
    return source
