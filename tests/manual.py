"""Runs the code on a page of the manual. `python tests/manual.py [PAGE ...]` draws the tutorials' pictures again."""

import re
import shutil
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from support import ROOT, run_program

TUTORIALS = ROOT / "docs/tutorials"
INTERPRETERS = {"sh": ["bash", "-e", "-c"], "python": [sys.executable, "-c"]}
CODE_BLOCK = re.compile(r"^```(sh|python)\n(.*?)^```", re.DOTALL | re.MULTILINE)
PICTURE_LINK = re.compile(r"!\[.*?\]\((.*?)\)")


class Block(NamedTuple):
    language: str
    code: str


def code_blocks(page):
    """The page's blocks of shell and Python code, in their order."""
    return [Block(language, code) for language, code in CODE_BLOCK.findall(page.read_text())]


def run_blocks(blocks, folder):
    """Run each block in a process of its own, and return all that they print."""
    printed = ""
    for block in blocks:
        finished = run_program([*INTERPRETERS[block.language], block.code], cwd=folder)
        printed += finished.stdout + finished.stderr
    return printed


def pictures_of(page, folder):
    """Each picture that the page shows, with the file of that name that its code wrote in the folder."""
    shown = [page.parent / link for link in PICTURE_LINK.findall(page.read_text())]
    return {picture: min(folder.rglob(picture.name)) for picture in shown}


def redraw_pictures(page):
    with tempfile.TemporaryDirectory() as folder:
        print(run_blocks(code_blocks(page), folder))
        for shown, drawn in pictures_of(page, Path(folder)).items():
            shutil.copy(drawn, shown)


if __name__ == "__main__":
    named = [Path(name) for name in sys.argv[1:]]
    for tutorial in named or TUTORIALS.glob("*.md"):
        redraw_pictures(tutorial)
