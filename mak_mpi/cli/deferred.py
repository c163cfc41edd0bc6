"""Modules that load when a name in them is first used, and so not at all on most ranks of most jobs."""

import sys
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any


class _DeferredModule(ModuleType):
    """Unlike importlib's lazy module, this one stays unloaded when it is imported a second time."""

    def __getattr__(self, name: str) -> Any:
        spec = self.__spec__
        assert spec is not None and spec.origin is not None
        deferring_loader = spec.loader
        loader = SourceFileLoader(spec.name, spec.origin)
        self.__class__ = ModuleType  # type: ignore[assignment]
        self.__loader__ = loader
        spec.loader = loader
        if spec.submodule_search_locations is not None:
            self.__path__ = spec.submodule_search_locations
        try:
            loader.exec_module(self)
        except BaseException:  # the next use must fail in the same way, and not for a missing name
            spec.loader = deferring_loader
            self.__class__ = _DeferredModule
            raise
        return getattr(self, name)


class _DeferringLoader(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        vars(module).pop("__path__", None)  # importing a submodule asks for this, and so loads the package first
        module.__class__ = _DeferredModule


class _DeferringFinder:
    """For sys.meta_path. It defers only what lies in a plain file of source."""

    def __init__(self, names: Collection[str]) -> None:
        self._names = names

    def find_spec(self, name: str, path: Sequence[str] | None = None, target: object = None) -> ModuleSpec | None:
        if name not in self._names:
            return None
        spec = PathFinder.find_spec(name, path)
        if spec is None or type(spec.loader) is not SourceFileLoader:
            return None
        spec.loader = _DeferringLoader(name, spec.loader.path)
        return spec


@contextmanager
def deferring(names: Collection[str]) -> Iterator[None]:
    """If the block imports one of these modules, it is found but not yet run. This affects the whole process."""
    finder = _DeferringFinder(names)
    sys.meta_path.insert(0, finder)
    try:
        yield
    finally:
        sys.meta_path.remove(finder)
