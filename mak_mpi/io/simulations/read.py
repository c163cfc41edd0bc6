"""Reading any supported snapshot or catalogue into Mpc/h."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from mak_mpi.checks import require_axis, require_choice, require_count, require_number
from mak_mpi.cosmology.growth import Background
from mak_mpi.cosmology.redshift_space import move_to_redshift_space
from mak_mpi.errors import InputError
from mak_mpi.io.facts import Fact, assumed
from mak_mpi.io.outputs.checksums import require_intact
from mak_mpi.io.simulations import registry
from mak_mpi.io.simulations.description import assumptions_of, description_of
from mak_mpi.io.simulations.extent import coverage_problem
from mak_mpi.io.simulations.input_facts import GivenFacts, InputFacts
from mak_mpi.io.simulations.mass_warnings import mass_warnings
from mak_mpi.io.simulations.rows import read_rows
from mak_mpi.io.simulations.source import ReadOptions, Source
from mak_mpi.io.units import UNITS
from mak_mpi.parallel.collective import Comm, column_ranges, comm_or_world, on_root
from mak_mpi.parallel.report import warn_caller
from mak_mpi.points.periodic import as_boxsize

FilePath = str | PathLike[str]


@dataclass
class Catalog:
    """This rank's rows, in the file's order and frame.

    Lengths are Mpc/h, velocities peculiar km/s, and masses Msun/h where the format says. `masses` is None for
    particles that all weigh the same. `description` says how the file was understood, with the source of each fact,
    and `assumptions` what nothing stated.
    """

    positions: np.ndarray
    ids: np.ndarray
    masses: np.ndarray | None
    velocities: np.ndarray | None
    boxsize: np.ndarray
    redshift: float
    omega_m: float
    description: dict[str, str]
    assumptions: dict[str, str] = field(default_factory=dict)


def _note_columns(source: Source, equal_masses: bool, masses: FilePath | None) -> None:
    """Those that the format has not named."""
    source.columns = {"position": Fact("the format's own block", "from the file")} | source.columns
    if equal_masses or masses is not None:
        source.columns["mass"] = Fact("none: all are equal" if equal_masses else str(masses), "given")
        source.mass = None
        source.assumptions.pop("subhalos", None)
    source.columns.setdefault("mass", assumed("none: all are equal"))


def _row_warnings(path: Path, source: Source, tally: Counter[str], counts_subhalos: bool) -> list[str]:
    warnings = []
    if counts_subhalos and tally["hosts"] and tally["subhalos"] and not source.hosts_exclude_subhalos:
        warnings.append(
            f"{tally['subhalos']} rows of {path} are subhalos, whose mass is counted again in their hosts'. "
            f"Give --hosts-only to keep the {tally['hosts']} hosts."
        )
    if tally["massless"]:
        warnings.append(
            f"{tally['massless']} halos of {path} have the mass 0 and are left out. Try another --mass-column."
        )
    if tally["rounded IDs"]:
        warnings.append(
            f"{path} writes its IDs as real numbers, and {tally['rounded IDs']} may have lost their last digits."
        )
    return warnings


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
    if to_redshift_space is not None:
        require_axis(to_redshift_space)
    moving = velocities or to_redshift_space is not None
    selection = ReadOptions(columns, mass_column, dataset, types, bool(hosts_only), equal_masses, moving, force)
    source = on_root(comm, lambda: registry.describe(path, selection))
    _note_columns(source, equal_masses, masses)
    if given_box is None and source.box is None and check_box:
        raise InputError(f"{path} does not give the size of its box. Give --box L or --box Lx Ly Lz, in Mpc/h.")
    if moving and source.lacks_speed:
        raise InputError(f"the velocities of {path} cannot be used: {source.lacks_speed}.")
    require_intact(source.pieces[0].path, comm)
    rows, tally = read_rows(
        source, selection, None if masses is None else Path(masses), subsample, subsample_seed, comm
    )
    positions = rows["position"]
    count = comm.allreduce(len(positions))
    if count == 0:
        raise InputError(f"no rows of {path} are left to use. Check the file, --subsample and --hosts-only.")
    if moving and "velocity" not in rows:
        raise InputError(f"{path} has no velocities in km/s that mak_mpi recognises. Name them vx, vy and vz.")

    low, high = column_ranges(positions, comm)
    facts = InputFacts(path, source, GivenFacts(given_box, redshift, omega_m, hubble, length_unit), high - low)
    background = Background(facts.omega_m.value)
    facts.convert(rows)
    guessed_columns = source.columns["position"].is_assumed
    if check_box and not force and (problem := coverage_problem(path, positions, facts.sides, guessed_columns, comm)):
        raise InputError(problem)
    warnings = _row_warnings(path, source, tally, "mass" in rows and not hosts_only)
    warnings += mass_warnings(path, source, facts, rows, comm) if "mass" in rows else []
    if not facts.lengths_are_known:
        warnings.append(f"the positions of {path} are left as fractions of a box that it does not give. Give --box.")
    for warning in warnings:
        warn_caller(comm, warning, depth=1)
    if to_redshift_space is not None:
        move_to_redshift_space(positions, rows["velocity"], to_redshift_space, background, facts.redshift.value)
    return Catalog(
        positions,
        rows["id"],
        rows.get("mass"),
        rows.get("velocity"),
        facts.sides,
        float(facts.redshift.value),
        float(facts.omega_m.value),
        description_of(source, facts, rows, count),
        assumptions_of(source, facts, rows),
    )
