"""The periodic box that holds a survey: chosen as pyrecon chooses it, or padded around the points."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike
from scipy.fft import next_fast_len

from mak_mpi._kernels import passes
from mak_mpi.checks import require_number
from mak_mpi.errors import InputError
from mak_mpi.mesh.mesh import as_nmesh
from mak_mpi.parallel.collective import Comm, reduce_array
from mak_mpi.points.periodic import as_boxsize, wrap

Bounds = tuple[np.ndarray, np.ndarray]  # the least and the greatest x, y and z
MARGIN_SHARE = 0.1  # of the survey's extent, on each side
LEAST_MARGIN = 100.0  # Mpc/h, on each side
SLACK = 1e-6  # of a side, for single-precision positions on a face
MOST_VOXELS_PER_SIDE = 1e9  # beyond which the mesh's memory cannot even be estimated
BOXPAD = 1.2  # for a box that the user sets in part


@dataclass(frozen=True)
class SurveyBoxOptions:
    """What the user has said of the box, under pyrecon's names. Lengths are Mpc/h, and None leaves a choice open."""

    cellsize: ArrayLike | None = None
    nmesh: ArrayLike | None = None
    boxsize: ArrayLike | None = None
    boxcenter: ArrayLike | None = None
    boxpad: float | None = None

    @property
    def shapes_box(self) -> bool:
        """Whether anything but the cell is set."""
        return any(value is not None for value in (self.nmesh, self.boxsize, self.boxcenter, self.boxpad))


def _span(low: np.ndarray, high: np.ndarray) -> str:
    return ", ".join(f"{least:.6g} to {most:.6g}" for least, most in zip(low, high, strict=True))


@dataclass(frozen=True)
class SurveyBox:
    """A box about the observer, and its mesh, whose element [0, 0, 0] lies at `offset`, the lowest corner."""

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
        from_corner = np.ascontiguousarray(positions - self.offset)
        return wrap(from_corner, self.size) + self.offset

    def holds(self, bounds: Bounds) -> bool:
        low, high = bounds
        slack = SLACK * self.size
        return bool(np.all(low >= self.offset - slack) and np.all(high <= self.offset + self.size + slack))

    def contains(self, positions: np.ndarray) -> np.ndarray:
        """For each position, with the slack of `holds`."""
        return np.all(np.abs(positions - self.centre) <= (0.5 + SLACK) * self.size, axis=1)

    def too_small(self, bounds: Bounds, remedy: str) -> InputError:
        walls = _span(self.offset, self.offset + self.size)
        return InputError(f"the box is too small: it covers {walls}, and the points cover {_span(*bounds)}. {remedy}.")


def as_triple(values: ArrayLike, name: str, positive: bool) -> np.ndarray:
    """Three finite numbers, from one or three."""
    kind = "positive" if positive else "finite"
    refusal = InputError(f"{name} is {values!s}. Give one {kind} number, or three.")
    try:
        numbers = np.broadcast_to(np.asarray(values, np.float64), (3,)).copy()
    except (TypeError, ValueError):
        raise refusal from None
    if not np.isfinite(numbers).all() or (positive and numbers.min() <= 0):
        raise refusal
    return numbers


def _whole_nmesh(nmesh: ArrayLike) -> tuple[int, ...]:
    """pyrecon also takes whole numbers that are floats."""
    sizes = np.asarray(nmesh)
    if sizes.dtype.kind == "f" and np.all(sizes % 1 == 0):
        return as_nmesh(sizes.astype(np.int64))
    return as_nmesh(nmesh)


def _size_around(bounds: Bounds | None, boxpad: float) -> np.ndarray:
    if bounds is None:
        raise InputError("the box is not set. Give boxsize and boxcenter, or positions to put it around.")
    low, high = bounds
    if np.any(high <= low):
        raise InputError("the positions span no volume, so no box follows from them. Give boxsize.")
    return (high - low) * boxpad


def _middle_of(bounds: Bounds | None) -> np.ndarray:
    if bounds is None:
        raise InputError("the box's place is not set. Give boxcenter, or positions to put it around.")
    low, high = bounds
    return (low + high) / 2


def _voxels_along(size: np.ndarray, cell: np.ndarray | float) -> np.ndarray:
    if np.any(size / MOST_VOXELS_PER_SIDE > cell):
        raise InputError(
            f"no memory holds a mesh with voxels of {np.min(cell):.3g} Mpc/h in a box of {size.max():.3g} Mpc/h. "
            "Give a larger --cellsize, in Mpc/h."
        )
    return size / cell


def choose_box(bounds: Bounds | None, options: SurveyBoxOptions) -> SurveyBox:
    """pyrecon's box. What is not set follows from the points' `bounds`; without `nmesh` it grows to an even mesh."""
    require_number("boxpad", options.boxpad, least=1)
    assert options.boxpad is not None
    if options.nmesh is None and options.cellsize is None:
        raise InputError("the mesh is not set. Give nmesh or cellsize.")
    shape = None if options.nmesh is None else _whole_nmesh(options.nmesh)
    cell = None if options.cellsize is None else as_triple(options.cellsize, "cellsize", positive=True)

    if options.boxsize is not None:
        size = as_boxsize(options.boxsize)
    elif shape is not None and cell is not None:
        size = cell * shape
    else:
        size = _size_around(bounds, options.boxpad)

    if options.boxcenter is None:
        centre = _middle_of(bounds)
    else:
        centre = as_triple(options.boxcenter, "boxcenter", positive=False)

    if shape is None:
        assert cell is not None
        # A side that is a whole number of cells but for rounding does not grow.
        shape = tuple(2 * int(np.ceil(cells / 2 - 1e-9)) for cells in _voxels_along(size, cell))
        size = cell * shape
    return SurveyBox(shape, size, centre)


def fast_even_length(cells: float) -> int:
    half = max(2, int(np.ceil(cells / 2)))
    return 2 * next_fast_len(half, real=True)


def padded_size(bounds: Bounds) -> np.ndarray:
    """The sides of a box with room for the survey's pull to fade before it wraps round."""
    low, high = bounds
    extent = high - low
    margin = np.maximum(MARGIN_SHARE * extent, min(LEAST_MARGIN, extent.max()))
    return extent + 2 * margin


def padded_box(bounds: Bounds, cellsize: float) -> SurveyBox:
    """A box of at least the padded size, with a mesh that transforms quickly."""
    require_number("the cell size", cellsize, above=0)
    shape = tuple(fast_even_length(cells) for cells in _voxels_along(padded_size(bounds), cellsize))
    return SurveyBox(shape, np.multiply(shape, float(cellsize)), _middle_of(bounds))


def box_with_margin(bounds: Bounds, margin: float, cellsize: float) -> SurveyBox:
    """A box in which no point comes within `margin` of another's periodic image."""
    require_number("the cell size", cellsize, above=0)
    shape = tuple(map(fast_even_length, (np.ptp(bounds, axis=0) + margin) / cellsize))
    return SurveyBox(shape, np.multiply(shape, float(cellsize)), _middle_of(bounds))


def box_around(bounds: Bounds, options: SurveyBoxOptions, default_cell: float, remedy: str) -> SurveyBox:
    """The padded box, unless the user shapes it. One that leaves points out is refused with the `remedy`."""
    if options.cellsize is None and options.nmesh is None:
        options = replace(options, cellsize=default_cell)
    if not options.shapes_box:
        return padded_box(bounds, cast(float, options.cellsize))
    box = choose_box(bounds, replace(options, boxpad=options.boxpad or BOXPAD))
    if not box.holds(bounds):
        raise box.too_small(bounds, remedy)
    return box


def joined_bounds(parts: Sequence[Bounds]) -> Bounds:
    lows, highs = zip(*parts, strict=True)
    return np.min(lows, axis=0), np.max(highs, axis=0)


def bounds_of(point_sets: Sequence[np.ndarray], comm: Comm) -> Bounds | None:
    """Collective. The bounds of all these arrays of positions, or None if they have no rows."""
    row_count = comm.allreduce(sum(len(positions) for positions in point_sets))
    if not row_count:
        return None
    low, high = joined_bounds([passes.bounds(np.asarray(positions, np.float64)) for positions in point_sets])
    return reduce_array(comm, low, MPI.MIN), reduce_array(comm, high, MPI.MAX)
