"""Sets of HDF5 files in which each header counts its file's rows, as Gadget, AREPO and SWIFT write them."""

from functools import partial
from pathlib import Path

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.hdf5 import attribute, open_hdf5
from mak_mpi.io.parsing import parsing, truncated
from mak_mpi.io.simulations.columns import Names
from mak_mpi.io.simulations.hdf5_arrays import open_table
from mak_mpi.io.simulations.pieces import numbered_files
from mak_mpi.io.simulations.source import Piece, ReadOptions
from mak_mpi.io.simulations.tables import Layout


def counts_by_file(path: Path, files_name: str, *count_names: str) -> dict[Path, np.ndarray]:
    """From the header's attributes of these names."""
    with open_hdf5(path) as file:
        redshift, files = (attribute([file["Header"]], name) for name in ("Redshift", files_name))
    counts = {}
    for name in numbered_files(path, int(files or 1)):
        with parsing(name), open_hdf5(name) as file:
            if attribute([file["Header"]], "Redshift") != redshift:
                raise InputError(f"{name} is not of the same redshift as {path}. Keep each output's files apart.")
            counts[name] = np.ravel(attribute([file["Header"]], *count_names)).astype(np.int64)
    return counts


def pieces_of(counts: dict[Path, int], group: str, selection: ReadOptions, wanted: Names) -> tuple[list[Piece], Layout]:
    """A file with no rows may lack the group."""
    pieces, layout = [], None
    for path in (path for path, count in counts.items() if count):
        opener = partial(open_table, path, group)
        with parsing(path):
            with opener() as arrays:
                if not arrays:
                    raise InputError(
                        f"{path} counts {counts[path]} rows of {group}, but holds none. "
                        "If it only points to other files, name one of those; otherwise choose other --types."
                    )
            layout = layout or Layout(path, opener, selection, wanted)
            pieces.append(layout.piece(path, opener))
        if (pieces[-1].size - int(counts[path])) % 2**32:  # SWIFT's virtual files count in 32 bits
            raise truncated(path, f"its header claims {counts[path]} rows of {group}, but it has {pieces[-1].size}")
    if layout is None:
        raise InputError(f"{next(iter(counts))} has no rows in {group}. Check that it is the output that you meant.")
    return pieces, layout


def require_total(path: Path, pieces: list[Piece], total: int, what: str) -> None:
    found = sum(piece.size for piece in pieces)
    if (found - int(total)) % 2**32:  # high words are often junk
        raise InputError(
            f"the header of {path} counts {total} rows {what}, but its files hold {found}. "
            "Give the whole set, under the names that it was written with."
        )
