"""Which columns of a survey's catalogue hold its coordinates, and in which units.

The "plain" coordinates are those columns in standard units: degrees, degrees and z or Mpc/h; or Cartesian Mpc/h.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mak_mpi.cosmology.distances import Distances
from mak_mpi.errors import InputError
from mak_mpi.io.labels import (
    ANGLES,
    POSITIONS,
    NamedColumn,
    find_column,
    find_triple,
    first_present,
    has_positions,
    listing,
    named_column,
    names_of,
    position_names,
    sky_names,
)
from mak_mpi.io.tables.table import ColumnValues, Table
from mak_mpi.io.units import UNITS, speed_unit_from_text, unit_from_text
from mak_mpi.points.sky import FRAMES, distance_of, to_cartesian, to_sky
from mak_mpi.survey.catalogs.radial import (
    RadialChoice,
    RadialContext,
    RadialQuery,
    choose_radial,
    given_radial,
    has_usual_radial,
    radial_numbers,
    redshift_per_unit,
)
from mak_mpi.survey.selection.healpix_file import is_healpix_file

COORDINATES = (*FRAMES, "cartesian")
DEGREES_IN = {"deg": 1.0, "rad": 180 / np.pi, "hour": 15.0}


@dataclass(frozen=True)
class ColumnChoices:
    """What the user has said. None leaves it to the file."""

    columns: Sequence[str] | None = None
    coordinates: str | None = None
    radial: str | None = None
    angle_unit: str | None = None
    length_unit: str | None = None
    hubble: float | None = None


def has_usual_columns(labels: Sequence[str]) -> bool:
    has_sky_coordinates = bool(sky_names(names_of(labels)) and radial_numbers(labels))
    return has_sky_coordinates or has_positions(labels)


@dataclass(frozen=True)
class Coordinates:
    """Three columns, whose values times `factors` are the plain coordinates."""

    numbers: list[int]
    kind: str  # one of COORDINATES
    radial: str  # a key of RADIAL
    factors: np.ndarray
    has_angle_unit: bool
    description: str
    warnings: Sequence[str] = ()

    def plain(self, values: ColumnValues) -> np.ndarray:
        """(rows, 3), with each column in one piece."""
        columns = np.empty((3, len(values[self.numbers[0]])))
        for column, number, factor in zip(columns, self.numbers, self.factors, strict=True):
            np.multiply(values[number], factor, out=column)
        return columns.T

    def redshifts(self, plain: np.ndarray, distances: Distances) -> np.ndarray:
        if self.kind == "cartesian":
            return distances.redshift(distance_of(plain))
        _, _, radial = plain.T
        return distances.redshift(radial) if self.radial == "distance" else radial

    def positions(self, plain: np.ndarray, distances: Distances) -> np.ndarray:
        if self.kind == "cartesian":
            return np.ascontiguousarray(plain)
        longitude, latitude, radial = plain.T
        distance = radial if self.radial == "distance" else distances.distance(radial)
        return to_cartesian(longitude, latitude, distance)

    def _plain_columns(self, positions: np.ndarray, distances: Distances, is_signed: bool) -> list[np.ndarray]:
        if self.kind == "cartesian":
            return list(positions.T)
        longitude, latitude, distance = to_sky(positions)
        if is_signed:
            longitude = longitude - 360 * (longitude >= 180)
        radial = distance if self.radial == "distance" else distances.redshift(distance)
        return [longitude, latitude, radial]

    def stored(self, positions: np.ndarray, distances: Distances, is_signed: bool) -> ColumnValues:
        """The columns' values for these positions. `is_signed` longitudes run from -180 degrees, and others from 0."""
        columns = zip(self.numbers, self._plain_columns(positions, distances, is_signed), self.factors, strict=True)
        return {number: plain if factor == 1 else plain / factor for number, plain, factor in columns}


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


def _usual_angles(names: list[str], choices: ColumnChoices) -> list[str] | None:
    for frame, usual in ANGLES.items():
        longitude = first_present(usual.longitudes, names)
        latitude = first_present(usual.latitudes, names)
        if longitude and latitude and choices.coordinates in (None, frame):
            return [longitude, latitude]
    return None


def _without_radial(table: Table, angles: list[str], is_randoms: bool) -> InputError:
    lack = f"has angles on the sky, but no redshift or distance under a usual name: {listing(table.labels)}"
    if is_randoms:
        return InputError(
            f"{table.path} {lack}. Randoms need redshifts of their own. Name them with --randoms-columns "
            f"{' '.join(angles)} COLUMN, draw them from the galaxies', or give survey a --mask in place of randoms."
        )
    return InputError(
        f"{table.path} {lack}. If it has one, give --columns {' '.join(angles)} COLUMN. If not, add the redshifts."
    )


def _first_columns(table: Table, choices: ColumnChoices, context: RadialContext) -> list[int]:
    """All three, or else the two angles, if the values are to choose the third. Angles are preferred to positions."""
    if choices.columns:
        return find_triple(table.path, table.labels, choices.columns)
    names = names_of(table.labels)
    angles = _usual_angles(names, choices)
    cartesian = position_names(names) if choices.coordinates in (None, "cartesian") else None
    if cartesian and not (angles and has_usual_radial(table.labels, choices.radial)):
        return find_triple(table.path, table.labels, cartesian)
    flag = context.columns_flag
    is_incomplete = angles is None or not radial_numbers(table.labels)
    if is_incomplete and is_healpix_file(table.path):
        raise InputError(f"{table.path} is a HEALPix map, and not a catalogue. Give it to survey or mock as --mask.")
    if angles is None:
        raise InputError(
            f"cannot tell which columns of {table.path} are RA, Dec and redshift: {listing(table.labels)}. "
            f"Give {flag}, by name or by number from 0."
        )
    numbers = [find_column(table.path, table.labels, name, flag) for name in angles]
    if not radial_numbers(table.labels):
        raise _without_radial(table, angles, context.is_randoms)
    return numbers


def _coordinate_kind(table: Table, names: list[str], choices: ColumnChoices) -> _Kind:
    first, second, *_ = names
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


def _angle_unit(column: NamedColumn, choices: ColumnChoices) -> str | None:
    if choices.angle_unit:
        return choices.angle_unit
    text = column.unit.lower()
    if text in ("h", "hr", "hrs"):
        return "hour"
    return next((unit for unit in DEGREES_IN if text.startswith(unit)), None)


def _latitude_unit(column: NamedColumn, longitude_unit: str | None, choices: ColumnChoices) -> str:
    """A latitude is never in hours. It is in radians if the longitude is, unless it states otherwise."""
    unit = _angle_unit(column, choices) or longitude_unit
    return "rad" if unit == "rad" else "deg"


def _length_scale(table: Table, column: NamedColumn, choices: ColumnChoices) -> _Scale:
    unit = UNITS[choices.length_unit] if choices.length_unit else unit_from_text(column.unit or "Mpc/h")
    unit_name = choices.length_unit or column.unit or "Mpc/h (assumed)"
    if unit is None or unit.a_power:
        raise InputError(f"the lengths of {table.path} are in {column.unit}, which is not known. Give --length-unit.")
    if unit.h_power and choices.hubble is None:
        raise InputError(f"the lengths of {table.path} are in {unit_name}, without h. Give --hubble.")
    return _Scale(unit.size * (choices.hubble or 1) ** unit.h_power, unit_name)


def _radial_scale(table: Table, column: NamedColumn, kind: str, choices: ColumnChoices) -> _Scale:
    if kind == "distance":
        return _length_scale(table, column, choices)
    if kind == "cz":
        return _Scale(redshift_per_unit(column), column.unit if speed_unit_from_text(column.unit) else "km/s")
    return _Scale(1.0, "")


def _cartesian_coordinates(table: Table, columns: list[NamedColumn], choices: ColumnChoices) -> Coordinates:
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


def _sky_coordinates(
    table: Table, angles: list[NamedColumn], choice: RadialChoice, frame: _Kind, choices: ColumnChoices
) -> Coordinates:
    longitude, latitude = angles
    radial = choice.radial.column
    longitude_unit = _angle_unit(longitude, choices)
    latitude_unit = _latitude_unit(latitude, longitude_unit, choices)
    radial_kind = _Kind(choice.radial.kind, choice.radial.is_assumed)
    radial_scale = _radial_scale(table, radial, radial_kind.name, choices)
    description = (
        f"{frame} angles from {longitude.label} and {latitude.label}, in {longitude_unit or 'deg (assumed)'}; "
        f"{radial_kind} from {radial.label}"
    )
    if radial_scale.unit:
        description += f", in {radial_scale.unit}"
    return Coordinates(
        numbers=[longitude.number, latitude.number, radial.number],
        kind=frame.name,
        radial=radial_kind.name,
        factors=np.array([DEGREES_IN[longitude_unit or "deg"], DEGREES_IN[latitude_unit], radial_scale.factor]),
        has_angle_unit=longitude_unit is not None,
        description=description,
        warnings=choice.warnings,
    )


def choose_coordinates(table: Table, choices: ColumnChoices, context: RadialContext) -> Coordinates:
    """For one rank. It reads a sample of the rows."""
    columns = [named_column(table.labels, table.units, number) for number in _first_columns(table, choices, context)]
    kind = _coordinate_kind(table, [column.name for column in columns], choices)
    if kind.name == "cartesian":
        return _cartesian_coordinates(table, columns, choices)
    longitude, latitude, *given = columns
    angles = (longitude.argument, latitude.argument)
    query = RadialQuery(context, choices.radial, choices.length_unit, angles)
    radial = given_radial(table, given[0], query) if given else choose_radial(table, query)
    return _sky_coordinates(table, [longitude, latitude], radial, kind, choices)
