"""Signs that a column of masses does not hold each row's own mass."""

from pathlib import Path

import numpy as np

from mak_mpi.io.simulations.input_facts import InputFacts
from mak_mpi.io.simulations.source import Chunk, Source
from mak_mpi.io.units import CRITICAL_DENSITY
from mak_mpi.parallel.collective import Comm, column_ranges, reduce_number

LOGARITHMS = (6.0, 16.5)  # from dwarf galaxies to the largest clusters, in Msun
HEAVIEST_ROWS = 2000  # satellites live in the heaviest halos
HALO_RADIUS, MOST_OF_BOX = 3.0, 0.02  # Mpc/h, and a share of the box: unrelated rows are seldom this close
FEWEST_HOSTS, LEAST_SHARE = 3, 0.1


def _heaviest(rows: np.ndarray) -> np.ndarray:
    """Of rows of mass, x, y, z; in that order of keys."""
    return rows[np.lexsort(rows.T[::-1])][-HEAVIEST_ROWS:]


def _share_with_hosts_mass(positions: np.ndarray, masses: np.ndarray, comm: Comm) -> float:
    """Collective. Among the heaviest rows, those that have a close neighbour of just their mass."""
    low, high = column_ranges(positions, comm)
    mine = np.argpartition(masses, -HEAVIEST_ROWS)[-HEAVIEST_ROWS:] if len(masses) > HEAVIEST_ROWS else slice(None)
    local = _heaviest(np.column_stack([masses[mine], positions[mine]]))
    rows = comm.allreduce(local, lambda first, second: _heaviest(np.vstack([first, second])))  # type: ignore[arg-type]
    steps = np.abs(np.diff(rows, axis=0))
    # The middle one of the three separations, since redshift space stretches one.
    is_close = np.median(steps[:, 1:], axis=1) < min(HALO_RADIUS, MOST_OF_BOX * (high - low).max())
    is_twin = (steps[:, 0] == 0) & is_close
    return float(is_twin.mean()) if len(np.unique(rows[1:, 0][is_twin])) >= FEWEST_HOSTS else 0.0


def mass_warnings(path: Path, source: Source, facts: InputFacts, rows: Chunk, comm: Comm) -> list[str]:
    """Collective."""
    masses, warnings = rows["mass"], []
    (least,), (greatest,) = column_ranges(masses, comm)
    if source.holds == "points" and LOGARITHMS[0] < least < greatest < LOGARITHMS[1]:
        warnings.append(
            f"the masses for {path} run from {least:.4g} to {greatest:.4g}, like logarithms, but are used as they are. "
            "If they are logarithms, name the column log_mass, or give their powers of 10 with --masses."
        )
    if source.holds == "points" and _share_with_hosts_mass(rows["position"], masses, comm) > LEAST_SHARE:
        warnings.append(
            f"neighbouring rows of {path} have the very same mass, like galaxies that each carry their host halo's. "
            "That counts a halo once for each galaxy. Give --equal-masses, or another --mass-column."
        )
    omega = reduce_number(comm, masses.sum()) / facts.sides.prod() / CRITICAL_DENSITY
    if omega > 3 and not facts.mass.is_assumed:
        warnings.append(
            f"the masses of {path} make {omega:.2g} times the critical density, so their unit or the box is probably "
            "wrong. Without dust, only their ratios count; with it, give --mass-fraction."
        )
    return warnings
