"""Sphinx's settings for `make docs`."""

from typing import Any

from sphinx.application import Sphinx

from mak_mpi import __version__

project = "mak_mpi"
author = "the mak_mpi developers"
copyright = f"2026, {author}"
release = __version__

# MathJax is copied into the site, so that it works on a machine without internet access.
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False  # it would turn an option's -- into a dash

html_theme = "furo"
html_title = f"mak_mpi {release}"
html_show_sourcelink = False

default_role = "literal"
autodoc_default_options = {"members": True, "inherited-members": "BaseException, UserWarning"}
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # NumPy's aliases expand to several lines each
napoleon_google_docstring = False
napoleon_use_ivar = True  # attributes are listed with their class, and not again as members
toc_object_entries_show_parents = "hide"

BUILT_BY_USERS = ("MAKReconstruction", "IterativeFFTReconstruction", "LinearSpectrum", "PowerSpectrum")


def hide_private_constructor(app: Sphinx, kind: str, name: str, *details: Any) -> tuple[str, None] | None:
    if kind == "class" and not name.endswith(BUILT_BY_USERS):
        return "", None
    return None


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-signature", hide_private_constructor)
