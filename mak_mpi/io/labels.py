"""What columns are usually called. A column of vectors counts as name[0], name[1], ..."""

import math
import re
from collections.abc import Sequence
from difflib import get_close_matches
from pathlib import Path

from mak_mpi.errors import InputError


def _triples(patterns: str, vectors: str) -> list[list[str]]:
    by_axis = [[pattern.replace("?", axis) for axis in "xyz"] for pattern in patterns.split()]
    return by_axis + [[f"{name}[{axis}]" for axis in range(3)] for name in vectors.split()]


# Each in order of preference.
POSITIONS = _triples("? ?c pos_? pos? ?_pos ?pos position_? halo_?", "position positions pos coordinates xyz grouppos")
VELOCITIES = _triples("v? v?c v_? vel_? velocity_? halo_v?", "velocity velocities vel")
MASSES = ["mass", "masses", "mvir", "mhalo", "halo_mass", "halo_mvir", "m200b", "m200m", "m200c", "groupmass", "weight"]
IDS = ["id", "ids", "halo_id", "haloid", "particleids", "particle_id"]
PARENTS = ["pid", "upid", "hosthalo", "hosthaloid", "parent_id", "halo_upid"]
ANGLES = {
    "equatorial": (
        "ra ra_deg radeg raj2000 _raj2000 ra_j2000 alpha_j2000 target_ra plug_ra right_ascension alpha",
        "dec dec_deg decdeg dej2000 _dej2000 decj2000 dec_j2000 delta_j2000 target_dec plug_dec declination de delta",
    ),
    "galactic": ("glon gal_l l_gal gal_lon gl l", "glat gal_b b_gal gal_lat gb b"),
}
_LOGARITHM = re.compile(r"(?<![a-z])(log_?10|log|lg|dex|ln)(?=[^a-z]|m|$)")


def _name_of(label: str) -> str:
    name = re.sub(r"\(\d+\)$", "", label.strip().strip("\"'").lstrip("#").strip())
    found = re.fullmatch(r"(.+?)\s*[\[(](.*[a-zA-Z][a-zA-Z/].*)[\])]", name)
    return (found[1] if found else name).lower()


def names_of(labels: Sequence[str]) -> list[str]:
    """Without their units and numbers: " X [Mpc/h]" and "Xc(6)" give "x" and "xc"."""
    return [_name_of(label) for label in labels]


def stated_unit(label: str, beside: str) -> str:
    """What the file states beside the label, or else the label in brackets."""
    in_label = re.search(r"[\[(]([^\[(]*[a-zA-Z][^\[(]*)[\])]\W*$", label)
    in_square_brackets = re.search(r"\[(.*[a-zA-Z].*)\]\W*$", label)
    found = in_square_brackets or in_label
    return (beside or (found[1] if found else "")).strip()


def logarithm_base(label: str, unit: str) -> float | None:
    """Of a column such as logM, log10(Mvir), mass_log10 or "Mvir [log Msun]"."""
    found = _LOGARITHM.search(f"{label} {unit}".lower())
    return None if not found else math.e if found[1] == "ln" else 10.0


def mass_name(label: str) -> str:
    """The name of the mass whose logarithm this is: logM and log10(Mvir/Msun) give "mass" and "mvir"."""
    rest, is_logarithm = _LOGARITHM.subn("", label.lower(), count=1)
    found = re.match(r"[\s\"'_(]*([a-z]\w*?)_*(?:_m_?sun\w*)?(?:\W|$)", rest)
    if not is_logarithm or not found:
        return ""
    return {"m": "mass", "mh": "mhalo", "m_h": "mhalo", "m_halo": "mhalo", "m_vir": "mvir"}.get(found[1], found[1])


def sky_names(names: Sequence[str]) -> list[str]:
    """The names of a longitude and a latitude, if there are both."""
    for pair in ANGLES.values():
        found = [next((name for name in usual.split() if name in names), "") for usual in pair]
        if all(found):
            return found
    return []


def listing(labels: Sequence[str]) -> str:
    named = [label for label in labels if label]
    return f"its numeric columns are {', '.join(named[:60])}" if named else f"it has {len(labels)} unnamed columns"


def find_column(path: Path, labels: Sequence[str], wanted: str | int, flag: str) -> int:
    """By name in any case, or by number from 0."""
    text, names = str(wanted).strip(), names_of(labels)
    if text.isdecimal() and int(text) < len(names):
        return int(text)
    for known, key in ((labels, text), (names, _name_of(text))):
        if known.count(key) == 1:
            return known.index(key)
    if _name_of(text) in names:
        raise InputError(f"{path} has several columns named {text}. Give {flag} by number, from 0.")
    hint = "".join(f" Did you mean {close}?" for close in get_close_matches(_name_of(text), names, 1))
    raise InputError(f"{path} has no column {text}: {listing(labels)}, numbered from 0. Fix {flag}.{hint}")


def find_triple(path: Path, labels: Sequence[str], wanted: Sequence[str | int]) -> list[int]:
    """What --columns names."""
    names = [f"{wanted[0]}[{axis}]" for axis in range(3)] if len(wanted) == 1 else wanted
    numbers = [find_column(path, labels, name, "--columns") for name in names]
    if len(numbers) != 3 or len(set(numbers)) != 3:
        raise InputError("--columns takes three different columns, or one column of vectors.")
    return numbers
