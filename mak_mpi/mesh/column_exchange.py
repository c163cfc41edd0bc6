"""The FFT's exchange among the ranks of a column, between blocks that are whole along x and ones whole along y.

The second kind is held in *strips*, one from each rank, so that every message is a single stretch of memory. MPI moves
such messages twice as fast as strided ones.
"""

from typing import NamedTuple

import numpy as np

from mak_mpi.mesh.transform import as_reals
from mak_mpi.parallel.collective import Comm


class Strip(NamedTuple):
    """The part of a block that lies in one run along y."""

    y: slice
    reals: np.ndarray


class WholeAlongY(NamedTuple):
    """A block of modes. Its strips are views of `stored`."""

    stored: np.ndarray
    strips: list[Strip]


class ColumnExchange:
    """This rank has `own_nx` planes while y is whole, and the run `own_y` while x is. Every call is collective."""

    def __init__(self, column: Comm, own_nx: int, own_y: slice, own_nz: int, dtype: np.dtype) -> None:
        self._column = column
        self._dtype = dtype
        self._own_nx = own_nx
        self._own_nz = own_nz
        self._runs = column.allgather(own_y)
        planes = np.array(column.allgather(own_nx))
        widths = np.array([run.stop - run.start for run in self._runs])
        self._whole_x_shape = (planes.sum(), widths[column.rank], own_nz)
        self._whole_x_counts = planes * widths[column.rank] * own_nz
        self._whole_y_counts = own_nx * widths * own_nz

    def _in_strips(self, stored: np.ndarray) -> WholeAlongY:
        parts = np.split(stored, np.cumsum(self._whole_y_counts)[:-1])
        blocks = [part.reshape(self._own_nx, -1, self._own_nz) for part in parts]
        return WholeAlongY(stored, [Strip(run, as_reals(block)) for run, block in zip(self._runs, blocks, strict=True)])

    def empty_whole_y(self) -> WholeAlongY:
        return self._in_strips(np.empty(self._whole_y_counts.sum(), self._dtype))

    def to_whole_x(self, whole_y: WholeAlongY) -> np.ndarray:
        """On a single rank, this shares the argument's memory. So does `to_whole_y`."""
        if self._column.size == 1:
            return whole_y.stored.reshape(self._whole_x_shape)
        whole_x = np.empty(self._whole_x_shape, self._dtype)
        self._column.Alltoallv([whole_y.stored, self._whole_y_counts], [whole_x, self._whole_x_counts])
        return whole_x

    def to_whole_y(self, whole_x: np.ndarray) -> WholeAlongY:
        if self._column.size == 1:
            return self._in_strips(whole_x.reshape(-1))
        whole_y = self.empty_whole_y()
        self._column.Alltoallv([whole_x, self._whole_x_counts], [whole_y.stored, self._whole_y_counts])
        return whole_y
