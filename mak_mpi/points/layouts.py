"""Positions and weights as pyrecon's callers pass them: in one of three layouts, on all ranks or on one."""

from typing import Any

import numpy as np

from mak_mpi.checks import require_choice
from mak_mpi.errors import InputError
from mak_mpi.parallel.collective import Comm, fail_together, require_root
from mak_mpi.parallel.rows import return_to_root, spread_evenly
from mak_mpi.points import quantities
from mak_mpi.points.checks import as_floats, require_rows, require_unmasked
from mak_mpi.points.sky import to_cartesian, to_sky

POSITION_TYPES = ("pos", "xyz", "rdd")


def _lengths(values: Any) -> np.ndarray:
    numbers, stated = quantities.split_unit(values)
    unit = quantities.length_unit(stated, "the positions") or quantities.MPC_PER_H
    factor = quantities.conversion(unit, quantities.MPC_PER_H, "the positions", "a survey's lengths")
    lengths = as_floats(numbers, "positions")
    return lengths if factor == 1 else lengths * factor


def _degrees(values: Any) -> np.ndarray:
    numbers, unit = quantities.split_unit(values)
    if unit is not None and not (hasattr(unit, "is_equivalent") and unit.is_equivalent("deg")):
        raise InputError(f"the unit of RA or Dec is {unit}. Give them in degrees.")
    return as_floats(numbers, "angles") * (1 if unit is None else unit.to("deg"))


def _columns_of(positions: Any, position_type: str) -> list[Any]:
    if position_type == "pos":
        return [positions]
    if not hasattr(positions, "__len__") or len(positions) != 3:
        raise InputError(f"position_type {position_type} takes three arrays. For an (N, 3) array, use pos.")
    return list(positions)


def _as_rows(columns: list[Any], position_type: str) -> np.ndarray:
    """(N, 3), still in the caller's coordinates."""
    if position_type == "pos":
        rows = _lengths(columns[0])
        if rows.size and (rows.ndim != 2 or rows.shape[1] != 3):
            raise InputError(f"the positions have shape {rows.shape}. Pass (N, 3), or use position_type xyz or rdd.")
        return rows.reshape(-1, 3)
    readers = (_degrees, _degrees, _lengths) if position_type == "rdd" else (_lengths,) * 3
    arrays = [read(column) for read, column in zip(readers, columns, strict=True)]
    if any(array.ndim != 1 or array.shape != arrays[0].shape for array in arrays):
        raise InputError(f"the three coordinates have shapes {[array.shape for array in arrays]}. Give each N values.")
    return np.column_stack(arrays)


def is_given(values: Any, comm: Comm, mpiroot: int | None) -> bool:
    """Collective. Whether any rank that counts has passed something."""
    absent = values is None or (isinstance(values, list | tuple) and 0 < len(values) == sum(v is None for v in values))
    return bool(comm.allreduce(mpiroot in (None, comm.rank) and not absent))


def cartesian_rows(positions: Any, position_type: str, comm: Comm, mpiroot: int | None) -> np.ndarray:
    """Collective. This rank's checked (n, 3) positions. With `mpiroot`, that rank's are dealt out evenly."""
    require_choice("position_type", position_type, POSITION_TYPES)
    require_root(mpiroot, comm)
    if mpiroot not in (None, comm.rank):
        positions = np.empty((0, 3) if position_type == "pos" else (3, 0))
    with fail_together(comm):
        if positions is None:
            raise InputError("positions is None. Pass an array on every rank, or name its rank with mpiroot.")
        columns = _columns_of(positions, position_type)
    for column in columns:
        require_unmasked(column, "positions", comm)
    with fail_together(comm):
        rows = _as_rows(columns, position_type)
    require_rows(comm, np.isfinite(rows), rows, "a position that is not finite")
    if position_type == "rdd":
        require_rows(comm, np.abs(rows[:, 1]) <= 90, rows, "a Dec beyond 90 degrees, as if RA and Dec were swapped")
        require_rows(comm, rows[:, 2] >= 0, rows, "a negative distance")
        rows = to_cartesian(*rows.T)
    return rows if mpiroot is None else spread_evenly(rows, comm)


def weight_rows(weights: Any, count: int, comm: Comm, mpiroot: int | None) -> np.ndarray:
    """Collective. For the `count` rows that `cartesian_rows` gave this rank; 1 by default."""
    if not is_given(weights, comm, mpiroot):
        return np.ones(count)
    expected = count if mpiroot is None else comm.allreduce(count) * (comm.rank == mpiroot)
    weights = weights if mpiroot in (None, comm.rank) else None
    require_unmasked(weights, "weights", comm)
    with fail_together(comm):
        values = as_floats([] if weights is None else weights, "weights")
        if values.shape != (expected,):
            raise InputError(f"there are {expected} positions but the weights have shape {values.shape}.")
    require_rows(comm, np.isfinite(values), values, "a weight that is not finite")
    require_rows(comm, values >= 0, values, "a negative weight")
    return values if mpiroot is None else spread_evenly(values, comm)


def returned(rows: np.ndarray, position_type: str, dtype: np.dtype, comm: Comm, mpiroot: int | None) -> Any:
    """Collective. Cartesian rows in the caller's layout; with `mpiroot`, all on that rank, and None elsewhere."""
    rows = return_to_root(rows, comm, mpiroot)
    if mpiroot not in (None, comm.rank):
        return None
    if position_type == "rdd":
        return [column.astype(dtype, copy=False) for column in to_sky(rows)]
    return (rows if position_type == "pos" else rows.T).astype(dtype, copy=False)
