"""Rockstar's out_*.list and halos_*.ascii, with or without a PID column, and the hlists of consistent-trees."""

import re
from pathlib import Path

from mak_mpi.errors import InputError
from mak_mpi.io.facts import inferred, redshift_at, stated
from mak_mpi.io.labels import names_of
from mak_mpi.io.simulations.columns import USUAL
from mak_mpi.io.simulations.pieces import sibling_files
from mak_mpi.io.simulations.probe import Probe
from mak_mpi.io.simulations.source import ReadOptions, Source
from mak_mpi.io.simulations.text_rows import TextSet
from mak_mpi.io.units import KM_PER_S, SUN_PER_H, UNITS

_FIRST_NAMES = re.compile(r"(?im)^[#\"\s]*(id\W+descid|id\W+num_p|scale(\(0\))?\W+id)\b")
FIXED_COLUMNS = 18  # of out_*.list: ID to Spin are the same in every version
SUBHALOS_UNMARKED = "that no row is a subhalo: Rockstar's find_parents marks them, for --hosts-only"


def recognises(probe: Probe) -> bool:
    return _FIRST_NAMES.search(probe.opening) is not None


def _labels(text: TextSet) -> list[str]:
    """Old versions of find_parents copy the whole header, but not all the columns."""
    labels, width = text.position_labels() or [], text.first.width
    if len(labels) == width or width <= FIXED_COLUMNS or names_of(labels[:2]) != ["id", "descid"]:
        return labels
    last = "PID" if labels[-1].lower() == "pid" else ""
    return [*labels[:FIXED_COLUMNS], *[""] * (width - FIXED_COLUMNS - 1), last]


def _primary_mass(names: list[str]) -> int | None:
    """The one that halos were found with. Its name follows MASS_DEFINITION, and may come again further on."""
    number = next((number + 1 for number, name in enumerate(names) if name.startswith("sam_m")), 2)
    return number if number < len(names) and re.fullmatch(r"m(vir|\d+[bcm])", names[number]) else None


def take_conventions(source: Source) -> None:
    rule = "Rockstar's convention"
    source.holds = "halos"
    source.length = source.length or inferred(UNITS["Mpc/h"], rule)
    source.mass = source.mass or inferred(SUN_PER_H, rule)
    source.speed = source.speed or inferred(KM_PER_S, rule)
    if "parent" not in source.columns and "mass" in source.columns:
        source.assumptions["subhalos"] = SUBHALOS_UNMARKED


def describe(path: Path, selection: ReadOptions) -> Source:
    text = TextSet(sibling_files(path, r"halos_.*\.(\d+)\.ascii(?:\.gz)?", selection.force))
    labels = _labels(text)
    names = names_of(labels)
    mass = _primary_mass(names) if len(labels) == text.first.width else None
    columns = text.columns(labels, selection, USUAL if mass is None else {**USUAL, "mass": [[mass]]})
    is_hlist = names[:1] == ["scale"]
    source = text.source("consistent-trees" if is_hlist else "Rockstar", columns)
    if is_hlist:
        epochs = {row[0] for row in text.first.sample}
        if len(epochs) > 1:
            raise InputError(f"{path} is a merger tree, with halos of many epochs. Give an hlist file of one.")
        source.redshift = stated(redshift_at(float(epochs.pop().replace(",", "."))))
    take_conventions(source)
    return source
