"""Pinocchio's text catalogues of groups.

The header has a *legend*, with a line for each quantity and the numbers of its columns, counted from 1:

    #    2) group mass (Msun/h)
    # 6- 8) final position (Mpc/h)
"""

import re
from pathlib import Path

from mak_mpi.errors import InputError
from mak_mpi.io.facts import inferred
from mak_mpi.io.simulations.columns import named
from mak_mpi.io.simulations.file_sets import sibling_files
from mak_mpi.io.simulations.probe import Probe
from mak_mpi.io.simulations.source import ReadOptions, Source
from mak_mpi.io.simulations.text_rows import TextSet

_FILE_NAME = re.compile(r"pinocchio\.(?P<redshift>\d+\.\d+)\..*\.catalog\.out(\.\d+)?")
_NUMBERED_FILE = r".*\.catalog\.out\.(\d+)"
_TITLE = re.compile(r"(?i)group catalog (for redshift|on the past light)")
_LEGEND_LINE = re.compile(r"(?m)^[#\"\s]*(\d{1,2})(?: *- *(\d{1,2}))?\) *([a-zA-Z][a-zA-Z ]*[a-zA-Z]) *(\(.*\))?")
_COMPONENTS = {
    "final position": ["x", "y", "z"],
    "initial position": ["qx", "qy", "qz"],
    "velocity": ["vx", "vy", "vz"],
}
_NAMES = {
    "position": [_COMPONENTS["final position"]],
    "velocity": [_COMPONENTS["velocity"]],
    **named(mass="group_mass", id="group_id"),
}


def recognises(probe: Probe) -> bool:
    is_named_so = bool(probe.head) and _FILE_NAME.fullmatch(probe.path.name) is not None
    return is_named_so or _TITLE.search(probe.opening) is not None


def _labels(text: TextSet) -> list[str]:
    """One for each column, such as "x (Mpc/h)". It is empty where the legend gives none that we know."""
    labels = [""] * text.first.width
    for first_column, last_column, quantity, unit in _LEGEND_LINE.findall(text.header.text):
        is_vector = bool(last_column)
        names = _COMPONENTS.get(quantity.lower(), []) if is_vector else [quantity.replace(" ", "_")]
        for number, name in enumerate(names, start=int(first_column) - 1):
            if 0 <= number < len(labels):
                labels[number] = f"{name} {unit}".strip()
    return labels


def describe(path: Path, options: ReadOptions) -> Source:
    probe = Probe(path)
    if not probe.is_text:
        raise InputError(f"{path} is Pinocchio's binary form, which varies with its build. Run it with CatalogInAscii.")
    if "past light" in probe.opening.lower():
        raise InputError(f"{path} is a light cone, not a box. Give it to the survey command, with --columns.")
    text = TextSet(sibling_files(path, _NUMBERED_FILE, options.force))
    labels = _labels(text)
    if not any(labels) and options.columns is None:
        raise InputError(f"{path} lacks Pinocchio's header. Give --columns 5 6 7 --mass-column 1 and --length-unit.")
    source = text.source("Pinocchio", text.columns(labels, options, _NAMES))
    source.holds = "halos"
    source.length_must_be_found = True  # Mpc or Mpc/h, by a switch
    if options.columns is None:
        source.notes.append("final positions")
    usual_name = _FILE_NAME.fullmatch(path.name)
    if usual_name and not source.redshift:
        source.redshift = inferred(float(usual_name["redshift"]), "the file's name")
    return source
