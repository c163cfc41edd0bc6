"""What columns are usually called. A column of vectors counts as name[0], name[1], ..."""

import re
from collections.abc import Sequence

from mak_mpi.io.units import Unit, unit_from_text


def _triples(patterns: str, vectors: str) -> list[list[str]]:
    by_axis = [[pattern.replace("?", axis) for axis in "xyz"] for pattern in patterns.split()]
    return by_axis + [[f"{name}[{axis}]" for axis in range(3)] for name in vectors.split()]


# Each in order of preference.
POSITIONS = _triples("? ?c pos_? pos? ?_pos ?pos position_? halo_?", "position positions pos coordinates xyz grouppos")
VELOCITIES = _triples("v? v?c v_? vel_? velocity_? halo_v?", "velocity velocities vel")
MASSES = ["mass", "masses", "mvir", "mhalo", "halo_mass", "halo_mvir", "m200b", "m200m", "m200c", "groupmass", "weight"]
IDS = ["id", "ids", "halo_id", "haloid", "particleids", "particle_id"]
PARENTS = ["pid", "upid", "hosthalo", "parent_id", "halo_upid"]


def split_label(label: str) -> tuple[str, Unit | None]:
    """The plain name, and the unit of length where there is one: " X [Mpc/h]" and "Xc(6)" give "x" and "xc"."""
    name = re.sub(r"\(\d+\)$", "", label.strip().strip("\"'").strip())
    found = re.fullmatch(r"(.+?)\s*[\[(](.*[a-zA-Z]{2}.*)[\])]", name)
    return (found[1].lower(), unit_from_text(found[2])) if found else (name.lower(), None)


# Each in order of preference.
ANGLES = {
    "equatorial": (
        "ra ra_deg radeg raj2000 _raj2000 ra_j2000 alpha_j2000 target_ra plug_ra right_ascension alpha",
        "dec dec_deg decdeg dej2000 _dej2000 decj2000 dec_j2000 delta_j2000 target_dec plug_dec declination de delta",
    ),
    "galactic": ("glon gal_l l_gal gal_lon gl l", "glat gal_b b_gal gal_lat gb b"),
}


def names_of(labels: Sequence[str]) -> list[str]:
    return [split_label(label)[0] for label in labels]
