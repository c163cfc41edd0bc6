"""The parameter files of ChaNGa, Gasoline and PKDGRAV. PKDGRAV's are Python: only plain numbers are taken from them."""

import re
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from mak_mpi.errors import InputError
from mak_mpi.io.text.file import TextFile

LARGEST_PARAMETER_FILE = 1 << 20  # bytes
_USED_KEYS = {"dKpcUnit", "dMsolUnit", "dHubble0", "dOmega0", "dPeriod", "bComove", "dBoxSize", "h"}
_LENGTH_KEYS = {"dKpcUnit", "dBoxSize"}  # a file with neither is of no use
_ASSIGNMENT = re.compile(r"(?m)^[ \t]*(\w+)[ \t]*=[ \t]*[\"']?([^\s#\"']+)[\"']?[ \t]*(?:#|$)")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


class ParameterFile(NamedTuple):
    path: Path
    numbers: dict[str, float]


def _assignments_in(path: Path) -> dict[str, str]:
    if not path.is_file() or path.stat().st_size > LARGEST_PARAMETER_FILE:
        return {}
    return dict(_ASSIGNMENT.findall(TextFile(path).text()))


def _used_numbers(assignments: dict[str, str]) -> dict[str, float]:
    return {key: float(value) for key, value in assignments.items() if key in _USED_KEYS and _NUMBER.fullmatch(value)}


def _require_agreement(snapshot: Path, first: ParameterFile, other: ParameterFile) -> None:
    for key in sorted(_USED_KEYS):
        value = first.numbers.get(key, "not set")
        other_value = other.numbers.get(key, "not set")
        if value != other_value:
            raise InputError(
                f"{snapshot} has two parameter files that disagree: {key} is {value} in {first.path}, and "
                f"{other_value} in {other.path}. Move away the one that is not this run's."
            )


def find_parameter_file(snapshot: Path) -> ParameterFile | None:
    """One that names the snapshot as its output, beside it or in the folder above; or else any that lies beside it.

    Of the outputs run and run2, the longer one names the snapshot run2.00128.
    """
    folder = snapshot.resolve().parent
    by_letters_named = defaultdict(list)
    beside_it = sorted([*folder.glob("*.param"), *folder.glob("*.par")])
    above_it = sorted(folder.parent.glob("*.param"))
    for path in beside_it + above_it:
        assignments = _assignments_in(path)
        if not _LENGTH_KEYS & assignments.keys():
            continue
        candidate = ParameterFile(path, _used_numbers(assignments))
        output_prefix = Path(assignments.get("achOutName", path.stem)).name
        if snapshot.name.startswith(output_prefix):
            by_letters_named[len(output_prefix)].append(candidate)
        elif path.parent == folder:
            by_letters_named[0].append(candidate)
    if not by_letters_named:
        return None
    first, *others = by_letters_named[max(by_letters_named)]
    for other in others:
        _require_agreement(snapshot, first, other)
    return first
