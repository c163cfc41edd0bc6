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
from mak_mpi.parallel.collective import Comm, divide_up

PREFIX = "mak_"  # of our solver's options
ENTRIES_PER_ROW = 20  # a cell has about 15.5 facets; the rest is margin
MOST_POINTS_PER_RANK = 2**29  # for the kernels' 32-bit local indices


def loaded_petsc() -> ModuleType:
    """Only after `start_petsc`: the first import would start it on the whole world, and wait for every rank."""
    from petsc4py import PETSc

    return PETSc


def _set_world(comm: Comm) -> None:
    """Point a running PETSc's PETSC_COMM_WORLD at `comm`, which petsc4py has no call for."""
    library = ctypes.CDLL(loaded_petsc().__file__)
    world = ctypes.c_char.in_dll(library, "PETSC_COMM_WORLD")
    ctypes.memmove(ctypes.addressof(world), MPI._addressof(comm), MPI._sizeof(comm))
    petsc4py.init()  # only copies it into Python, as PETSc runs already


def _stop_alone() -> None:
    if not MPI.Is_finalized():
        _set_world(MPI.COMM_SELF)


def start_petsc(comm: Comm) -> None:
    """Start PETSc, unless the program has. Collective over `comm` alone, which need not be the whole world."""
    running = "petsc4py.PETSc" in sys.modules and loaded_petsc().Sys.isInitialized()
    starting_ranks = comm.allreduce(not running)
    if running:
        return
    arguments = ["mak_mpi", "-no_signal_handler"]
    if starting_ranks == MPI.COMM_WORLD.size:
        petsc4py.init(arguments, comm=MPI.COMM_WORLD)
        return
    petsc4py.init(arguments, comm=MPI.COMM_SELF)
    # A program that turns to PETSc after us must find the whole world there, but stopping must wait for no rank.
    with suppress(ValueError):  # a static PETSc may hide the symbol
        _set_world(MPI.COMM_WORLD)
        atexit.register(_stop_alone)


def destroyed_with(cleanup: ExitStack, petsc_object: Any) -> Any:
    """The object, until `cleanup` closes. Destroying is collective, so it cannot be left to the garbage collector."""
    cleanup.callback(petsc_object.destroy)
    return petsc_object


@contextmanager
def scoped_options(defaults: Mapping[str, Any], overrides: Mapping[str, Any]) -> Iterator[None]:
    """Set options within the block. Overrides beat PETSc's own database (PETSC_OPTIONS), which beats the defaults."""
    database = loaded_petsc().Options(PREFIX)
    settings = {name: value for name, value in defaults.items() if not database.hasName(name)}
    for name, value in overrides.items():
        bare_name = name.lstrip("-").removeprefix(PREFIX)
        settings[bare_name] = value
    before = {name: database.getString(name, "") for name in settings if database.hasName(name)}
    for name, value in settings.items():
        database.setValue(name, value)
    try:
        yield
    finally:
        for name in settings:
            database.delValue(name)
        for name, value in before.items():
            database.setValue(name, value or None)  # a flag has no value


def require_capacity(count: int, ranks: int) -> None:
    """Refuse a problem that PETSc's or the kernels' indices cannot number."""
    petsc = loaded_petsc()
    if np.dtype(petsc.ScalarType) != np.float64:
        raise InputError("this PETSc is not built for real double precision. Point PETSC_DIR at a build that is.")
    largest = np.iinfo(petsc.IntType).max
    per_rank = divide_up(count, ranks)
    if count > largest:
        raise InputError(
            f"{count} points exceed this PETSc's 32-bit indices. Use a PETSc configured --with-64-bit-indices."
        )
    if per_rank * ENTRIES_PER_ROW > largest:
        raise InputError(
            f"{per_rank} points per rank make more non-zeros than this PETSc's 32-bit indices can count. Use at least "
            f"{count * ENTRIES_PER_ROW // largest + 1} ranks, or a PETSc configured --with-64-bit-indices."
        )
    if per_rank > MOST_POINTS_PER_RANK:
        fewest_ranks = count // MOST_POINTS_PER_RANK + 1
        raise InputError(f"one rank cannot number {per_rank} points. Use at least {fewest_ranks} ranks.")
