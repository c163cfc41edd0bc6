"""Friends-of-friends groups across the ranks (Davis et al. 1985).

A point's *name* is its row, counted over all ranks, and a group's *label* is the least name in it. Each rank finds the
*pieces* of groups in its brick. Pieces that hold copies of one point then take the least of their labels, until no
label changes.
"""

import numpy as np
from mpi4py import MPI

from mak_mpi._kernels import friends
from mak_mpi.errors import InputError
from mak_mpi.halos.bricks import Bricks
from mak_mpi.parallel.collective import Comm, fail_together, offset_and_total

NO_GROUP = -1
_ABOVE_ALL = np.iinfo(np.int64).max


def least_by_group(values: np.ndarray, groups: np.ndarray, group_count: int) -> np.ndarray:
    """The least of each group's whole numbers."""
    least = np.full(group_count, _ABOVE_ALL)
    friends.lower_to(least, groups.astype(np.int32, copy=False), values)
    return least


def _join_pieces(labels: np.ndarray, pieces: np.ndarray, bricks: Bricks, comm: Comm) -> None:
    """Collective. Lower the pieces' labels to their groups'. It takes a round for each border along a group."""
    shared_pieces = pieces[bricks.shared_copies]
    shared_points, point_of_copy = np.unique(bricks.shared_rows, return_inverse=True)
    while True:
        offered = bricks.from_shared(labels[shared_pieces])
        agreed = least_by_group(offered, point_of_copy, len(shared_points))[point_of_copy]
        if not comm.allreduce(bool(np.any(agreed != offered)), MPI.LOR):
            return
        friends.lower_to(labels, shared_pieces, bricks.to_shared(agreed))


def group_labels(positions: np.ndarray, box: np.ndarray, linking_length: float, fewest: int, comm: Comm) -> np.ndarray:
    """Collective. The label of each point's group. Most groups of under `fewest` points get NO_GROUP instead."""
    bricks = Bricks(positions, box, linking_length, comm)
    copies = bricks.take_positions()
    with fail_together(comm):
        if len(copies) > friends.MOST_POINTS:
            raise InputError(f"one rank would hold {len(copies)} particles, which is too many. Use more ranks.")
        pieces, piece_count = friends.find_groups(copies, linking_length)
    del copies

    first_name, _ = offset_and_total(len(positions), comm)
    names = bricks.to_copies(np.arange(first_name, first_name + len(positions)))
    labels = least_by_group(names, pieces, piece_count)
    del names
    _join_pieces(labels, pieces, bricks, comm)

    is_too_small = np.bincount(pieces, minlength=piece_count) < fewest
    is_too_small[pieces[bricks.shared_copies]] = False  # the rest of its group may lie elsewhere
    labels[is_too_small] = NO_GROUP
    return bricks.to_rows(labels[pieces])
