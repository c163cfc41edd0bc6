"""Reading any supported snapshot or catalogue into Mpc/h."""

from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from mak_mpi.checks import axis_of, require_choice, require_count, require_number
from mak_mpi.cosmology.growth import PLANCK15_OMEGA_M, Background
from mak_mpi.errors import InputError
from mak_mpi.io.catalogs import registry
from mak_mpi.io.catalogs.extent import choose_unit, coverage_problem
from mak_mpi.io.catalogs.rows import read_rows
from mak_mpi.io.catalogs.source import Selection, Source
from mak_mpi.io.own.checksums import require_intact
from mak_mpi.io.units import UNITS, Unit, unit_name
from mak_mpi.parallel.arrays import as_boxsize
from mak_mpi.parallel.collective import Comm, comm_or_world, on_root
from mak_mpi.parallel.coverage import ranges

FilePath = str | PathLike[str]


@dataclass
class Catalog:
    """This rank's rows, in the file's order and frame.

    Lengths are Mpc/h, velocities peculiar km/s, and masses Msun/h where the format says. `masses` is None for
    particles that all weigh the same. `description` says how the file was understood.
    """

    positions: np.ndarray
    ids: np.ndarray
    masses: np.ndarray | None
    velocities: np.ndarray | None
    boxsize: np.ndarray
    redshift: float
    omega_m: float
    description: dict[str, str]


def _settled(given: float | None, stored: float | None, default: float) -> tuple[float, str]:
    choices = ((given, "given"), (stored, "from the file"), (default, "assumed"))
    return next((float(value), f"{value:.6g} ({why})") for value, why in choices if value is not None)


def _scale(path: Path, source: Source, unit: Unit, box: np.ndarray | None, h: float | None) -> tuple[np.ndarray, ...]:
    """The factors that turn positions into Mpc/h, and the box: NaN if nothing says."""
    if not unit.per_h and h is None:
        raise InputError(f"the lengths of {path} are in {unit_name(unit)}, but it does not give h. Give --hubble.")
    factor = (unit.mpc or 1) * (1 if unit.per_h else h or 1)
    if box is None:
        box = np.full(3, np.nan) if source.boxsize is None else source.boxsize * factor
    if unit.mpc == 0 and np.isnan(box).any():
        raise InputError(f"the positions of {path} are fractions of a box that it does not give. Give --box, in Mpc/h.")
    return box if unit.mpc == 0 else np.full(3, factor), box


def read_catalog(
    path: FilePath,
    *,
    boxsize: ArrayLike | None = None,
    redshift: float | None = None,
    omega_m: float | None = None,
    hubble: float | None = None,
    length_unit: str | None = None,
    columns: Sequence[str | int] | None = None,
    mass_column: str | int | None = None,
    masses: FilePath | None = None,
    equal_masses: bool = False,
    dataset: str | None = None,
    types: Sequence[int] | None = None,
    hosts_only: bool = False,
    subsample: float = 1.0,
    subsample_seed: int = 0,
    velocities: bool = False,
    to_redshift_space: str | None = None,
    force: bool = False,
    check_box: bool = True,
    mpicomm: Comm | None = None,
) -> Catalog:
    """Collective. Each rank reads its share. The arguments are the command line's input options: see docs/inputs.md.

    Without `check_box`, the points need not fill the box, and a box that is not known has NaN sides.
    """
    path, comm = Path(path), comm_or_world(mpicomm)
    given_box = None if boxsize is None else as_boxsize(boxsize)
    require_number("the subsample", subsample, above=0, most=1)
    require_count("the subsample's seed", subsample_seed, least=0)
    require_number("the redshift", redshift or 0, above=-1)
    require_number("h", 1 if hubble is None else hubble, above=0, most=10)
    require_choice("the unit of length", length_unit or "box", UNITS)
    if equal_masses + (masses is not None) + (mass_column is not None) > 1:
        raise InputError("--masses, --mass-column and --equal-masses contradict each other. Give one of them.")
    los = None if to_redshift_space is None else axis_of(to_redshift_space)
    moving = velocities or los is not None
    selection = Selection(columns, mass_column, dataset, types, bool(hosts_only), equal_masses, moving, force)
    source = on_root(comm, lambda: registry.describe(path, selection))
    if given_box is None and source.boxsize is None and check_box:
        raise InputError(f"{path} does not give the size of its box. Give --box L or --box Lx Ly Lz, in Mpc/h.")
    require_intact(source.pieces[0].path, comm)
    rows = read_rows(source, selection, None if masses is None else Path(masses), subsample, subsample_seed, comm)
    positions = rows["position"]
    if comm.allreduce(len(positions)) == 0:
        raise InputError(f"no rows of {path} are left to use. Check the file, --subsample and --hosts-only.")
    if moving and "velocity" not in rows:
        raise InputError(f"{path} has no velocities in km/s that mak_mpi recognises. Name them vx, vy and vz.")

    low, high = ranges(positions, comm)
    unit, reason = (UNITS[length_unit], "given") if length_unit else choose_unit(path, source, high - low, given_box)
    factors, box = _scale(path, source, unit, given_box, hubble or source.hubble)
    positions *= factors
    if check_box and not force and (problem := coverage_problem(path, positions, box, comm)):
        raise InputError(problem)
    z, z_text = _settled(redshift, source.redshift, 0.0)
    matter, matter_text = _settled(omega_m, source.omega_m, PLANCK15_OMEGA_M)
    background = Background(matter)
    if los is not None:
        positions[:, los] += rows["velocity"][:, los] * background.redshift_shift_per_velocity(1 / (1 + z))
    sides, whence = " x ".join(f"{side:.10g}" for side in box), "from the file" if given_box is None else "given"
    description = {
        "format": source.format,
        "files": str(len({piece.path for piece in source.pieces})),
        "rows": str(comm.allreduce(len(positions))),
        "box": "unknown" if np.isnan(box).any() else f"{sides} Mpc/h ({whence})",
        "length unit": f"{unit_name(unit)} ({reason})",
        "redshift": z_text,
        "Omega_m": matter_text,
        "h": f"{h:.6g}" if (h := hubble or source.hubble) else "unknown",
        "read": "; ".join(source.notes),
    }
    return Catalog(positions, rows["id"], rows.get("mass"), rows.get("velocity"), box, z, matter, description)
