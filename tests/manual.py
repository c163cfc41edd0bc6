"""Runs the code on a page of the manual. `python tests/manual.py` draws the tutorials' pictures again."""

import re
import shutil
import sys
import tempfile
from pathlib import Path

from support import ROOT, run_program

TUTORIALS = ROOT / "docs/tutorials"


def code_blocks(page):
    return re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def run_blocks(blocks, folder):
    """Returns all that they print."""
    interpreters = {"sh": ["bash", "-e", "-c"], "python": [sys.executable, "-c"]}
    runs = [run_program([*interpreters[language], code], cwd=folder) for language, code in blocks]
    return "".join(run.stdout + run.stderr for run in runs)


def pictures_of(page, folder):
    """Each picture that the page shows, with the file of that name that its code wrote."""
    shown = [page.parent / link for link in re.findall(r"!\[.*?\]\((.*?)\)", page.read_text())]
    return {picture: next(folder.rglob(picture.name)) for picture in shown}


if __name__ == "__main__":
    for page in map(Path, sys.argv[1:]) if sys.argv[1:] else TUTORIALS.glob("*.md"):
        with tempfile.TemporaryDirectory() as folder:
            print(run_blocks(code_blocks(page), folder))
            for shown, drawn in pictures_of(page, Path(folder)).items():
                shutil.copy(drawn, shown)
