"""Positions and weights as pyrecon's callers pass them: in one of three layouts, on all ranks or on one."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mak_mpi.checks import require_choice
from mak_mpi.errors import InputError
from mak_mpi.parallel.collective import Comm, fail_together, require_root
from mak_mpi.parallel.rows import return_to_root, spread_evenly
from mak_mpi.points import quantities
from mak_mpi.points.checks import as_floats, require_rows, require_unmasked
from mak_mpi.points.sky import to_cartesian, to_sky

# One (N, 3) array; three arrays of coordinates; or right ascension, declination and distance.
POSITION_TYPES = ("pos", "xyz", "rdd")


def _lengths(values: Any) -> np.ndarray:
    """In Mpc/h, which is what plain numbers mean."""
    numbers, stated = quantities.split_unit(values)
    unit = quantities.length_unit(stated, "the positions") or quantities.MPC_PER_H
    factor = quantities.conversion(unit, quantities.MPC_PER_H, "the positions", "a survey's lengths")
    lengths = as_floats(numbers, "positions")
    if factor == 1:
        return lengths
    return lengths * factor


def _degrees(values: Any) -> np.ndarray:
    numbers, unit = quantities.split_unit(values)
    if unit is None:
        return as_floats(numbers, "angles")
    if not (hasattr(unit, "is_equivalent") and unit.is_equivalent("deg")):
        raise InputError(f"the unit of RA or Dec is {unit}. Give them in degrees.")
    return as_floats(numbers, "angles") * unit.to("deg")


def _arrays_in(positions: Any, position_type: str) -> list[Any]:
    if positions is None:
        raise InputError("positions is None. Pass an array on every rank, or name its rank with mpiroot.")
    if position_type == "pos":
        return [positions]
    if not hasattr(positions, "__len__") or len(positions) != 3:
        raise InputError(f"position_type {position_type} takes three arrays. For an (N, 3) array, use pos.")
    return list(positions)


def _as_rows(arrays: list[Any], position_type: str) -> np.ndarray:
    """An (N, 3) array, still in the caller's coordinates."""
    if position_type == "pos":
        (given,) = arrays
        rows = _lengths(given)
        if rows.size and (rows.ndim != 2 or rows.shape[1] != 3):
            raise InputError(f"the positions have shape {rows.shape}. Pass (N, 3), or use position_type xyz or rdd.")
        return rows.reshape(-1, 3)
    if position_type == "rdd":
        ra, dec, distance = arrays
        columns = [_degrees(ra), _degrees(dec), _lengths(distance)]
    else:
        columns = [_lengths(array) for array in arrays]
    shapes = [column.shape for column in columns]
    if len(set(shapes)) > 1 or columns[0].ndim != 1:
        raise InputError(f"the three coordinates have shapes {shapes}. Give each N values.")
    return np.column_stack(columns)


def _is_absent(values: Any) -> bool:
    """pyrecon's callers also write [None, None, None]."""
    if isinstance(values, list | tuple):
        return len(values) > 0 and all(item is None for item in values)
    return values is None


@dataclass(frozen=True)
class ArrayLayout:
    """How a caller passes its arrays and wants them back. All methods are collective.

    With `mpiroot`, only that rank's arguments count. Its rows are dealt out evenly, and results return to it alone.
    """

    position_type: str
    comm: Comm
    mpiroot: int | None

    def __post_init__(self) -> None:
        require_root(self.mpiroot, self.comm)
        require_choice("position_type", self.position_type, POSITION_TYPES)

    @property
    def _holds_rows(self) -> bool:
        return self.mpiroot in (None, self.comm.rank)

    def _dealt_out(self, rows: np.ndarray) -> np.ndarray:
        if self.mpiroot is None:
            return rows
        return spread_evenly(rows, self.comm)

    def is_given(self, values: Any) -> bool:
        """Whether any rank whose arguments count has passed something."""
        return bool(self.comm.allreduce(self._holds_rows and not _is_absent(values)))

    def positions(self, given: Any) -> np.ndarray:
        """This rank's checked positions, as Cartesian Mpc/h of shape (n, 3)."""
        comm = self.comm
        if not self._holds_rows:
            given = np.empty((0, 3) if self.position_type == "pos" else (3, 0))
        with fail_together(comm):
            arrays = _arrays_in(given, self.position_type)
        for array in arrays:
            require_unmasked(array, "positions", comm)
        with fail_together(comm):
            rows = _as_rows(arrays, self.position_type)
        require_rows(comm, np.isfinite(rows), rows, "a position that is not finite")
        if self.position_type == "rdd":
            ra, dec, distance = rows.T
            require_rows(comm, np.abs(dec) <= 90, rows, "a Dec beyond 90 degrees, as if RA and Dec were swapped")
            require_rows(comm, distance >= 0, rows, "a negative distance")
            rows = to_cartesian(ra, dec, distance)
        return self._dealt_out(rows)

    def positions_if_given(self, given: Any) -> np.ndarray | None:
        if not self.is_given(given):
            return None
        return self.positions(given)

    def _one_per_row(self, given: Any, count: int, name: str) -> np.ndarray:
        """What this rank has passed, as numbers. `name` is their plural."""
        expected = count if self.mpiroot is None else self.comm.allreduce(count)
        if not self._holds_rows:
            given = None
            expected = 0
        with fail_together(self.comm):
            values = as_floats([] if given is None else given, name)
            if values.shape != (expected,):
                raise InputError(f"there are {expected} positions but the {name} have shape {values.shape}.")
        return values

    def mass_proxy(self, given: Any, count: int) -> np.ndarray | None:
        """Its values for the `count` rows that `positions` gave this rank, with NaN for masked ones."""
        if not self.is_given(given):
            return None
        if hasattr(given, "isna") and hasattr(given, "to_numpy"):  # pandas, whose missing value is no number
            given = np.where(given.isna(), np.nan, given.to_numpy(object))
        is_masked = np.ma.getmask(given) if np.ma.isMaskedArray(given) else getattr(given, "mask", False)
        values = self._one_per_row(
            quantities.split_unit(getattr(given, "unmasked", given))[0], count, "values of the mass proxy"
        )
        if self._holds_rows:
            values = np.where(is_masked, np.nan, values)
        return self._dealt_out(values)

    def weights(self, given: Any, count: int) -> np.ndarray:
        """The checked weights of the `count` rows that `positions` gave this rank. By default all are 1."""
        comm = self.comm
        if not self.is_given(given):
            return np.ones(count)
        require_unmasked(given if self._holds_rows else None, "weights", comm)
        values = self._one_per_row(given, count, "weights")
        require_rows(comm, np.isfinite(values), values, "a weight that is not finite")
        require_rows(comm, values >= 0, values, "a negative weight")
        return self._dealt_out(values)

    def returned_vectors(self, rows: np.ndarray, dtype: np.dtype) -> np.ndarray | None:
        """An (N, 3) array on each rank that passed rows, and None on the others."""
        rows = return_to_root(rows, self.comm, self.mpiroot)
        if not self._holds_rows:
            return None
        return rows.astype(dtype, copy=False)

    def returned_positions(self, rows: np.ndarray, dtype: np.dtype) -> np.ndarray | list[np.ndarray] | None:
        """Cartesian rows in the caller's layout on each rank that passed rows, and None on the others."""
        rows = return_to_root(rows, self.comm, self.mpiroot)
        if not self._holds_rows:
            return None
        if self.position_type == "rdd":
            return [column.astype(dtype, copy=False) for column in to_sky(rows)]
        if self.position_type == "xyz":
            rows = rows.T
        return rows.astype(dtype, copy=False)
