"""One rank reads Python's modules for all. Hundreds of ranks that each search for them swamp a shared file system."""

import marshal
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from importlib.machinery import ExtensionFileLoader, ModuleSpec, SourceFileLoader
from importlib.util import spec_from_file_location
from types import CodeType
from typing import NamedTuple

from mpi4py import MPI

FEWEST_RANKS = 16  # fewer start sooner if they do not wait for one


class _Found(NamedTuple):
    """A module as rank 0 found it."""

    path: str
    submodule_folders: list[str] | None
    code: bytes | None  # None for an extension module, which the system has to load itself


class _ReceivedLoader(SourceFileLoader):
    def __init__(self, name: str, path: str, code: bytes) -> None:
        super().__init__(name, path)
        self._code: bytes | None = code

    def get_code(self, fullname: str) -> CodeType | None:
        if self._code is None:
            return super().get_code(fullname)
        code = marshal.loads(self._code)
        self._code = None  # a module keeps its loader, and all their bytes would take 5 MB
        return code


class _Finder:
    """For sys.meta_path. It finds the modules that rank 0 has sent, without touching the file system."""

    def __init__(self, modules: dict[str, _Found]) -> None:
        self._modules = modules

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name not in self._modules:
            return None
        found = self._modules.pop(name)
        loader: ExtensionFileLoader | SourceFileLoader
        if found.code is None:
            loader = ExtensionFileLoader(name, found.path)
        else:
            loader = _ReceivedLoader(name, found.path, found.code)
        folders = found.submodule_folders
        return spec_from_file_location(name, found.path, loader=loader, submodule_search_locations=folders)


def _record_of(names: Sequence[str]) -> dict[str, _Found]:
    """Import them, and describe each plain module that this brings in."""
    before = set(sys.modules)
    for name in names:
        import_module(name)
    modules = {}
    for name in set(sys.modules) - before:
        spec = getattr(sys.modules[name], "__spec__", None)
        if spec and spec.name == name and type(spec.loader) in (SourceFileLoader, ExtensionFileLoader):
            code = spec.loader.get_code(name)
            marshalled = None if code is None else marshal.dumps(code)
            modules[name] = _Found(spec.origin, spec.submodule_search_locations, marshalled)
    return modules


def import_together(names: Sequence[str], comm: MPI.Intracomm) -> None:
    """Collective. Import them from rank 0's files. It only saves time: callers import them as usual afterwards."""
    if comm.size < FEWEST_RANKS:
        return
    installation = (sys.version, sys.path)
    modules = {}
    if comm.rank == 0:
        with suppress(Exception):  # the caller's own import then raises it, on every rank
            modules = _record_of(names)
    root_installation, modules = comm.bcast((installation, modules))
    if root_installation != installation or not modules:
        return
    finder = _Finder(modules)
    sys.meta_path.insert(0, finder)
    try:
        for name in names:
            import_module(name)
    finally:
        sys.meta_path.remove(finder)
