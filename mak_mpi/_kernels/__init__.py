"""The compiled kernels; their sources are in cython/.

The *vectorised* ones are compiled once per instruction set, and each such *build* has a folder here.
"""

import os
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

from mak_mpi.checks import require_choice
from mak_mpi.errors import MakError

# Extension modules, declared for type checkers.
binning: ModuleType
crc: ModuleType
friends: ModuleType
laplacian: ModuleType
painting: ModuleType
passes: ModuleType
records: ModuleType
scaling: ModuleType
spline: ModuleType


@cache
def usable_builds() -> list[str]:
    """The builds that were compiled and that this processor runs, fastest first. `make demo` compiles only one."""
    supported = import_module(f"{__name__}.cpu").instruction_sets()
    built = [name for name in supported if find_spec(f"{__name__}.{name}.cells")]
    if not built:
        raise MakError(
            f"the kernels were not compiled for this processor, which runs {', '.join(supported)}. "
            "Run 'make setup' in the checkout, or install mak_mpi with pip."
        )
    return built


def instruction_set() -> str:
    """The fastest usable build, unless MAK_MPI_KERNEL names another."""
    usable = usable_builds()
    chosen = os.environ.get("MAK_MPI_KERNEL") or usable[0]
    require_choice("MAK_MPI_KERNEL", chosen, usable)
    return chosen


def vectorised(name: str) -> ModuleType:
    """The module angles, cells, deposit or ordering, from the build in use."""
    return import_module(f"{__name__}.{instruction_set()}.{name}")
