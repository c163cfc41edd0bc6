"""Facts in the comments above a table, such as "z = 1" and "Box size: 100 Mpc/h"."""

import re
from typing import NamedTuple

from mak_mpi.io.facts import LARGEST_H

_ITEM_STARTS = r"(?:^|[#;,{(])[ \t\"']*"  # at a line's start, or in a list
_IS = r"[ \t\"']*[=:][ \t]*"
_ITEM_ENDS = r"(?=[ \t\"']*(?:$|[,;#})\t]|\.\s|\.$|\w+[ \t]*[=:]))"  # so that "z = 0 to 100" is no redshift
_STARTS_NO_RANGE = r"(?![\d.]*[ \t]*(?:-|to)[ \t]*\d)"
LARGEST_SCALE_FACTOR = 1.5  # a larger "a" is something else


class StatedBox(NamedTuple):
    sides: list[float]  # one or three
    unit: str  # the text that follows them


def _as_float(text: str) -> float:
    return float(text.replace(",", "."))


class TextHeader:
    """Each method gives None for what the header does not state."""

    def __init__(self, lines: list[str], decimal_comma: bool = False) -> None:
        self.text = "\n".join(lines)
        decimal_mark = "[.,]" if decimal_comma else "[.]"
        self._number = rf"[-+]?(?:\d+{decimal_mark}?\d*|\.\d+)(?:e[-+]?\d+)?"

    def _number_between(self, before: str, after: str = "") -> float | None:
        found = re.search(rf"(?im){before}(?P<number>{self._number}){after}", self.text)
        return _as_float(found["number"]) if found else None

    def value(self, *names: str) -> float | None:
        """The names are patterns. One may start a line or a list's item, or follow another value."""
        any_name = "|".join(names)
        return self._number_between(rf"(?:{_ITEM_STARTS}|\d[ \t]+)(?:{any_name}){_IS}")

    def hubble(self) -> float | None:
        value = self.value("h", "h0", "hubble")
        if value is not None and value > LARGEST_H:
            return value / 100
        return value

    def redshift(self) -> float | None:
        """From the clearest wording: "redshift 1.0", then "at z = 1", then a bare "z = 1"."""
        spelled_out = rf"(?<![\w-])(?<!initial )(?<!starting )redshift(?:[ \t]+z)?(?:{_IS}|[ \t]+(?=\d+\.\d))"
        bare = rf"(?:{_ITEM_STARTS}|(?<=\w)[ \t]+)z{_IS}"
        for before, after in ((spelled_out, _STARTS_NO_RANGE), (rf"\bat z{_IS}", ""), (bare, _ITEM_ENDS)):
            redshift = self._number_between(before, after)
            if redshift is not None:
                return redshift
        return None

    def scale_factor(self) -> float | None:
        name = r"(?:a|aexp|(?:scale|expansion)[ _-]?factor(?: a)?)"
        scale_factor = self._number_between(_ITEM_STARTS + name + _IS, _ITEM_ENDS)
        if scale_factor and scale_factor < LARGEST_SCALE_FACTOR:
            return scale_factor
        return None

    def box(self) -> StatedBox | None:
        name = r"(?:box[ _]?size|\bl_?box|\bbox)"
        three_sides = rf"{self._number}(?:(?:[ \t]*[x,][ \t]*|[ \t]+){self._number}){{2}}"
        sides = rf"\[?(?P<sides>{three_sides}|{self._number})\]?"
        unit = r"[ \t]*\[?(?P<unit>[a-z /^1*-]*)"
        found = re.search(name + _IS + sides + unit, self.text, re.IGNORECASE)
        if not found:
            return None
        texts = re.findall(self._number, found["sides"], re.IGNORECASE)
        return StatedBox([_as_float(text) for text in texts], found["unit"])
