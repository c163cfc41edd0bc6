"""The parameter files of ChaNGa, Gasoline and PKDGRAV. PKDGRAV's are Python: only plain numbers are taken from them."""

import re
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


def find_parameter_file(snapshot: Path) -> ParameterFile | None:
    """One that names the snapshot as its output, beside it or in the folder above; or else any that lies beside it."""
    folder = snapshot.resolve().parent
    naming_it = []
    beside_it = []
    for path in (*folder.glob("*.param"), *folder.glob("*.par"), *folder.parent.glob("*.param")):
        assignments = _assignments_in(path)
        if not _LENGTH_KEYS & assignments.keys():
            continue
        candidate = ParameterFile(path, _used_numbers(assignments))
        output_prefix = Path(assignments.get("achOutName", path.stem)).name
        if snapshot.name.startswith(output_prefix):
            naming_it.append(candidate)
        elif path.parent == folder:
            beside_it.append(candidate)
    candidates = naming_it or beside_it
    if not candidates:
        return None
    first, *others = candidates
    if any(other.numbers != first.numbers for other in others):
        raise InputError(
            f"{first.path} and {others[0].path} could both give the units of {snapshot}. Move the wrong one away."
        )
    return first
