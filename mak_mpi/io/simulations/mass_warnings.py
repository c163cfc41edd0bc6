"""Signs that a column of masses does not hold each row's own mass."""

from pathlib import Path
from typing import Any

import numpy as np

from mak_mpi.io.simulations.input_facts import InputFacts
from mak_mpi.io.simulations.source import Chunk, Source
from mak_mpi.io.units import CRITICAL_DENSITY
from mak_mpi.parallel.collective import Comm, column_ranges, reduce_number

# log10 of masses in Msun, from dwarf galaxies to the largest clusters.
LEAST_LOGARITHM = 6.0
GREATEST_LOGARITHM = 16.5

# Twins are rows of the very same mass that lie close together, as a halo's galaxies do if each carries the halo's mass.
HEAVIEST_ROWS = 2000  # satellites live in the heaviest halos
HALO_RADIUS = 3.0  # Mpc/h
CLOSE_SHARE_OF_BOX = 0.02  # unrelated rows are seldom closer, even in a small box
FEWEST_HOSTS = 3
SUSPICIOUS_SHARE_OF_TWINS = 0.1

GREATEST_OMEGA = 3


def _heaviest(rows: np.ndarray) -> np.ndarray:
    """The heaviest of these rows of mass, x, y and z, sorted by those columns in turn."""
    order = np.lexsort(rows.T[::-1])
    return rows[order][-HEAVIEST_ROWS:]


def _heaviest_of_both(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return _heaviest(np.vstack([first, second]))


def _heaviest_of_all_ranks(positions: np.ndarray, masses: np.ndarray, comm: Comm) -> np.ndarray:
    """Collective. Sorted rows of mass, x, y and z."""
    if len(masses) > HEAVIEST_ROWS:
        candidates = np.argpartition(masses, -HEAVIEST_ROWS)[-HEAVIEST_ROWS:]
        positions = positions[candidates]
        masses = masses[candidates]
    own = _heaviest(np.column_stack([masses, positions]))
    merge: Any = _heaviest_of_both  # mpi4py reduces with any function, though its annotations ask for an Op
    return comm.allreduce(own, merge)


def _share_of_twins(positions: np.ndarray, masses: np.ndarray, comm: Comm) -> float:
    """Collective. The share of the heaviest rows that are twins of the row before them."""
    low, high = column_ranges(positions, comm)
    reach = min(HALO_RADIUS, CLOSE_SHARE_OF_BOX * (high - low).max())
    heaviest = _heaviest_of_all_ranks(positions, masses, comm)
    sorted_masses = heaviest[:, 0]
    separations = np.abs(np.diff(heaviest[:, 1:], axis=0))
    is_close = np.median(separations, axis=1) < reach  # the middle one of three, since redshift space stretches one
    is_twin = (np.diff(sorted_masses) == 0) & is_close
    host_masses = np.unique(sorted_masses[1:][is_twin])
    if len(host_masses) < FEWEST_HOSTS:
        return 0.0
    return float(is_twin.mean())


def mass_warnings(path: Path, source: Source, facts: InputFacts, rows: Chunk, comm: Comm) -> list[str]:
    """Collective. What looks wrong with the masses of rows that are already in Mpc/h and Msun/h."""
    masses = rows["mass"]
    warnings = []
    is_plain_table = source.holds == "points"  # a simulation's or a finder's own masses are what they should be
    if is_plain_table:
        (least,), (greatest,) = column_ranges(masses, comm)
        if LEAST_LOGARITHM < least < greatest < GREATEST_LOGARITHM:
            warnings.append(
                f"the masses for {path} run from {least:.4g} to {greatest:.4g}, like logarithms, but are used as they "
                "are. If they are logarithms, name the column log_mass, or give their powers of 10 with --masses."
            )
        if _share_of_twins(rows["position"], masses, comm) > SUSPICIOUS_SHARE_OF_TWINS:
            warnings.append(
                f"neighbouring rows of {path} have the very same mass, like galaxies that each carry their host "
                "halo's. That counts a halo once for each galaxy. Give --equal-masses, or another --mass-column."
            )
    omega = reduce_number(comm, masses.sum()) / facts.sides.prod() / CRITICAL_DENSITY
    if omega > GREATEST_OMEGA and not facts.mass.is_assumed:
        warnings.append(
            f"the masses of {path} make {omega:.2g} times the critical density, so their unit or the box is probably "
            "wrong. Without dust, only their ratios count; with it, give --mass-fraction."
        )
    return warnings
