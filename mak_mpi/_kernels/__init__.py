"""The compiled kernels; their sources are in cython/."""

import os
from importlib import import_module
from types import ModuleType

from mak_mpi.checks import require_choice

# Extension modules, declared for type checkers.
laplacian: ModuleType
painting: ModuleType


def instruction_set() -> str:
    """The fastest build that this processor runs, unless MAK_MPI_KERNEL names another."""
    usable = import_module(f"{__name__}.cpu").instruction_sets()
    chosen = os.environ.get("MAK_MPI_KERNEL") or usable[0]
    require_choice("MAK_MPI_KERNEL", chosen, usable)
    return chosen


def vectorised(name: str) -> ModuleType:
    return import_module(f"{__name__}.{instruction_set()}.{name}")
