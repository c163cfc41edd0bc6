"""Pinocchio's text catalogues of groups. The header numbers the columns, one line for each quantity."""

import re
from pathlib import Path

from mak_mpi.errors import InputError
from mak_mpi.io.facts import inferred
from mak_mpi.io.simulations.columns import named
from mak_mpi.io.simulations.pieces import sibling_files
from mak_mpi.io.simulations.probe import Probe
from mak_mpi.io.simulations.source import ReadOptions, Source
from mak_mpi.io.simulations.text_rows import TextSet

_NAME = re.compile(r"pinocchio\.(\d+\.\d+)\..*\.catalog\.out(\.\d+)?")
_LEGEND = re.compile(r"(?m)^[#\"\s]*(\d{1,2})(?: *- *(\d{1,2}))?\) *([a-zA-Z][a-zA-Z ]*[a-zA-Z]) *(\(.*\))?")
_AXES = {"final position": "x y z", "initial position": "qx qy qz", "velocity": "vx vy vz"}
_NAMES = {"position": [["x", "y", "z"]], "velocity": [["vx", "vy", "vz"]], **named(mass="group_mass", id="group_id")}


def recognises(probe: Probe) -> bool:
    is_named_so = bool(probe.head) and _NAME.fullmatch(probe.path.name) is not None
    return is_named_so or re.search(r"(?i)group catalog (for redshift|on the past light)", probe.opening) is not None


def _labels(text: TextSet) -> list[str]:
    labels = [""] * text.first.width
    for first, last, words, unit in _LEGEND.findall(text.header.text):
        names = _AXES.get(words.lower(), "").split() if last else [words.replace(" ", "_")]
        for number, name in enumerate(names, int(first) - 1):
            if 0 <= number < len(labels):
                labels[number] = f"{name} {unit}".strip()
    return labels


def describe(path: Path, selection: ReadOptions) -> Source:
    probe = Probe(path)
    if not probe.is_text:
        raise InputError(f"{path} is Pinocchio's binary form, which varies with its build. Run it with CatalogInAscii.")
    if "past light" in probe.opening.lower():
        raise InputError(f"{path} is a light cone, not a box. Give it to the survey command, with --columns.")
    text = TextSet(sibling_files(path, r".*\.catalog\.out\.(\d+)", selection.force))
    labels = _labels(text)
    if not any(labels) and selection.columns is None:
        raise InputError(f"{path} lacks Pinocchio's header. Give --columns 5 6 7 --mass-column 1 and --length-unit.")
    source = text.source("Pinocchio", text.columns(labels, selection, _NAMES))
    source.holds, source.length_must_be_found = "halos", True  # Mpc or Mpc/h, by a switch
    source.notes += ["final positions"] * (selection.columns is None)
    if not source.redshift and (found := _NAME.fullmatch(path.name)):
        source.redshift = inferred(float(found[1]), "the file's name")
    return source
