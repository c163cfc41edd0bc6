"""Monge-Ampere-Kantorovich reconstruction on any number of MPI ranks.

The names in `__all__` are the public API; the subpackages are private. Names load on first use, so importing
mak_mpi starts neither MPI nor PETSc.
"""

from importlib import import_module
from typing import Any

from mak_mpi.version import __version__

_MODULE_OF = {
    # Errors
    "MakError": "errors",
    "InputError": "errors",
    "ConvergenceError": "errors",
    # Transport and reconstruction

    # Files

    # Meshes and spectra

    # Simulations and the BAO analysis

}

__all__ = ["__version__", *_MODULE_OF]


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'mak_mpi' has no attribute '{name}'")
    return getattr(import_module(f"mak_mpi.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
