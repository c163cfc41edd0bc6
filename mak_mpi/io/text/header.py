"""Facts in the comments above a table, such as "z = 1" and "Box size: 100 Mpc/h"."""

import re

_STARTS = r"(?:^|[#;,{(])[ \t\"']*"
_IS = r"[ \t\"']*[=:][ \t]*"
_ENDS = r"(?=[ \t\"']*(?:$|[,;#})\t]|\.\s|\.$|\w+[ \t]*[=:]))"  # so that "z = 0 to 100" is no redshift


class Header:
    def __init__(self, lines: list[str], decimal_comma: bool = False) -> None:
        self.text = "\n".join(lines)
        self._number = rf"[-+]?(?:\d+{'[.,]' if decimal_comma else '[.]'}?\d*|\.\d+)(?:e[-+]?\d+)?"

    def _search(self, before: str, after: str = "") -> float | None:
        found = re.search(rf"(?im){before}({self._number}){after}", self.text)
        return _as_float(found[1]) if found else None

    def value(self, *names: str) -> float | None:
        """A name may start a line or a list's item, or follow another value."""
        return self._search(rf"(?:{_STARTS}|\d[ \t]+)(?:{'|'.join(names)}){_IS}")

    def hubble(self) -> float | None:
        value = self.value("h", "h0", "hubble")
        return value / 100 if value and value > 10 else value

    def redshift(self) -> float | None:
        spelled = self._search(
            rf"(?<![\w-])(?<!initial )(?<!starting )redshift(?:[ \t]+z)?(?:{_IS}|[ \t]+(?=\d+\.\d))",
            r"(?![\d.]*[ \t]*(?:-|to)[ \t]*\d)",
        )
        if spelled is not None:
            return spelled
        at = self._search(rf"\bat z{_IS}")
        return at if at is not None else self._search(rf"(?:{_STARTS}|(?<=\w)[ \t]+)z{_IS}", _ENDS)

    def scale_factor(self) -> float | None:
        scale = self._search(rf"{_STARTS}(?:a|aexp|(?:scale|expansion)[ _-]?factor(?: a)?){_IS}", _ENDS)
        return scale if scale and scale < 1.5 else None

    def box(self) -> tuple[list[float], str] | None:
        """One side or three, and the text that follows them."""
        sides = rf"({self._number}(?:(?:[ \t]*[x,][ \t]*|[ \t]+){self._number}){{2}}|{self._number})"
        found = re.search(rf"(?i)(?:box[ _]?size|\bl_?box|\bbox){_IS}\[?{sides}\]?[ \t]*\[?([a-z /^1*-]*)", self.text)
        if not found:
            return None
        return [_as_float(side) for side in re.findall(f"(?i){self._number}", found[1])], found[2]


def _as_float(text: str) -> float:
    return float(text.replace(",", "."))
