"""The periodic box that holds a survey, chosen as pyrecon chooses it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.fft import next_fast_len

from mak_mpi.checks import require_number
from mak_mpi.errors import InputError
from mak_mpi.mesh.mesh import as_nmesh
from mak_mpi.parallel.collective import Comm, column_ranges
from mak_mpi.points.periodic import as_boxsize, wrap

Bounds = tuple[np.ndarray, np.ndarray]  # the least and the greatest coordinates
MARGIN_SHARE, LEAST_MARGIN = 0.1, 100.0  # on each side: of the survey's extent, and in Mpc/h
BOXPAD = 1.2  # for a box that the user sets in part


@dataclass(frozen=True)
class SurveyBox:
    """The mesh's element [0, 0, 0] lies at `offset`, the box's lowest corner."""

    nmesh: tuple[int, ...]
    size: np.ndarray
    centre: np.ndarray

    @property
    def offset(self) -> np.ndarray:
        return self.centre - self.size / 2

    @property
    def cell(self) -> np.ndarray:
        return self.size / self.nmesh

    def wrapped(self, positions: np.ndarray) -> np.ndarray:
        return wrap(np.ascontiguousarray(positions - self.offset), self.size) + self.offset

    def holds(self, bounds: Bounds) -> bool:
        slack = 1e-6 * self.size  # single-precision positions on a face
        return bool(np.all(bounds[0] >= self.offset - slack) and np.all(bounds[1] <= self.offset + self.size + slack))

    def too_small(self, bounds: Bounds, remedy: str) -> InputError:
        def span(low: np.ndarray, high: np.ndarray) -> str:
            return ", ".join(f"{least:.6g} to {most:.6g}" for least, most in zip(low, high, strict=True))

        walls = span(self.offset, self.offset + self.size)
        return InputError(f"the box is too small: it covers {walls}, and the points cover {span(*bounds)}. {remedy}.")


def triple(values: ArrayLike, name: str, positive: bool) -> np.ndarray:
    try:
        numbers = np.array(np.broadcast_to(np.asarray(values, np.float64), (3,)))
    except (TypeError, ValueError):
        numbers = np.full(3, np.nan)
    if not np.isfinite(numbers).all() or (positive and numbers.min() <= 0):
        raise InputError(f"{name} is {values!s}. Give one {'positive' if positive else 'finite'} number, or three.")
    return numbers


def _whole_nmesh(nmesh: ArrayLike) -> tuple[int, ...]:
    sizes = np.asarray(nmesh)
    return as_nmesh(sizes.astype(np.int64) if sizes.dtype.kind == "f" and np.all(sizes % 1 == 0) else nmesh)


def choose_box(
    bounds: Bounds | None,
    nmesh: ArrayLike | None = None,
    boxsize: ArrayLike | None = None,
    boxcenter: ArrayLike | None = None,
    cellsize: ArrayLike | None = None,
    boxpad: float = 2.0,
) -> SurveyBox:
    """What is not given comes from the points' `bounds`. With `cellsize` alone, the box grows to an even mesh."""
    require_number("boxpad", boxpad, least=1)
    if nmesh is None and cellsize is None:
        raise InputError("the mesh is not set. Give nmesh or cellsize.")
    shape = None if nmesh is None else _whole_nmesh(nmesh)
    cell = None if cellsize is None else triple(cellsize, "cellsize", positive=True)
    if boxsize is not None:
        size = as_boxsize(boxsize)
    elif shape is not None and cell is not None:
        size = cell * shape
    elif bounds is None:
        raise InputError("the box is not set. Give boxsize and boxcenter, or positions to put it around.")
    elif np.any(bounds[1] <= bounds[0]):
        raise InputError("the positions span no volume, so no box follows from them. Give boxsize.")
    else:
        size = (bounds[1] - bounds[0]) * boxpad
    if boxcenter is not None:
        centre = triple(boxcenter, "boxcenter", positive=False)
    elif bounds is None:
        raise InputError("the box's place is not set. Give boxcenter, or positions to put it around.")
    else:
        centre = (bounds[0] + bounds[1]) / 2
    if shape is None:
        assert cell is not None
        shape = tuple(2 * int(np.ceil(cells / 2 - 1e-9)) for cells in size / cell)
        size = cell * shape
    return SurveyBox(shape, size, centre)


def padded_box(bounds: Bounds, cellsize: float) -> SurveyBox:
    """A box with room for the survey's pull to fade before it wraps round, and a mesh that transforms quickly."""
    require_number("the cell size", cellsize, above=0)
    extent = bounds[1] - bounds[0]
    size = extent + 2 * np.maximum(MARGIN_SHARE * extent, min(LEAST_MARGIN, extent.max()))
    shape = tuple(2 * next_fast_len(max(2, int(np.ceil(cells / 2))), real=True) for cells in size / cellsize)
    return SurveyBox(shape, np.multiply(shape, float(cellsize)), (bounds[0] + bounds[1]) / 2)


def box_around(
    bounds: Bounds,
    usual_cell: float,
    remedy: str,
    *,
    cellsize: float | None,
    nmesh: ArrayLike | None,
    boxsize: ArrayLike | None,
    boxcenter: ArrayLike | None,
    boxpad: float | None = None,
) -> SurveyBox:
    """The padded box, unless the user shapes it. One that leaves points out is refused with the `remedy`."""
    cell = usual_cell if cellsize is None else cellsize
    if nmesh is None and boxsize is None and boxcenter is None and boxpad is None:
        return padded_box(bounds, cell)
    box = choose_box(bounds, nmesh, boxsize, boxcenter, cell if nmesh is None else cellsize, boxpad or BOXPAD)
    if not box.holds(bounds):
        raise box.too_small(bounds, remedy)
    return box


def bounds_of(catalogues: Sequence[np.ndarray], comm: Comm) -> Bounds | None:
    """Collective. Of all these arrays of positions; None if they have no rows."""
    if not comm.allreduce(sum(map(len, catalogues))):
        return None
    lows, highs = zip(*(column_ranges(rows, comm) for rows in catalogues), strict=True)
    return np.min(lows, axis=0), np.max(highs, axis=0)
