"""What a text table's header says of each column beside its name: its unit and its type.

ECSV has YAML for that, and IPAC a line for each. Other tables may have a row of units or of types under the names.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from mak_mpi.io.text.astropy_meta import ecsv_meta
from mak_mpi.io.text.cells import described_columns, ipac_lines, is_ruler
from mak_mpi.io.units import unit_from_text

_ANGLE_UNITS = ("deg", "degree", "degrees", "rad", "radian", "radians", "hourangle")
_NUMPY_TYPE = re.compile(r"(?:u?int(?:8|16|32|64)|float(?:16|32|64))")
_OTHER_TYPE = re.compile(r"\d*[NS]|[<>|]?[US]\d+|(?:str|bytes)\d*|bool|object")  # RDB's, and NumPy's
_IPAC_INTEGERS = ("integer", "long")  # which may be cut short
FEWEST_KNOWN_UNITS = 2


@dataclass
class Annotations:
    """`units` and `types` are by the column's label. `lines` are those of the header that cannot hold the labels."""

    units: dict[str, str] = field(default_factory=dict)
    types: dict[str, np.dtype] = field(default_factory=dict)
    lines: list[str] = field(default_factory=list)


def _numeric_types(names: dict[str, str]) -> dict[str, np.dtype]:
    return {label: np.dtype(name) for label, name in names.items() if _NUMPY_TYPE.fullmatch(name)}


def _ipac_annotations(lines: Sequence[str], split: Callable[[str], list[str]]) -> Annotations:
    rows: list[list[str]] = [*map(split, lines), [], []]
    labels, types, units = rows[:3]
    found = Annotations(units=dict(zip(labels, units, strict=False)), lines=list(lines[1:]))
    for label, name in zip(labels, types, strict=False):
        if name and any(integer.startswith(name.lower()) for integer in _IPAC_INTEGERS):
            found.types[label] = np.dtype(np.int64)
    return found


def _bare_unit(text: str) -> str:
    return text.strip("[]()- ")


def _are_units(texts: Sequence[str]) -> bool:
    known = [text for text in map(_bare_unit, texts) if text.lower() in _ANGLE_UNITS or unit_from_text(text)]
    return len(known) >= FEWEST_KNOWN_UNITS


def _are_types(texts: Sequence[str]) -> bool:
    filled = [text for text in texts if text]
    return bool(filled) and all(_NUMPY_TYPE.fullmatch(text) or _OTHER_TYPE.fullmatch(text) for text in filled)


def _rows_under_names(header: Sequence[str], width: int, split: Callable[[str], list[str]]) -> Annotations:
    found = Annotations()
    units: list[str] = []
    types: list[str] = []
    for line in reversed(header):
        texts = split(line)
        if len(texts) != width:
            texts = line.lstrip("#").split()  # "[deg] [deg]" is no label with its unit
        if is_ruler(line):
            pass
        elif len(texts) != width:
            break
        elif _are_units(texts):
            units = list(map(_bare_unit, texts))
        elif _are_types(texts):
            types = texts
        else:
            found.units = dict(zip(texts, units, strict=False))
            found.types = _numeric_types(dict(zip(texts, types, strict=False)))
            return found
        found.lines.append(line)
    return Annotations(lines=list(filter(is_ruler, header)))  # there are no names above them


def annotations_of(header: Sequence[str], width: int, split: Callable[[str], list[str]]) -> Annotations:
    """`split` gives a line's text for each of the `width` columns."""
    meta = ecsv_meta(header)
    if meta.units or meta.datatypes:
        return Annotations(meta.units, _numeric_types(meta.datatypes), lines=list(header[:-1]))
    described = described_columns(header)
    if described:
        return Annotations({column.label: column.unit for column in described}, lines=list(header))
    bars = ipac_lines(header)
    if bars and all(split(bars[0])):  # where bars delimit the rows too, the first label is empty
        return _ipac_annotations(bars, split)
    return _rows_under_names(header, width, split)
