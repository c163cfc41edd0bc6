"""The reference explains every argument of the public API."""

import inspect
import re

from interface import BUILT_BY_USERS
from support import ROOT

import mak_mpi


def public_callables():
    """Each with its name, and the docstring that has to explain its arguments."""
    for name in sorted(set(mak_mpi.__all__) - {"__version__"}):
        value = getattr(mak_mpi, name)
        if not inspect.isclass(value):
            yield name, value, value.__doc__
        elif not issubclass(value, BaseException):
            if name in BUILT_BY_USERS and name != "MAKReconstruction":  # which refers to its sibling
                yield name, value, value.__doc__
            for member, method in inspect.getmembers(value, callable):
                if not member.startswith("_") and "mak_mpi" in (method.__module__ or ""):
                    yield f"{name}.{member}", method, method.__doc__


def test_every_public_argument_is_documented():
    missing = []
    for name, function, docstring in public_callables():
        entries = re.findall(r"^\**(\w+(?:, \w+)*)(?: : .*)?$", inspect.cleandoc(docstring or ""), re.MULTILINE)
        documented = {argument for entry in entries for argument in entry.split(", ")}
        arguments = set(inspect.signature(function).parameters) - {"self"}
        missing += [f"{name}({argument})" for argument in sorted(arguments - documented)]
    assert missing == []


def test_the_reference_lists_every_public_name_once():
    listed = re.findall(r"^\.\. auto\w+:: (\w+)$", (ROOT / "docs/reference.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(set(mak_mpi.__all__) - {"__version__"})
