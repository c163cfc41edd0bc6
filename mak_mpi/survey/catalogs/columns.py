"""Which columns of a survey's catalogue hold its coordinates, and in which units.

The "plain" coordinates are those columns in standard units: degrees, degrees and z or Mpc/h; or Cartesian Mpc/h.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mak_mpi.cosmology.distances import LIGHT_SPEED, Distances
from mak_mpi.errors import InputError
from mak_mpi.io.labels import (
    ANGLES,
    POSITIONS,
    find_triple,
    first_present,
    listing,
    names_of,
    position_names,
    stated_unit,
)
from mak_mpi.io.tables.table import ColumnValues, Table
from mak_mpi.io.units import UNITS, unit_from_text
from mak_mpi.points.sky import FRAMES, distance_of, to_cartesian, to_sky

COORDINATES = (*FRAMES, "cartesian")
DEGREES_IN = {"deg": 1.0, "rad": 180 / np.pi, "hour": 15.0}
# The usual names of each kind of radial coordinate, in order of preference.
RADIAL = {
    "z": ["z", "redshift", "z_obs", "zobs", "z_spec", "zspec", "z_cmb", "zcmb", "observed_redshift", "z_not4clus"],
    "cz": ["cz", "cz_cmb", "czcmb", "vcmb", "v_cmb"],
    "distance": ["distance", "dist", "comoving_distance", "chi", "d_c", "dc", "r"],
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


def usual_columns(labels: Sequence[str], choices: ColumnChoices = ColumnChoices()) -> list[str] | None:
    """The names of the coordinates, if they have usual ones. Angles are preferred to Cartesian positions."""
    names = names_of(labels)
    cartesian = position_names(names)
    other_names = [name for name in names if name not in (cartesian or ())]  # beside x and y, z is no redshift
    radial_kinds = list(RADIAL) if choices.radial is None else [choices.radial]
    radial = first_present([name for kind in radial_kinds for name in RADIAL[kind]], other_names)
    for frame, usual in ANGLES.items():
        longitude = first_present(usual.longitudes, names)
        latitude = first_present(usual.latitudes, names)
        if longitude and latitude and radial and choices.coordinates in (None, frame):
            return [longitude, latitude, radial]
    return cartesian if choices.coordinates in (None, "cartesian") else None


def has_usual_columns(labels: Sequence[str]) -> bool:
    return usual_columns(labels) is not None


@dataclass(frozen=True)
class Coordinates:
    """Three columns, whose values times `factors` are the plain coordinates."""

    numbers: list[int]
    kind: str  # one of COORDINATES
    radial: str  # a key of RADIAL
    factors: np.ndarray
    has_angle_unit: bool
    description: str

    def plain(self, values: ColumnValues) -> np.ndarray:
        return np.column_stack([values[number] for number in self.numbers]) * self.factors

    def redshifts(self, plain: np.ndarray, distances: Distances) -> np.ndarray:
        if self.kind == "cartesian":
            return distances.redshift(distance_of(plain))
        _, _, radial = plain.T
        return distances.redshift(radial) if self.radial == "distance" else radial

    def positions(self, plain: np.ndarray, distances: Distances) -> np.ndarray:
        if self.kind == "cartesian":
            return plain
        longitude, latitude, radial = plain.T
        distance = radial if self.radial == "distance" else distances.distance(radial)
        return to_cartesian(longitude, latitude, distance)

    def _plain_columns(self, positions: np.ndarray, distances: Distances, is_signed: bool) -> list[np.ndarray]:
        if self.kind == "cartesian":
            return list(positions.T)
        longitude, latitude, distance = to_sky(positions)
        if is_signed:
            longitude = (longitude + 180) % 360 - 180
        radial = distance if self.radial == "distance" else distances.redshift(distance)
        return [longitude, latitude, radial]

    def stored(self, positions: np.ndarray, distances: Distances, is_signed: bool) -> ColumnValues:
        """The columns' values for these positions. `is_signed` longitudes run from -180 degrees, and others from 0."""
        columns = zip(self.numbers, self._plain_columns(positions, distances, is_signed), self.factors, strict=True)
        return {number: plain / factor for number, plain, factor in columns}


class _ChosenColumn(NamedTuple):
    number: int
    label: str
    name: str
    unit: str  # as the file states it


class _Kind(NamedTuple):
    """What some columns are taken to be."""

    name: str
    is_assumed: bool = False

    def __str__(self) -> str:
        return f"{self.name} (assumed)" if self.is_assumed else self.name


class _Scale(NamedTuple):
    """What makes a column's values plain, and how the description names their unit."""

    factor: float
    unit: str


def _chosen_columns(table: Table, choices: ColumnChoices) -> list[_ChosenColumn]:
    wanted = choices.columns or usual_columns(table.labels, choices)
    if wanted is None:
        raise InputError(
            f"cannot tell which columns of {table.path} are RA, Dec and redshift: {listing(table.labels)}. "
            "Give --columns, by name or by number from 0."
        )
    columns = []
    for number in find_triple(table.path, table.labels, wanted):
        label = table.labels[number] or f"column {number}"
        (name,) = names_of([label])
        columns.append(_ChosenColumn(number, label, name, stated_unit(table.labels[number], table.units[number])))
    return columns


def _coordinate_kind(table: Table, names: list[str], choices: ColumnChoices) -> _Kind:
    first, second, _ = names
    for frame, usual in ANGLES.items():
        if first in usual.latitudes and second in usual.longitudes:
            raise InputError(f"--columns has {first} and {second} of {table.path} swapped. Give the longitude first.")
        if choices.coordinates is None and first in usual.longitudes:
            return _Kind(frame)
    if choices.coordinates is not None:
        return _Kind(choices.coordinates)
    if names in POSITIONS or first.endswith("[0]"):
        return _Kind("cartesian")
    return _Kind("equatorial", is_assumed=True)


def _radial_kind(column: _ChosenColumn, choices: ColumnChoices) -> _Kind:
    if choices.radial is not None:
        return _Kind(choices.radial)
    if unit_from_text(column.unit):
        return _Kind("distance")
    if column.unit.lower().startswith("km") or column.name.startswith("cz"):
        return _Kind("cz")
    for kind, usual in RADIAL.items():
        if column.name in usual:
            return _Kind(kind)
    return _Kind("z", is_assumed=True)


def _angle_unit(column: _ChosenColumn, choices: ColumnChoices) -> str | None:
    if choices.angle_unit:
        return choices.angle_unit
    text = column.unit.lower()
    if text in ("h", "hr", "hrs"):
        return "hour"
    return next((unit for unit in DEGREES_IN if text.startswith(unit)), None)


def _latitude_unit(column: _ChosenColumn, longitude_unit: str | None, choices: ColumnChoices) -> str:
    """A latitude is never in hours. It is in radians if the longitude is, unless it states otherwise."""
    unit = _angle_unit(column, choices) or longitude_unit
    return "rad" if unit == "rad" else "deg"


def _length_scale(table: Table, column: _ChosenColumn, choices: ColumnChoices) -> _Scale:
    unit = UNITS[choices.length_unit] if choices.length_unit else unit_from_text(column.unit or "Mpc/h")
    unit_name = choices.length_unit or column.unit or "Mpc/h (assumed)"
    if unit is None or unit.a_power:
        raise InputError(f"the lengths of {table.path} are in {column.unit}, which is not known. Give --length-unit.")
    if unit.h_power and choices.hubble is None:
        raise InputError(f"the lengths of {table.path} are in {unit_name}, without h. Give --hubble.")
    return _Scale(unit.size * (choices.hubble or 1) ** unit.h_power, unit_name)


def _radial_scale(table: Table, column: _ChosenColumn, kind: str, choices: ColumnChoices) -> _Scale:
    if kind == "distance":
        return _length_scale(table, column, choices)
    if kind == "cz":
        return _Scale(1 / LIGHT_SPEED, "km/s")
    return _Scale(1.0, "")


def _cartesian_coordinates(table: Table, columns: list[_ChosenColumn], choices: ColumnChoices) -> Coordinates:
    scales = [_length_scale(table, column, choices) for column in columns]
    labels = ", ".join(column.label for column in columns)
    return Coordinates(
        numbers=[column.number for column in columns],
        kind="cartesian",
        radial="distance",
        factors=np.array([scale.factor for scale in scales]),
        has_angle_unit=True,
        description=f"Cartesian positions from {labels}, in {scales[0].unit}",
    )


def _sky_coordinates(table: Table, columns: list[_ChosenColumn], frame: _Kind, choices: ColumnChoices) -> Coordinates:
    longitude, latitude, radial = columns
    longitude_unit = _angle_unit(longitude, choices)
    latitude_unit = _latitude_unit(latitude, longitude_unit, choices)
    radial_kind = _radial_kind(radial, choices)
    radial_scale = _radial_scale(table, radial, radial_kind.name, choices)
    description = (
        f"{frame} angles from {longitude.label} and {latitude.label}, in {longitude_unit or 'deg (assumed)'}; "
        f"{radial_kind} from {radial.label}"
    )
    if radial_scale.unit:
        description += f", in {radial_scale.unit}"
    return Coordinates(
        numbers=[column.number for column in columns],
        kind=frame.name,
        radial=radial_kind.name,
        factors=np.array([DEGREES_IN[longitude_unit or "deg"], DEGREES_IN[latitude_unit], radial_scale.factor]),
        has_angle_unit=longitude_unit is not None,
        description=description,
    )


def choose_coordinates(table: Table, choices: ColumnChoices) -> Coordinates:
    columns = _chosen_columns(table, choices)
    kind = _coordinate_kind(table, [column.name for column in columns], choices)
    if kind.name == "cartesian":
        return _cartesian_coordinates(table, columns, choices)
    return _sky_coordinates(table, columns, kind, choices)
