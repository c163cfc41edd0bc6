"""The parameter files of ChaNGa, Gasoline and PKDGRAV. PKDGRAV's are Python: only plain numbers are taken from them."""

import re
from pathlib import Path

from mak_mpi.errors import InputError
from mak_mpi.io.text.file import TextFile

LARGEST_PARAMETER_FILE = 1 << 20
_KEYS = {"dKpcUnit", "dMsolUnit", "dHubble0", "dOmega0", "dPeriod", "bComove", "dBoxSize", "h"}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def _parameters_in(path: Path) -> dict[str, str]:
    if not path.is_file() or path.stat().st_size > LARGEST_PARAMETER_FILE:
        return {}
    found = re.findall(r"(?m)^[ \t]*(\w+)[ \t]*=[ \t]*[\"']?([^\s#\"']+)[\"']?[ \t]*(?:#|$)", TextFile(path).text())
    return dict(found)


def run_parameters(path: Path) -> tuple[str, dict[str, float]]:
    """The name and the numbers of the parameter file beside the snapshot, or in the folder above if that names it."""
    folder, candidates = path.resolve().parent, {}
    for name in (*folder.glob("*.param"), *folder.glob("*.par"), *folder.parent.glob("*.param")):
        parameters = _parameters_in(name)
        is_named = path.name.startswith(Path(parameters.get("achOutName", name.stem)).name)
        if {"dKpcUnit", "dBoxSize"} & parameters.keys() and (is_named or name.parent == folder):
            candidates[name] = parameters, is_named
    chosen = [name for name, (_, is_named) in candidates.items() if is_named] or list(candidates)
    numbers = [
        {key: float(value) for key, value in candidates[name][0].items() if key in _KEYS and _NUMBER.fullmatch(value)}
        for name in chosen
    ]
    if any(each != numbers[0] for each in numbers):
        raise InputError(f"{chosen[0]} and {chosen[1]} could both give the units of {path}. Move the wrong one away.")
    return (chosen[0].name, numbers[0]) if chosen else ("", {})
