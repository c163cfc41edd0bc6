"""Which columns of a linear spectrum's table are k and P(k), by their names and by their values."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.text.header import TextHeader

_K_NAME = re.compile(r"k|k_?h|k/h|k_\w*mpc\w*|ks|wave_?numbers?")
_POWER_NAME = re.compile(r"p|p_?k|ps|power|power_?spectrum|p_?k?_?(?:lin|linear|l|m|mm|matter)|p_?k?_\w*mpc\w*")
_INNERMOST_BRACKETS = re.compile(r"[(\[][^()\[\]]*[)\]](?:\s*(?:\^|\*\*)\s*-?\d|\d\b(?!:))?")
_BARE_UNIT = re.compile(r"[^_]*mpc.*|h\^?-?\d?|in|columns?:?")
_NUMBERED_NAME = re.compile(r"(?<![\w.^/-])(?:col(?:umn)?\.? *)?(\d{1,2}) *[:)=] *([a-z][\w/]*)")


class SpectrumColumns(NamedTuple):
    """Their numbers, from 0."""

    k: int
    power: int


USUAL_COLUMNS = SpectrumColumns(k=0, power=1)


def _words_of(line: str) -> list[str]:
    """Without units or TeX: "P(k) [(Mpc/h)^3], k [h/Mpc]" gives p and k."""
    line = re.sub(r"\\rm\s*|[${}\\]", "", line)
    removed = 1
    while removed:
        line, removed = _INNERMOST_BRACKETS.subn(" ", line)
    words = re.findall(r"[^\s#%!,;|\"']+", line)
    return [word for word in words if not _BARE_UNIT.fullmatch(word)]


def _columns_among(names: dict[int, str]) -> SpectrumColumns | None:
    wavenumbers = [number for number, name in names.items() if _K_NAME.fullmatch(name)]
    powers = [number for number, name in names.items() if _POWER_NAME.fullmatch(name)]
    if len(wavenumbers) == 1 and len(powers) == 1:
        return SpectrumColumns(wavenumbers[0], powers[0])
    return None


def _named_columns(header: TextHeader, count: int) -> SpectrumColumns | None:
    """By a line with one name for each column, or by numbered names as CLASS writes them. A title has more words."""
    text = header.text.lower()
    for line in reversed(text.splitlines()):
        words = _words_of(line)
        has_unnamed_index = line.startswith(",")  # as pandas writes it
        names = dict(enumerate(words, start=1 if has_unnamed_index else 0))
        named = _columns_among(names)
        if named and max(names) == count - 1:
            return named
    numbered = {int(number): name for number, name in _NUMBERED_NAME.findall(text)}
    if sorted(numbered) in (list(range(count)), list(range(1, count + 1))):
        return _columns_among({number - min(numbered): name for number, name in numbered.items()})
    return None


def _could_be_k(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool(np.all(steps > 0) or np.all(steps < 0))


def _turns_over(values: np.ndarray) -> bool:
    """As P(k) does around its peak, and k does not where one of its rows is wrong."""
    steps = np.diff(values)
    return min(np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)) > 2


def spectrum_columns(path: Path, columns: np.ndarray, header: TextHeader) -> SpectrumColumns:
    """`columns` has the shape (columns, rows). Where the header names none, k must come first."""
    named = _named_columns(header, len(columns))
    if len(columns) != 2:
        if named is None:
            raise InputError(
                f"{path} has {len(columns)} columns. Give the matter power table, with only k and P(k), "
                "or name each column in a header, with one called k and one P."
            )
        return named
    first_could_be_k, second_could_be_k = map(_could_be_k, columns)
    if first_could_be_k and not second_could_be_k:  # a header such as "P(k), k" is then only a title
        return USUAL_COLUMNS
    if named is None and second_could_be_k and not first_could_be_k and _turns_over(columns[0]):
        raise InputError(f'{path} seems to have P before k. If so, put the line "# P k" above its rows.')
    return named or USUAL_COLUMNS
