"""`python -m mak_mpi.doctor.probe MODULE` loads one library and prints facts about it, as JSON.

It has a process to itself, so a crash is only a finding. It never starts MPI.

The facts are one of "missing", "error" and "version". With the last may come "details" to print, PETSc's "scalar", and
the name ("mpi") and the file ("mpi_file") of the MPI library that the module loads.
"""

import ctypes
import json
import os
import sys
from importlib import import_module
from importlib.metadata import PackageNotFoundError, version
from importlib.util import find_spec

from mak_mpi.parallel.tasks import library_name

MARKER = "facts: "  # libraries may print too
VERSION_BYTES = 1 << 16  # more than any MPI's MPI_MAX_LIBRARY_VERSION_STRING
Facts = dict[str, str]


class _SymbolInfo(ctypes.Structure):
    """The C library's Dl_info, which dladdr fills in."""

    _fields_ = (
        ("file", ctypes.c_char_p),
        ("base", ctypes.c_void_p),
        ("name", ctypes.c_char_p),
        ("address", ctypes.c_void_p),
    )


def _linked_mpi(extension: str | None) -> Facts:
    """The MPI that a compiled module loads, if any. Looking up a symbol searches the libraries that it needs."""
    ask = getattr(ctypes.CDLL(extension), "MPI_Get_library_version", None)
    if ask is None:
        return {}
    text = ctypes.create_string_buffer(VERSION_BYTES)
    ask(text, ctypes.byref(ctypes.c_int()))
    symbol = _SymbolInfo()
    ctypes.CDLL(None).dladdr(ctypes.cast(ask, ctypes.c_void_p), ctypes.byref(symbol))
    return {
        "mpi": library_name(text.value.decode(errors="replace")),
        "mpi_file": os.path.realpath(symbol.file).decode(),
    }


def _petsc() -> Facts:
    petsc = import_module("petsc4py.lib").ImportPETSc()  # a plain import would start PETSc, and MPI with it
    release = ".".join(map(str, petsc.Sys.getVersion()))
    index_bits = 8 * petsc.IntType().itemsize
    scalar = petsc.ScalarType.__name__
    details = f"PETSc {release}, {index_bits}-bit indices, {scalar}"
    return {"details": details, "scalar": scalar} | _linked_mpi(petsc.__file__)


def _hdf5() -> Facts:
    h5py = import_module("h5py")
    return {"details": f"HDF5 {h5py.version.hdf5_version}"} | _linked_mpi(h5py.defs.__file__)


def _kernels() -> Facts:
    kernels = import_module("mak_mpi._kernels")
    cells = kernels.vectorised("cells")
    chosen = kernels.instruction_set()
    others = [name for name in kernels.usable_builds() if name != chosen]
    details = f"in {os.path.dirname(cells.__file__)}"
    if others:
        details += f"; this processor also runs {', '.join(others)}"
    return {"version": chosen, "details": details}


_MORE_FACTS = {
    "mpi4py": lambda: _linked_mpi(import_module("mpi4py.MPI").__file__),
    "petsc4py": _petsc,
    "h5py": _hdf5,
    "pfft": lambda: _linked_mpi(import_module("pfft.core").__file__),
    "mak_mpi._kernels": _kernels,
}


def facts_of(name: str) -> Facts:
    """Import a module, such as scipy.interpolate, and describe its package."""
    package, _, _ = name.partition(".")
    if find_spec(package) is None:
        return {"missing": package}
    os.environ["MPI4PY_RC_INITIALIZE"] = "false"
    if name in ("mpi4py", "mpi4py_fft", "pfft"):
        import_module("mpi4py").rc.initialize = False  # before version 4, it ignores the variable
    import_module(name)
    try:
        stated = getattr(sys.modules[package], "__version__", None) or version(package)
    except PackageNotFoundError:
        stated = "of unknown version"
    facts = {"version": str(stated)}
    if name in _MORE_FACTS:
        facts |= _MORE_FACTS[name]()
    return facts


def main(name: str) -> None:
    try:
        facts = facts_of(name)
    except Exception as error:
        facts = {"error": f"{type(error).__name__}: {error}"}
    print(f"\n{MARKER}{json.dumps(facts)}")


if __name__ == "__main__":
    main(sys.argv[1])
