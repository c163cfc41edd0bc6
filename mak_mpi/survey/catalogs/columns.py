"""Which columns of a survey's catalogue hold its coordinates, and in which units."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mak_mpi.cosmology.distances import LIGHT_SPEED, Distances
from mak_mpi.errors import InputError
from mak_mpi.io.labels import ANGLES, POSITIONS, find_triple, listing, names_of, stated_unit
from mak_mpi.io.tables.base import Table
from mak_mpi.io.units import UNITS, unit_from_text
from mak_mpi.points.sky import FRAMES, distance_of, to_cartesian, to_sky

COORDINATES = (*FRAMES, "cartesian")
DEGREES_IN = {"deg": 1.0, "rad": 180 / np.pi, "hour": 15.0}
RADIAL = {
    "z": "z redshift z_obs zobs z_spec zspec z_cmb zcmb observed_redshift z_not4clus",
    "cz": "cz cz_cmb czcmb vcmb v_cmb",
    "distance": "distance dist comoving_distance chi d_c dc r",
}


@dataclass(frozen=True)
class ColumnChoices:
    """What the user has said. None leaves it to the file."""

    columns: Sequence[str] | None = None
    coordinates: str | None = None
    radial: str | None = None
    angle_unit: str | None = None
    length_unit: str | None = None
    hubble: float | None = None


def _first(names: list[str], usual: str) -> str | None:
    return next((name for name in usual.split() if name in names), None)


def usual_columns(labels: Sequence[str], choices: ColumnChoices = ColumnChoices()) -> list[str] | None:
    """The names of the coordinates, if they have usual ones."""
    names = names_of(labels)
    cartesian = next((triple for triple in POSITIONS if set(triple) <= set(names)), None)
    others = [name for name in names if not cartesian or name not in cartesian]  # beside x and y, z is no redshift
    radial = _first(others, " ".join(RADIAL.values()) if choices.radial is None else RADIAL[choices.radial])
    for frame, usual in ANGLES.items():
        longitude, latitude = (_first(names, each) for each in usual)
        if longitude and latitude and radial and choices.coordinates in (None, frame):
            return [longitude, latitude, radial]
    return cartesian if choices.coordinates in (None, "cartesian") else None


def _angle_unit(stated: str) -> str | None:
    text = stated.lower()
    if text in ("h", "hr", "hrs"):
        return "hour"
    return next((unit for unit in DEGREES_IN if text.startswith(unit)), None)


@dataclass(frozen=True)
class Coordinates:
    """Three columns. Their values times `factors` are degrees, degrees and z or Mpc/h; or Cartesian Mpc/h."""

    numbers: list[int]
    kind: str  # one of COORDINATES
    radial: str  # a key of RADIAL
    factors: np.ndarray
    has_angle_unit: bool
    description: str

    def plain(self, values: dict[int, np.ndarray]) -> np.ndarray:
        return np.column_stack([values[number] for number in self.numbers]) * self.factors

    def redshifts(self, plain: np.ndarray, distances: Distances) -> np.ndarray:
        if self.radial != "distance":
            return plain[:, 2]
        return distances.redshift(distance_of(plain) if self.kind == "cartesian" else plain[:, 2])

    def positions(self, plain: np.ndarray, distances: Distances) -> np.ndarray:
        if self.kind == "cartesian":
            return plain
        distance = plain[:, 2] if self.radial == "distance" else distances.distance(plain[:, 2])
        return to_cartesian(plain[:, 0], plain[:, 1], distance)

    def stored(self, positions: np.ndarray, distances: Distances, is_signed: bool) -> dict[int, np.ndarray]:
        """The columns' values for these positions. `is_signed` longitudes run from -180 degrees, and others from 0."""
        columns = list(positions.T) if self.kind == "cartesian" else list(to_sky(positions))
        if self.kind != "cartesian" and is_signed:
            columns[0] = (columns[0] + 180) % 360 - 180
        if self.radial != "distance":
            columns[2] = distances.redshift(columns[2])
        return {number: each / factor for number, each, factor in zip(self.numbers, columns, self.factors, strict=True)}


def _chosen_numbers(table: Table, choices: ColumnChoices) -> list[int]:
    wanted = choices.columns or usual_columns(table.labels, choices)
    if wanted is None:
        raise InputError(
            f"cannot tell which columns of {table.path} are RA, Dec and redshift: {listing(table.labels)}. "
            "Give --columns, by name or by number from 0."
        )
    return find_triple(table.path, table.labels, wanted)


def _kind_of(table: Table, names: list[str], choices: ColumnChoices) -> tuple[str, str]:
    """With what to tell the user if that is only assumed."""
    for frame, (longitudes, latitudes) in ANGLES.items():
        if names[0] in latitudes.split() and names[1] in longitudes.split():
            raise InputError(
                f"--columns has {names[0]} and {names[1]} of {table.path} swapped. Give the longitude first."
            )
        if choices.coordinates is None and names[0] in longitudes.split():
            return frame, ""
    if choices.coordinates is not None:
        return choices.coordinates, ""
    return ("cartesian", "") if names in POSITIONS or names[0].endswith("[0]") else ("equatorial", " (assumed)")


def _radial_kind(name: str, unit: str, choices: ColumnChoices) -> tuple[str, str]:
    if choices.radial is not None:
        return choices.radial, ""
    if unit_from_text(unit):
        return "distance", ""
    if unit.lower().startswith("km") or name.startswith("cz"):
        return "cz", ""
    return next(((kind, "") for kind, usual in RADIAL.items() if name in usual.split()), ("z", " (assumed)"))


def _length_factor(table: Table, stated: str, choices: ColumnChoices) -> tuple[float, str]:
    unit = UNITS[choices.length_unit] if choices.length_unit else unit_from_text(stated or "Mpc/h")
    if unit is None or unit.a_power:
        raise InputError(f"the lengths of {table.path} are in {stated}, which is not known. Give --length-unit.")
    if unit.h_power and choices.hubble is None:
        raise InputError(
            f"the lengths of {table.path} are in {choices.length_unit or stated}, without h. Give --hubble."
        )
    factor = unit.size * (choices.hubble or 1) ** unit.h_power
    return factor, choices.length_unit or stated or "Mpc/h (assumed)"


def choose_coordinates(table: Table, choices: ColumnChoices) -> Coordinates:
    numbers = _chosen_numbers(table, choices)
    labels = [table.labels[number] or f"column {number}" for number in numbers]
    names, units = names_of(labels), [stated_unit(table.labels[number], table.units[number]) for number in numbers]
    kind, doubt = _kind_of(table, names, choices)
    if kind == "cartesian":
        factors, unit_names = zip(*(_length_factor(table, unit, choices) for unit in units), strict=True)
        description = f"Cartesian positions from {', '.join(labels)}, in {unit_names[0]}"
        return Coordinates(numbers, kind, "distance", np.array(factors), True, description)
    longitude, latitude = (choices.angle_unit or _angle_unit(unit) for unit in units[:2])
    latitude = "deg" if latitude == "hour" else latitude or (longitude if longitude == "rad" else None)
    radial, radial_doubt = _radial_kind(names[2], units[2], choices)
    factor, unit = (1 / LIGHT_SPEED, "km/s") if radial == "cz" else (1.0, "")
    if radial == "distance":
        factor, unit = _length_factor(table, units[2], choices)
    description = (
        f"{kind}{doubt} angles from {labels[0]} and {labels[1]}, in {longitude or 'deg (assumed)'}; "
        f"{radial}{radial_doubt} from {labels[2]}{unit and f', in {unit}'}"
    )
    scales = np.array([DEGREES_IN[longitude or "deg"], DEGREES_IN[latitude or "deg"], factor])
    return Coordinates(numbers, kind, radial, scales, longitude is not None, description)
