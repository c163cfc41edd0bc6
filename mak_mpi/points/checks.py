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
    try:
        if np.iscomplexobj(np.asarray(values)):
            raise TypeError("they are complex")
        return np.asarray(values, np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"the {name} are not an array of real numbers ({error}).") from None


def require_rows(comm: Comm, good: np.ndarray, values: np.ndarray, problem: str) -> None:
    offset, _ = offset_and_total(len(values), comm)
    with fail_together(comm):
        if not good.all():
            row = int(np.argwhere(~good)[0, 0])
            raise InputError(f"row {offset + row} has {problem} ({values[row]}). Correct or remove that row.")


def require_unmasked(values: Any, name: str, comm: Comm) -> None:
    """Collective."""
    masked = quantities.masked_rows(values)
    if count := comm.allreduce(len(masked)):
        offset, total = offset_and_total(len(values) if hasattr(values, "__len__") else 0, comm)
        first = comm.allreduce(offset + int(masked[0]) if len(masked) else total, MPI.MIN)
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
