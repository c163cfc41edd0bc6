"""Sphinx's settings for `make docs`."""

import re
from typing import Any

from sphinx.application import Sphinx

from mak_mpi import __version__

project = "mak_mpi"
author = "the mak_mpi developers"
copyright = f"2026, {author}"
release = __version__

# MathJax is copied into the site, so that it works on a machine without internet access.
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx-mathjax-offline"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False  # it would turn an option's -- into a dash

html_theme = "furo"
html_title = f"mak_mpi {release}"
html_show_sourcelink = False

default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # NumPy's aliases expand to several lines each
toc_object_entries_show_parents = "hide"

TERM = re.compile(r"(\w+(?:, \w+)*): (.*)")
BUILT_BY_USERS = ("MAKReconstruction", "IterativeFFTReconstruction", "LinearSpectrum", "PowerSpectrum")


def as_restructured_text(app: Sphinx, kind: str, name: str, value: Any, options: Any, lines: list[str]) -> None:
    """Our docstrings are plain text, in which a line of the form 'name, name: meaning' explains those names."""
    converted: list[str] = []
    for number, line in enumerate(lines):
        line = line.replace("|", r"\|").replace("*", r"\*")
        if number > 0 and (term := TERM.fullmatch(line)):
            names = ", ".join(f"``{each}``" for each in term[1].split(", "))
            converted += ["", names, f"    {term[2]}"]
        else:
            converted.append(line)
    lines[:] = converted


def hide_private_constructor(app: Sphinx, kind: str, name: str, *details: Any) -> tuple[str, None] | None:
    if kind == "class" and not name.endswith(BUILT_BY_USERS):
        return "", None
    return None


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", as_restructured_text)
    app.connect("autodoc-process-signature", hide_private_constructor)
