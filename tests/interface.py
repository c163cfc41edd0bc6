"""Describes the public interface. At a release, `python tests/interface.py` writes the file for data/interfaces."""

import argparse
import dataclasses
import inspect
import json
from importlib import import_module

import mak_mpi
from mak_mpi.cli.main import SUBCOMMANDS

BUILT_BY_USERS = ("MAKReconstruction", "IterativeFFTReconstruction", "LinearSpectrum", "PowerSpectrum", "Occupation")


def _default(value):
    """A marker object stands for "not given", and its text means nothing."""
    if value is inspect.Parameter.empty:
        return "required"
    is_plain = value is None or isinstance(value, bool | int | float | str | tuple)
    return repr(value) if is_plain else "marker"


def _parameters(function):
    described = {}
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        is_positional = parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD)
        kind = f"positional {place}" if is_positional else parameter.kind.description
        described[parameter.name] = f"{kind}, {_default(parameter.default)}"
    return described


def _class_members(name, cls):
    members = {}
    if issubclass(cls, BaseException):
        return {f"is a {base.__name__}": {} for base in cls.__mro__}
    if name in BUILT_BY_USERS:
        members["()"] = _parameters(cls)
    if dataclasses.is_dataclass(cls):
        members |= {field.name: {} for field in dataclasses.fields(cls)}
    for member, value in inspect.getmembers(cls):
        if not member.startswith("_"):
            members[member] = _parameters(value) if callable(value) else {}
    return {member: value for member, value in members.items() if not member.startswith("_")}


def _flags(command):
    parser = argparse.ArgumentParser(add_help=False)
    import_module(f"mak_mpi.cli.{command}").add_arguments(parser)
    described = {}
    positionals = 0
    for action in parser._actions:
        meaning = {"takes": str(action.nargs), "required": action.required}
        meaning |= {f"may be {choice}": True for choice in action.choices or ()}
        if not action.option_strings:
            positionals += 1
        for flag in action.option_strings or [f"positional {positionals}"]:
            described[flag] = meaning
    return described


def interface():
    """Nested dictionaries, of which a later release may only add to the keys."""
    names = {}
    for name in sorted(set(mak_mpi.__all__) - {"__version__"}):
        value = getattr(mak_mpi, name)
        names[name] = _class_members(name, value) if inspect.isclass(value) else _parameters(value)
    return {"names": names, "commands": {command: _flags(command) for command in SUBCOMMANDS}}


if __name__ == "__main__":
    print(json.dumps(interface(), indent=1))
