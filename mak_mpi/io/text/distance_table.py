"""A table of redshift and comoving distance, which may have other columns too, as DESI's has E(z) between them.

In Mpc/h, the distance starts as 2998 z in any cosmology, and goes on between those of flat universes with an Omega_m
of 0.1 and of 1. That tells it from E(z), from luminosity and angular diameter distances, and from distances in Mpc.
"""

import re
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mak_mpi.cosmology.distances import FEWEST_ROWS, LIGHT_SPEED, Distances
from mak_mpi.cosmology.growth import HUBBLE_CONSTANT, Background
from mak_mpi.errors import InputError
from mak_mpi.io.labels import names_of, stated_unit
from mak_mpi.io.text.functions import read_labelled_numbers, redshift_column
from mak_mpi.io.units import unit_from_text

HUBBLE_DISTANCE = LIGHT_SPEED / HUBBLE_CONSTANT  # Mpc/h
JUDGED_REDSHIFTS = (0.01, 10.0)  # rounding spoils the rows below, and radiation those above
HIGHEST_KEPT_REDSHIFT = 1e4  # CLASS's table goes on to 1e14, where the distance no longer rises in its last digit
OMEGA_M_RANGE = (0.1, 1.0)
SLACK = 0.02
WRONG_UNIT = 0.2  # a miss by this much, where distances in Mpc miss by 0.3 or more
_COMOVING_NAME = re.compile(r"(?!.*transverse).*comov.*|chi|d_?c|r")


class DistanceTable(NamedTuple):
    """Rising redshifts, and their distances in Mpc/h."""

    redshifts: np.ndarray
    distances: np.ndarray
    description: str
    warning: str = ""


class _Reading(NamedTuple):
    """Two columns' numbers, and the factor that makes the second Mpc/h."""

    redshift: int
    distance: int
    factor: float


@cache
def _bounding_cosmologies() -> list[Distances]:
    return [Distances.flat(Background(omega_m)) for omega_m in OMEGA_M_RANGE]


def _misses(redshifts: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """By what share each judged row lies outside the possible distances, from the nearest row outwards."""
    nearest, farthest = JUDGED_REDSHIFTS
    is_judged = (nearest <= redshifts) & (redshifts <= farthest)
    if not is_judged.any():
        is_judged = redshifts > 0
    order = np.argsort(redshifts[is_judged])
    judged = distances[is_judged][order]
    most, least = (cosmology.distance(redshifts[is_judged][order]) for cosmology in _bounding_cosmologies())
    return np.maximum(judged / most - 1, 1 - judged / least)


def _fits(columns: np.ndarray, reading: _Reading) -> bool:
    redshifts = columns[reading.redshift]
    distances = columns[reading.distance] * reading.factor
    if not np.isfinite([redshifts, distances]).all():
        return False
    misses = _misses(redshifts, distances)
    return len(misses) > 0 and misses.max() <= SLACK


def _factors(label: str, hubble: float | None) -> list[float]:
    """Those that may make a column Mpc/h: the stated unit's, or else 1 and then h. No h is guessed."""
    unit = unit_from_text(stated_unit(label, ""))
    if unit is None:
        return [1.0] if hubble is None else [1.0, hubble]
    if not unit.h_power:
        return [unit.size]
    # Codes that work with H0 = 100 label their Mpc/h as Mpc.
    return [unit.size] if hubble is None else [unit.size * hubble, unit.size]


def _fitting_readings(columns: np.ndarray, labels: list[str], hubble: float | None) -> list[_Reading]:
    """With the first column that serves as the redshift. Each distance has the first factor that suits it."""
    named = redshift_column(labels)
    for redshift in range(len(columns)) if named is None else [named]:
        found = []
        for distance, label in enumerate(labels):
            readings = (_Reading(redshift, distance, factor) for factor in _factors(label, hubble))
            found += [reading for reading in readings if _fits(columns, reading)][:1]
        if found:
            return found
    return []


def _best_reading(path: Path, columns: np.ndarray, labels: list[str], readings: list[_Reading]) -> _Reading:
    names = names_of(labels)
    readings = [reading for reading in readings if _COMOVING_NAME.fullmatch(names[reading.distance])] or readings
    first, *others = (columns[reading.distance] * reading.factor for reading in readings)
    if not all(np.allclose(other, first, rtol=1e-4) for other in others):
        numbers = " and ".join(str(reading.distance) for reading in readings)
        raise InputError(
            f"the columns {numbers} (counted from 0) of {path} could each be the comoving distance. "
            "Name it comoving_distance in a header, or keep only z and that column."
        )
    return readings[0]


def _no_distance_error(path: Path) -> InputError:
    return InputError(
        f"{path} has no columns of finite numbers that are z and the comoving distance in Mpc/h, which is about "
        f"{HUBBLE_DISTANCE:.0f} z nearby. If its distances are in Mpc, give --hubble."
    )


def _unusual_reading(path: Path, columns: np.ndarray, labels: list[str], hubble: float | None) -> _Reading:
    """Two columns are the user's own cosmology, however strange, if they start in the right unit."""
    if len(columns) == 2 and np.isfinite(columns).all():
        for factor in _factors(labels[1], hubble):
            misses = _misses(columns[0], columns[1] * factor)
            if len(misses) and misses[0] < WRONG_UNIT:
                return _Reading(0, 1, factor)
    raise _no_distance_error(path)


def read_distance_table(path: Path, hubble: float | None) -> DistanceTable:
    """For one rank. `hubble` is the user's h, for a table in Mpc."""
    columns, labels = read_labelled_numbers(path)
    if columns.shape[1] < FEWEST_ROWS:
        raise InputError(f"{path} has only {columns.shape[1]} rows. A table of distances needs four or more.")
    readings = _fitting_readings(columns, labels, hubble)
    warning = ""
    if readings:
        reading = _best_reading(path, columns, labels, readings)
    else:
        reading = _unusual_reading(path, columns, labels, hubble)
        warning = (
            f"the distances of {path} are unlike those of any usual cosmology. Check that they are in Mpc/h, and "
            "comoving rather than luminosity or angular diameter distances."
        )

    description = f"{path}, with z in column {reading.redshift} and the distance in column {reading.distance}"
    if reading.factor != 1:
        description += f", times {reading.factor:g} for Mpc/h"
    order = np.argsort(columns[reading.redshift])
    order = order[columns[reading.redshift][order] <= HIGHEST_KEPT_REDSHIFT]
    distances = columns[reading.distance][order] * reading.factor
    return DistanceTable(columns[reading.redshift][order], distances, description, warning)
