"""The weighted points of which a spectrum is measured, whether they come from files or from a caller's arrays."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mak_mpi.mesh.grid import batches
from mak_mpi.parallel.collective import Comm, column_ranges
from mak_mpi.survey.geometry import Bounds, joined_bounds


class PointBatch(NamedTuple):
    positions: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True)
class PointSet:
    """Points that can be gone through any number of times.

    Attributes
    ----------
    batches
        Collective. It gives as many batches on every rank.
    count, bounds
        Of all ranks' points.
    """

    batches: Callable[[], Iterator[PointBatch]]
    count: int
    bounds: Bounds

    @classmethod
    def of(cls, positions: np.ndarray, weights: np.ndarray, comm: Comm) -> "PointSet":
        """Collective. The points of which each rank holds these."""

        def slices() -> Iterator[PointBatch]:
            for rows in batches(len(positions), comm):
                yield PointBatch(positions[rows], weights[rows])

        return cls(slices, comm.allreduce(len(positions)), column_ranges(positions, comm))


@dataclass(frozen=True)
class SurveyPoints:
    """After a reconstruction, the galaxies are the shifted ones. The `randoms` are never shifted."""

    galaxies: PointSet
    randoms: PointSet
    shifted_randoms: PointSet | None = None

    @property
    def subtracted(self) -> PointSet:
        return self.shifted_randoms or self.randoms

    @property
    def bounds(self) -> Bounds:
        return joined_bounds([self.galaxies.bounds, self.randoms.bounds, self.subtracted.bounds])
