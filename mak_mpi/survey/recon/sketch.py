"""A small sample of a catalogue's points that shows whether another catalogue has the same ones.

It holds the smallest hashes of their directions, so a point that is in both catalogues is chosen by both or by neither.
Distances are left out, since two programmes never measure quite the same redshift.
"""

from dataclasses import dataclass, field

import numpy as np

from mak_mpi.parallel.collective import Comm
from mak_mpi.points.seeded import scramble
from mak_mpi.points.sky import direction_of

SIZE = 2048
STEP = 1e-5  # radians, within which directions are the same


@dataclass(frozen=True)
class Sketch:
    """Of this rank's points, unless it is a `total`."""

    hashes: np.ndarray = field(default_factory=lambda: np.empty(0, np.uint64))

    def _joined(self, hashes: np.ndarray) -> "Sketch":
        if len(self.hashes) == SIZE:
            hashes = hashes[hashes < self.hashes[-1]]
        return Sketch(np.union1d(self.hashes, hashes)[:SIZE])

    def with_points(self, positions: np.ndarray) -> "Sketch":
        hashes = np.zeros(len(positions), np.uint64)
        for column in direction_of(positions).T:
            hashes = scramble(hashes + np.rint(column / STEP).astype(np.int64).view(np.uint64))
        return self._joined(hashes)

    def total(self, comm: Comm) -> "Sketch":
        """Collective."""
        return comm.allreduce(self, op=lambda left, right: left._joined(right.hashes))

    def shared_with(self, other: "Sketch") -> float:
        """The share of the smaller catalogue's points that are in the larger one too."""
        limit = min((each.hashes[-1] for each in (self, other) if len(each.hashes) == SIZE), default=np.inf)
        fewest = min(np.count_nonzero(each.hashes <= limit) for each in (self, other))
        return len(np.intersect1d(self.hashes, other.hashes)) / max(fewest, 1)
