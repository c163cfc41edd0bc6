"""Starts PETSc, and keeps our options and objects from outliving a solve."""

import atexit
import ctypes
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from types import ModuleType
from typing import Any

import numpy as np
import petsc4py
from mpi4py import MPI

from mak_mpi.errors import InputError
from mak_mpi.parallel.collective import Comm

PREFIX = "mak_"
ENTRIES_PER_ROW = 20  # a cell has about 15.5 facets; the rest is margin


def loaded_petsc() -> ModuleType:
    """Only after `start_petsc`: the first import would start it on the whole world, and wait for every rank."""
    from petsc4py import PETSc

    return PETSc


def _set_world(comm: Comm) -> None:
    """Point a running PETSc's PETSC_COMM_WORLD at `comm`, which petsc4py has no call for."""
    world = ctypes.c_char.in_dll(ctypes.CDLL(loaded_petsc().__file__), "PETSC_COMM_WORLD")
    ctypes.memmove(ctypes.addressof(world), MPI._addressof(comm), MPI._sizeof(comm))
    petsc4py.init()  # only copies it into Python, as PETSc runs already


def _stop_alone() -> None:
    if not MPI.Is_finalized():
        _set_world(MPI.COMM_SELF)


def start_petsc(comm: Comm) -> None:
    """Collective over `comm` alone. A PETSc that the program has started is left as it is."""
    running = "petsc4py.PETSc" in sys.modules and loaded_petsc().Sys.isInitialized()
    starting = comm.allreduce(not running)
    if running:
        return
    together = starting == MPI.COMM_WORLD.size
    petsc4py.init(["mak_mpi", "-no_signal_handler"], comm=MPI.COMM_WORLD if together else MPI.COMM_SELF)
    if not together:
        # A program that turns to PETSc after us must find the whole world there, but stopping must wait for no rank.
        with suppress(ValueError):  # a static PETSc may hide the symbol
            _set_world(MPI.COMM_WORLD)
            atexit.register(_stop_alone)


def destroyed_with(cleanup: ExitStack, petsc_object: Any) -> Any:
    """Destroying is collective, so it cannot be left to the garbage collector."""
    cleanup.callback(petsc_object.destroy)
    return petsc_object


@contextmanager
def scoped_options(defaults: Mapping[str, Any], overrides: Mapping[str, Any]) -> Iterator[None]:
    """Overrides beat PETSc's own database (PETSC_OPTIONS), which beats the defaults."""
    database = loaded_petsc().Options(PREFIX)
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
    petsc = loaded_petsc()
    if np.dtype(petsc.ScalarType) != np.float64:
        raise InputError("this PETSc is not built for real double precision. Point PETSC_DIR at a build that is.")
    largest, per_rank = np.iinfo(petsc.IntType).max, -(-count // ranks)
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
