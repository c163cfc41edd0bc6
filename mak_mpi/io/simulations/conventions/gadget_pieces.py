"""Sets of HDF5 files in which each header counts its file's rows, as Gadget, AREPO and SWIFT write them."""

from functools import partial
from pathlib import Path

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.hdf5 import attribute, open_hdf5
from mak_mpi.io.parsing import parsing
from mak_mpi.io.simulations.columns import Names
from mak_mpi.io.simulations.conventions.gadget import COUNT_MODULUS
from mak_mpi.io.simulations.file_sets import numbered_files, require_same_epoch
from mak_mpi.io.simulations.hdf5_arrays import open_arrays
from mak_mpi.io.simulations.source import Piece, ReadOptions
from mak_mpi.io.simulations.tables import ColumnPlan


def counts_by_file(path: Path, file_count_name: str, *row_count_names: str) -> dict[Path, np.ndarray]:
    """Each file of the set that `path` is in, with its counts of rows: one number, or one for each particle type.

    The names are those of the header's attributes that count the set's files, and each file's rows.
    """
    with open_hdf5(path) as file:
        redshift = attribute([file["Header"]], "Redshift")
        file_count = attribute([file["Header"]], file_count_name)
    counts = {}
    for member in numbered_files(path, int(file_count or 1)):
        with parsing(member), open_hdf5(member) as file:
            header = file["Header"]
            require_same_epoch(member, attribute([header], "Redshift"), path, redshift)
            counts[member] = np.ravel(attribute([header], *row_count_names)).astype(np.int64)
    return counts


def _counts_agree(found: int, claimed: int) -> bool:
    """Only in their low 32 bits: SWIFT's virtual files keep no more, and other codes' high words are often junk."""
    return (found - int(claimed)) % COUNT_MODULUS == 0


def miscounted(path: Path, claimed: int, found: int, table: str) -> InputError:
    """For a table that is whole in itself, as when a script has thinned it and left the header."""
    return InputError(
        f"the header of {path} counts {claimed} rows of {table}, but there are {found}. "
        "If rows were added or removed on purpose, correct the header's counts."
    )


def pieces_of(
    counts: dict[Path, int], group: str, options: ReadOptions, wanted: Names
) -> tuple[list[Piece], ColumnPlan]:
    """The table `group` of each file that has rows, and the columns that were chosen in the first of them."""
    pieces = []
    layout = None
    for path, count in counts.items():
        if count == 0:  # such a file may lack the group
            continue
        opener = partial(open_arrays, path, group)
        with parsing(path):
            with opener() as arrays:
                if not arrays:
                    raise InputError(
                        f"{path} counts {count} rows of {group}, but holds none. "
                        "If it only points to other files, name one of those. If it is a catalogue, name its table "
                        "with --dataset and its positions with --columns. Otherwise choose other --types."
                    )
            if layout is None:
                layout = ColumnPlan(path, opener, options, wanted)
            piece = layout.piece(path, opener)
        if not _counts_agree(piece.size, count):
            raise miscounted(path, count, piece.size, group)
        pieces.append(piece)
    if layout is None:
        first_file = next(iter(counts))
        raise InputError(f"{first_file} has no rows in {group}. Check that it is the output that you meant.")
    return pieces, layout


def require_total(path: Path, pieces: list[Piece], total: int, what: str) -> None:
    """The pieces must hold the header's `total` of rows. `what` says which rows, as in "of type 1"."""
    found = sum(piece.size for piece in pieces)
    if not _counts_agree(found, total):
        raise InputError(
            f"the header of {path} counts {total} rows {what}, but its files hold {found}. "
            "Give the whole set, under the names that it was written with."
        )
