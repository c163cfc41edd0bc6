"""The formats of tables, and telling from its content which one an input is in."""

from importlib import import_module
from pathlib import Path
from types import ModuleType

from mak_mpi.errors import InputError
from mak_mpi.io.gzipped import open_content
from mak_mpi.io.parsing import parsing
from mak_mpi.io.tables.table import Table, TableQuery

# The first that recognises an input reads it, so text comes last. This folder's __init__.py says how to add one.
FORMATS = (
    "mak_mpi.io.tables.fits",
    "mak_mpi.io.tables.parquet",
    "mak_mpi.io.tables.numpy_files",
    "mak_mpi.io.tables.hdf5",
    "mak_mpi.io.tables.text",
)
HEAD_BYTES = 4096


def _modules() -> list[ModuleType]:
    return [import_module(name) for name in FORMATS]


def format_names() -> str:
    """As help texts and messages list them."""
    *names, last = (module.NAME for module in _modules())
    return f"{', '.join(names)} or {last}"


def format_of(path: Path) -> ModuleType | None:
    """The module that reads a file or a folder, if any does."""
    if path.is_dir():
        return next((module for module in _modules() if hasattr(module, "files_in") and module.files_in(path)), None)
    with open_content(path) as stream:
        head = stream.read(HEAD_BYTES)
    return next((module for module in _modules() if module.recognises(path, head)), None)


def files_of(path: Path) -> list[Path]:
    """The files that make a table: those of a folder, which has none if it is no table, or else the path itself."""
    if not path.is_dir():
        return [path]
    module = format_of(path)
    return [] if module is None else module.files_in(path)


def require_table_path(path: Path) -> None:
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    if path.is_dir() and not files_of(path):
        raise InputError(f"{path} is not a file, nor a folder that directly holds Parquet files. Check the path.")
    if not path.is_dir() and not path.is_file():
        raise InputError(f"{path} is not a regular file. Check the path.")


def open_table(path: Path, query: TableQuery) -> Table:
    """For one rank. It reads headers, and no more than a sample of the rows."""
    require_table_path(path)
    with parsing(path):
        module = format_of(path)
        if module is not None:
            return module.table_in(path, query)
        with open_content(path) as stream:
            fault = "in no known format of tables" if stream.read(1) else "empty"
    raise InputError(f"{path} is {fault}. Give {format_names()}.")
