"""What columns are usually called, and finding one by its name or number.

A label is what the file calls a column, such as "X [Mpc/h]", and its name is the bare lower-case word, "x". A column of
vectors counts as name[0], name[1], ...
"""

import math
import re
from collections.abc import Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import NamedTuple

from mak_mpi.errors import InputError

MOST_LABELS_LISTED = 60


class AngleNames(NamedTuple):
    longitudes: list[str]
    latitudes: list[str]


def components_of(vector: str | int) -> list[str]:
    return [f"{vector}[{axis}]" for axis in range(3)]


def _triples(patterns: str, vectors: str) -> list[list[str]]:
    """Both are words between spaces. In a pattern, ? stands for x, y and z."""
    by_axis = [[pattern.replace("?", axis) for axis in "xyz"] for pattern in patterns.split()]
    return by_axis + [components_of(name) for name in vectors.split()]


def _angle_names(longitudes: str, latitudes: str) -> AngleNames:
    return AngleNames(longitudes.split(), latitudes.split())


# Each in order of preference.
POSITIONS = _triples("? ?c pos_? pos? ?_pos ?pos position_? halo_?", "position positions pos coordinates xyz grouppos")
VELOCITIES = _triples("v? v?c v_? vel_? velocity_? halo_v?", "velocity velocities vel")
MASSES = ["mass", "masses", "mvir", "mhalo", "halo_mass", "halo_mvir", "m200b", "m200m", "m200c", "groupmass", "weight"]
IDS = ["id", "ids", "halo_id", "haloid", "particleids", "particle_id"]
PARENTS = ["pid", "upid", "hosthalo", "hosthaloid", "parent_id", "halo_upid"]
ANGLES = {
    "equatorial": _angle_names(
        "ra ra_deg radeg raj2000 _raj2000 ra_j2000 alpha_j2000 target_ra plug_ra right_ascension alpha",
        "dec dec_deg decdeg dej2000 _dej2000 decj2000 dec_j2000 delta_j2000 target_dec plug_dec declination de delta",
    ),
    "galactic": _angle_names("glon gal_l l_gal gal_lon gl l", "glat gal_b b_gal gal_lat gb b"),
}

_COLUMN_NUMBER = re.compile(r"\(\d+\)$")
_NAME_WITH_UNIT = re.compile(r"(?P<name>.+?)\s*[\[(].*[a-zA-Z][a-zA-Z/].*[\])]")
_UNIT_IN_SQUARE_BRACKETS = re.compile(r"\[(?P<unit>.*[a-zA-Z].*)\]\W*$")
_UNIT_IN_ANY_BRACKETS = re.compile(r"[\[(](?P<unit>[^\[(]*[a-zA-Z][^\[(]*)[\])]\W*$")
_LOGARITHM = re.compile(r"(?<![a-z])(log_?10|log|lg|dex|ln)(?=[^a-z]|m|$)")
_MASS_WITHOUT_UNIT = re.compile(r"[\s\"'_(]*(?P<name>[a-z]\w*?)_*(?:_m_?sun\w*)?(?:\W|$)")
_MASS_SYNONYMS = {"m": "mass", "mh": "mhalo", "m_h": "mhalo", "m_halo": "mhalo", "m_vir": "mvir"}


def _name_of(label: str) -> str:
    bare = label.strip().strip("\"'").lstrip("#").strip()
    name = _COLUMN_NUMBER.sub("", bare)
    with_unit = _NAME_WITH_UNIT.fullmatch(name)
    if with_unit:
        name = with_unit["name"]
    return name.lower()


def names_of(labels: Sequence[str]) -> list[str]:
    """Without their units and numbers: " X [Mpc/h]" and "Xc(6)" give "x" and "xc"."""
    return [_name_of(label) for label in labels]


def first_present(usual: Sequence[str], names: Sequence[str]) -> str | None:
    return next((name for name in usual if name in names), None)


def position_names(names: Sequence[str]) -> list[str] | None:
    """The names of x, y and z, if there are usual ones."""
    present = set(names)
    return next((triple for triple in POSITIONS if present.issuperset(triple)), None)


def has_positions(labels: Sequence[str]) -> bool:
    return position_names(names_of(labels)) is not None


def sky_names(names: Sequence[str]) -> list[str]:
    """The names of a longitude and a latitude, if there are both."""
    for usual in ANGLES.values():
        longitude = first_present(usual.longitudes, names)
        latitude = first_present(usual.latitudes, names)
        if longitude and latitude:
            return [longitude, latitude]
    return []


def stated_unit(label: str, beside: str) -> str:
    """What the file states beside the label, or else what the label has in brackets."""
    if beside:
        return beside.strip()
    found = _UNIT_IN_SQUARE_BRACKETS.search(label) or _UNIT_IN_ANY_BRACKETS.search(label)
    return found["unit"].strip() if found else ""


class NamedColumn(NamedTuple):
    number: int
    label: str  # for messages, so never empty
    name: str
    unit: str  # as the file states it

    @property
    def argument(self) -> str:
        """What to type for it on a command line."""
        return self.label if re.fullmatch(r"[\w.-]+", self.label) else str(self.number)


def named_column(labels: Sequence[str], units: Sequence[str], number: int) -> NamedColumn:
    label = labels[number] or f"column {number}"
    return NamedColumn(number, label, _name_of(label), stated_unit(labels[number], units[number]))


def logarithm_base(label: str, unit: str) -> float | None:
    """Of a column such as logM, log10(Mvir), mass_log10 or "Mvir [log Msun]"."""
    found = _LOGARITHM.search(f"{label} {unit}".lower())
    if not found:
        return None
    return math.e if found.group() == "ln" else 10.0


def mass_name(label: str) -> str:
    """The name of the mass whose logarithm this is: logM and log10(Mvir/Msun) give "mass" and "mvir"."""
    rest, logarithms = _LOGARITHM.subn("", label.lower(), count=1)
    found = _MASS_WITHOUT_UNIT.match(rest)
    if not logarithms or not found:
        return ""
    return _MASS_SYNONYMS.get(found["name"], found["name"])


def listing(labels: Sequence[str]) -> str:
    """For a message."""
    named = [label for label in labels if label]
    if not named:
        return f"it has {len(labels)} unnamed columns"
    return f"its numeric columns are {', '.join(named[:MOST_LABELS_LISTED])}"


def find_column(path: Path, labels: Sequence[str], wanted: str | int, flag: str) -> int:
    """By label, by name in any case, or by number from 0. `flag` is the option that a message tells the user to fix."""
    text = str(wanted).strip()
    if text.isdecimal() and int(text) < len(labels):
        return int(text)
    if labels.count(text) == 1:
        return labels.index(text)
    name = _name_of(text)
    names = names_of(labels)
    if names.count(name) == 1:
        return names.index(name)
    if name in names:
        raise InputError(f"{path} has several columns named {text}. Give {flag} by number, from 0.")
    message = f"{path} has no column {text}: {listing(labels)}, numbered from 0. Fix {flag}."
    for close in get_close_matches(name, names, n=1):
        message += f" Did you mean {close}?"
    raise InputError(message)


def find_proxy_column(path: Path, labels: Sequence[str], wanted: str | int) -> int:
    """That of --mass-proxy. The numbers beneath a mask that astropy has put in a column of its own must not be used."""
    number = find_column(path, labels, wanted, "--mass-proxy")
    mask = f"{labels[number]}.mask"
    if mask in labels and path.suffix == ".ecsv":
        raise InputError(f"{path} marks missing values in the column {mask}. Save them as empty fields or as NaN.")
    return number


def find_triple(path: Path, labels: Sequence[str], wanted: Sequence[str | int]) -> list[int]:
    """The columns that --columns names: three of them, or one of vectors."""
    if len(wanted) == 1:
        wanted = components_of(wanted[0])
    numbers = [find_column(path, labels, name, "--columns") for name in wanted]
    if len(numbers) != 3 or len(set(numbers)) != 3:
        raise InputError("--columns takes three different columns, or one column of vectors.")
    return numbers
