"""Starts PETSc, and keeps our options and objects from outliving a solve."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import petsc4py

from mak_mpi.errors import InputError

petsc4py.init(["mak_mpi", "-no_signal_handler"])

from petsc4py import PETSc  # noqa: E402

PREFIX = "mak_"
ENTRIES_PER_ROW = 20  # a cell has about 15.5 facets; the rest is margin


@contextmanager
def scoped_options(defaults: Mapping[str, Any], overrides: Mapping[str, Any]) -> Iterator[None]:
    """Overrides beat PETSc's own database (PETSC_OPTIONS), which beats the defaults."""
    database = PETSc.Options(PREFIX)
    settings = {name: value for name, value in defaults.items() if not database.hasName(name)}
    settings |= {name.lstrip("-").removeprefix(PREFIX): value for name, value in overrides.items()}
    before = {name: database.getString(name, "") for name in settings if database.hasName(name)}
    for name, value in settings.items():
        database.setValue(name, value)
    try:
        yield
    finally:
        for name in settings:
            database.delValue(name)
        for name, value in before.items():
            database.setValue(name, value or None)


def require_capacity(count: int, ranks: int) -> None:
    """Refuse a problem that PETSc's or the kernels' indices cannot number."""
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise InputError("this PETSc is not built for real double precision. Point PETSC_DIR at a build that is.")
    largest, per_rank = np.iinfo(PETSc.IntType).max, -(-count // ranks)
    if count > largest:
        raise InputError(
            f"{count} points exceed this PETSc's 32-bit indices. Use a PETSc configured --with-64-bit-indices."
        )
    if per_rank * ENTRIES_PER_ROW > largest:
        raise InputError(
            f"{per_rank} points a rank make more non-zeros than this PETSc's 32-bit indices can count. Use at least "
            f"{count * ENTRIES_PER_ROW // largest + 1} ranks, or a PETSc configured --with-64-bit-indices."
        )
    if per_rank > 2**29:
        raise InputError(f"one rank cannot number {per_rank} points. Use at least {count // 2**29 + 1} ranks.")
