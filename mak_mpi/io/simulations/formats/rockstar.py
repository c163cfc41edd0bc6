"""Rockstar's out_*.list and halos_*.ascii, with or without a PID column, and the hlists of consistent-trees."""

import re
from pathlib import Path

from mak_mpi.errors import InputError
from mak_mpi.io.facts import inferred, redshift_at, stated
from mak_mpi.io.labels import names_of
from mak_mpi.io.simulations.columns import USUAL, Names
from mak_mpi.io.simulations.file_sets import sibling_files
from mak_mpi.io.simulations.probe import Probe
from mak_mpi.io.simulations.source import ReadOptions, Source
from mak_mpi.io.simulations.text_rows import TextSet
from mak_mpi.io.units import KM_PER_S, SUN_PER_H, UNITS

# How the header starts in out_*.list, in halos_*.ascii and in an hlist.
_FIRST_NAMES = re.compile(r"(?im)^[#\"\s]*(id\W+descid|id\W+num_p|scale(\(0\))?\W+id)\b")
_NUMBERED_FILE = r"halos_.*\.(\d+)\.ascii(?:\.gz)?"
_MASS_NAME = re.compile(r"m(vir|\d+[bcm])")
FIXED_COLUMNS = 18  # of out_*.list: ID to Spin are the same in every version
MASS_COLUMN = 2  # in Rockstar's own files
SUBHALOS_UNMARKED = "that no row is a subhalo: Rockstar's find_parents marks them, for --hosts-only"


def recognises(probe: Probe) -> bool:
    return _FIRST_NAMES.search(probe.opening) is not None


def _labels(text: TextSet) -> list[str]:
    """Old versions of find_parents copy the whole header, but not all the columns. Then only some labels are sure."""
    labels = text.position_labels() or []
    width = text.first.width
    is_out_list = names_of(labels[:2]) == ["id", "descid"]
    if len(labels) == width or width <= FIXED_COLUMNS or not is_out_list:
        return labels
    sure_labels = [""] * width
    sure_labels[:FIXED_COLUMNS] = labels[:FIXED_COLUMNS]
    if labels[-1].lower() == "pid":
        sure_labels[-1] = "PID"
    return sure_labels


def _wanted_columns(names: list[str]) -> Names:
    """The mass is the one that the halos were found with, which is taken by its place.

    Its name follows MASS_DEFINITION, and may come again further on. In an hlist it comes after sam_Mvir.
    """
    column = MASS_COLUMN
    for number, name in enumerate(names):
        if name.startswith("sam_m"):
            column = number + 1
            break
    if column < len(names) and _MASS_NAME.fullmatch(names[column]):
        return {**USUAL, "mass": [[column]]}
    return USUAL


def _hlist_redshift(path: Path, text: TextSet) -> float | None:
    """Each row starts with its scale factor."""
    scale_factors = {row[0] for row in text.first.sample}
    if len(scale_factors) > 1:
        raise InputError(f"{path} is a merger tree, with halos of many epochs. Give an hlist file of one.")
    return redshift_at(float(scale_factors.pop().replace(",", ".")))


def take_conventions(source: Source) -> None:
    """Complete a source of Rockstar's halos, in text or binary, with what its files do not state."""
    convention = "Rockstar's convention"
    source.holds = "halos"
    source.length = source.length or inferred(UNITS["Mpc/h"], convention)
    source.mass = source.mass or inferred(SUN_PER_H, convention)
    source.speed = source.speed or inferred(KM_PER_S, convention)
    if "parent" not in source.columns and "mass" in source.columns:
        source.assumptions["subhalos"] = SUBHALOS_UNMARKED


def describe(path: Path, options: ReadOptions) -> Source:
    text = TextSet(sibling_files(path, _NUMBERED_FILE, options.force))
    labels = _labels(text)
    names = names_of(labels)
    wanted = _wanted_columns(names) if len(labels) == text.first.width else USUAL
    columns = text.columns(labels, options, wanted)
    is_hlist = names[:1] == ["scale"]
    source = text.source("consistent-trees" if is_hlist else "Rockstar", columns)
    if is_hlist:
        source.redshift = stated(_hlist_redshift(path, text))
    take_conventions(source)
    return source
