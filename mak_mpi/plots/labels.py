"""Users' text in a picture, such as a file's name, which must appear as it was typed."""

import textwrap
from collections.abc import Sequence
from typing import Any

from matplotlib import font_manager
from matplotlib.text import Text

LETTERS_PER_LINE = 40  # a longer line would squeeze its panel


def _fonts_of(text: Text) -> list[Any]:
    """matplotlib tries each of a text's families in turn."""
    fonts = []
    for family in text.get_fontfamily():
        properties = text.get_fontproperties().copy()
        properties.set_family(family)
        fonts.append(font_manager.get_font(font_manager.findfont(properties)))
    return fonts


def _drawable(letter: str, fonts: list[Any]) -> str:
    """A letter that cannot be drawn is spelled by its code, so that different names stay different."""
    if letter.isprintable() and any(font.get_char_index(ord(letter)) for font in fonts):
        return letter
    return letter.encode("unicode_escape").decode()


def show_verbatim(text: Text, words: str) -> None:
    """Make `text` show these words, with no meaning given to $ or to TeX's other signs."""
    fonts = _fonts_of(text)
    letters = "".join(_drawable(letter, fonts) for letter in words)
    text.set_parse_math(False)
    text.set_usetex(False)
    text.set_text(textwrap.fill(letters, LETTERS_PER_LINE))


def add_legend(axes: Any, lines: Sequence[Any], labels: Sequence[str], **options: Any) -> None:
    """The labels are put in afterwards, since matplotlib leaves out any that starts with an underscore."""
    legend = axes.legend(lines, ["label"] * len(lines), **options)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        show_verbatim(text, label)
