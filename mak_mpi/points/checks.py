"""Checks of the arrays that callers pass in, which name the first bad row."""

from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from mak_mpi.checks import require_number
from mak_mpi.errors import InputError
from mak_mpi.parallel.collective import Comm, fail_together, offset_and_total
from mak_mpi.points import quantities


def as_floats(values: ArrayLike | None, name: str) -> np.ndarray:
    """A contiguous float64 array, which may be the caller's own."""
    try:
        if np.iscomplexobj(np.asarray(values)):
            raise TypeError("they are complex")
        return np.asarray(values, np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"the {name} are not an array of real numbers ({error}).") from None


def require_rows(comm: Comm, good: np.ndarray, values: np.ndarray, problem: str) -> None:
    """Collective. Refuse the first row, counted over all ranks, in which any element of `good` is false."""
    offset, _ = offset_and_total(len(values), comm)
    with fail_together(comm):
        if not good.all():
            bad_rows = np.nonzero(~good)[0]
            row = int(bad_rows.min())
            raise InputError(f"row {offset + row} has {problem} ({values[row]}). Correct or remove that row.")


def require_unmasked(values: Any, name: str, comm: Comm) -> None:
    """Collective. Refuse an array that has a masked row on any rank."""
    masked = quantities.masked_rows(values)
    count = comm.allreduce(len(masked))
    if count == 0:
        return
    rows_here = len(values) if hasattr(values, "__len__") else 0
    offset, total = offset_and_total(rows_here, comm)
    first_here = offset + int(masked[0]) if len(masked) else total
    first = comm.allreduce(first_here, MPI.MIN)
    raise InputError(
        f"{count} of the {total} rows of the {name} are masked, starting with row {first}. "
        "Leave those rows out of every array."
    )


def as_pair(values: Any, name: str) -> tuple[float, float]:
    """Two finite numbers, such as the ends of a range."""
    if np.shape(values) != (2,):
        raise InputError(f"{name} is {values!r}. Give two numbers.")
    first, second = values
    require_number(name, first)
    require_number(name, second)
    return float(first), float(second)
