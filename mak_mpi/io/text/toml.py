"""TOML configurations: any encoding, and keys checked with suggestions."""

import sys
from collections.abc import Collection
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from mak_mpi.errors import InputError
from mak_mpi.io.parsing import parsing
from mak_mpi.io.text.file import TextFile

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib


def read_toml(path: Path) -> dict[str, Any]:
    with parsing(path):
        text = TextFile(path).text()
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError as error:
            raise InputError(
                f"{path} is not valid TOML: {error}. Check that line for plain quotes and decimal points."
            ) from None


def _hint(name: str, known: Collection[str]) -> str:
    close = get_close_matches(name, known, n=1)
    if close:
        return f"Did you mean {close[0]}?"
    return f"The keys are {', '.join(known)}."


def checked_table(table: Any, known: Collection[str], where: str) -> dict[str, Any]:
    """The table with its keys in lower case. A key that is not known is an error. `where` names the table."""
    if not isinstance(table, dict):
        raise InputError(f"{where} must be a table of keys and values, not {table!r}.")
    result = {}
    for key, value in table.items():
        name = key.strip().lower()
        if name in result:
            raise InputError(f"{where} gives {name} twice. Remove one.")
        if name not in known:
            raise InputError(f"{where} has the unknown key {key}. {_hint(name, known)}")
        result[name] = value
    return result
