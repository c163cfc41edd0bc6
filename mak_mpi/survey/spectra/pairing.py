"""Shifted points beside their originals. A reconstruction keeps the rows' order, so the n-th of each is one point."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mak_mpi.parallel.collective import Comm, offset_and_total, reduce_array
from mak_mpi.parallel.route import Route
from mak_mpi.survey.spectra.points import PointSet

# Unrelated points lie about a third of their bounds' diagonal apart. The rms shift is far below both of these.
LONGEST_SHIFT_SHARE = 0.15  # of the diagonal
LONGEST_SHIFT = 100.0  # Mpc/h
HOPELESS = 2  # times the longest rms shift; the first rows are enough to show that


class RowStream:
    """Rows that come in batches of one size, handed out in their order in batches of another. Collective throughout.

    The ranks' batches of one round follow each other, both those that come and those that are taken. A rank holds no
    more than its batches of the rounds that have been begun.
    """

    def __init__(self, batches: Iterator[np.ndarray], columns: int, comm: Comm) -> None:
        self._batches = batches
        self._comm = comm
        self._rows = np.empty((0, columns))
        self._numbers = np.empty(0, np.int64)
        self._read = 0
        self._taken = 0

    def _read_round(self) -> None:
        batch = next(self._batches)
        offset, total = offset_and_total(len(batch), self._comm)
        self._rows = np.concatenate([self._rows, batch])
        self._numbers = np.concatenate([self._numbers, self._read + offset + np.arange(len(batch))])
        self._read += total

    def take(self, count: int) -> np.ndarray:
        """This rank's `count` of the next rows. There must be enough."""
        stops = self._taken + np.cumsum(self._comm.allgather(count))
        self._taken = int(stops[-1])
        while self._read < self._taken:
            self._read_round()
        due = np.searchsorted(self._numbers, self._taken)
        numbers, self._numbers = np.split(self._numbers, [due])
        rows, self._rows = np.split(self._rows, [due])
        if self._comm.size == 1:
            return rows
        route = Route(self._comm, np.searchsorted(stops, numbers, side="right"))
        order = np.argsort(route.forward(numbers), kind="stable")
        return route.forward(rows)[order]


@dataclass(frozen=True)
class Pairing:
    """How the rows of shifted points differ from those of their originals.

    Attributes
    ----------
    rms_shift
        In Mpc/h.
    weight_change
        The rms difference of the weights over the rms weight, after the best common factor has been taken out.
    """

    rms_shift: float
    weight_change: float


def pairing_of(shifted: PointSet, originals: PointSet, comm: Comm) -> Pairing | None:
    """Collective. None unless the two are the same points, in the same order."""
    if shifted.count != originals.count:
        return None
    diagonal = np.linalg.norm(np.ptp(originals.bounds, axis=0))
    longest = min(LONGEST_SHIFT, LONGEST_SHIFT_SHARE * float(diagonal))
    stream = RowStream((np.column_stack(batch) for batch in originals.batches()), 4, comm)
    sums = np.zeros(5)
    for positions, weights in shifted.batches():
        rows = stream.take(len(weights))
        shifts = rows[:, :3] - positions
        old_weights = rows[:, 3]
        products = [weights @ weights, weights @ old_weights, old_weights @ old_weights]
        sums += reduce_array(comm, np.array([len(weights), np.vdot(shifts, shifts), *products]))
        count, squared_shifts = sums[:2]
        if squared_shifts > count * (HOPELESS * longest) ** 2:
            return None

    count, squared_shifts, new_by_new, new_by_old, old_by_old = sums
    rms_shift = float(np.sqrt(squared_shifts / count))
    if rms_shift > longest:
        return None
    squared_cosine = new_by_old**2 / (new_by_new * old_by_old) if new_by_old else float(new_by_new == old_by_old)
    return Pairing(rms_shift, float(np.sqrt(max(0.0, 1 - squared_cosine))))
