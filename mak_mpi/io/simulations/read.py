"""Reading any supported snapshot or catalogue into Mpc/h.

Rank 0 tells the format and describes the files as a Source (registry.py). Each rank then reads its share of the rows,
as they are stored (rows.py). Last, the units and the cosmology are settled and applied (input_facts.py).
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from mak_mpi.checks import require_axis, require_choice, require_count, require_number
from mak_mpi.cosmology.growth import Background
from mak_mpi.cosmology.redshift_space import MOVED_ALONG, move_to_redshift_space, require_unmoved
from mak_mpi.errors import InputError
from mak_mpi.io.facts import FROM_FILE, GIVEN, LARGEST_H, Fact, assumed
from mak_mpi.io.outputs.checksums import require_intact
from mak_mpi.io.simulations import registry
from mak_mpi.io.simulations.coverage_advice import coverage_problem
from mak_mpi.io.simulations.description import assumptions_of, description_of
from mak_mpi.io.simulations.input_facts import GivenFacts, InputFacts
from mak_mpi.io.simulations.mass_warnings import mass_warnings
from mak_mpi.io.simulations.rows import RowTally, Subsample, read_rows
from mak_mpi.io.simulations.source import Chunk, ReadOptions, Source
from mak_mpi.io.units import UNITS
from mak_mpi.parallel.collective import Comm, column_ranges, comm_or_world, on_root
from mak_mpi.parallel.report import warn_caller
from mak_mpi.points.periodic import as_boxsize

FilePath = str | PathLike[str]
SMALLEST_COSMOLOGICAL_BOX = 1e-6  # Mpc/h
_EQUAL_MASSES = "none: all are equal"


@dataclass
class Catalog:
    """Points in a periodic box, as `read_catalog` gives them.

    The arrays hold this rank's N rows. Taken in the order of the ranks, the rows are in the order of the file. The
    other attributes are the same on every rank.

    Attributes
    ----------
    positions : ndarray of shape (N, 3)
        The comoving positions in Mpc/h. They keep the file's origin, and are not wrapped into the box.
    ids : ndarray of shape (N,)
        The file's IDs as 64-bit integers, or the numbers of the rows from 0 if it has none.
    masses : ndarray of shape (N,) or None
        The masses, in Msun/h if the file's unit is known. It is None if the points are all taken to weigh the same.
    velocities : ndarray of shape (N, 3) or None
        The peculiar velocities in km/s, or None if they were not read.
    boxsize : ndarray of shape (3,)
        The box's sides in Mpc/h. They are NaN if the box is not known.
    redshift : float
        The redshift of the snapshot.
    omega_m : float
        The density of matter today, over the critical density.
    description : dict of str to str
        How the file was understood: its format, box, units, cosmology and columns. Each fact says whether it was
        given, taken from the file, inferred or assumed. For points that are known to be in redshift space, the key
        ``"moved to redshift space along"`` has the axis.
    assumptions : dict of str to str
        What had to be assumed because nothing stated it, and what to do if that is wrong. It is empty by default.
    mass_proxy : ndarray of shape (N,) or None
        For galaxies, a number that rises with the mass of each one's halo, or NaN where it is missing. It is None by
        default.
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
    mass_proxy: np.ndarray | None = None


def _require_valid_arguments(
    user: GivenFacts, options: ReadOptions, mass_file: FilePath | None, subsample: Subsample
) -> None:
    require_number("the subsample", subsample.fraction, above=0, most=1)
    require_count("the subsample's seed", subsample.seed, least=0)
    if user.redshift:
        require_number("the redshift", user.redshift, above=-1)
    if user.hubble is not None:
        require_number("h", user.hubble, above=0, most=LARGEST_H)
    if user.length_unit:
        require_choice("the unit of length", user.length_unit, UNITS)
    choices_of_mass = [bool(options.equal_masses), mass_file is not None, options.mass_column is not None]
    if options.mass_proxy is not None and choices_of_mass.count(True) > 1:
        raise InputError("--mass-proxy sets the masses. Leave out --masses and --mass-column.")
    if choices_of_mass.count(True) > 1:
        raise InputError("--masses, --mass-column and --equal-masses contradict each other. Give one of them.")


def _describe_input(path: Path, options: ReadOptions, mass_file: FilePath | None, comm: Comm) -> Source:
    """Collective. What the format's reader finds, completed with the origins of the columns that it does not name."""
    source = on_root(comm, lambda: registry.describe(path, options))
    source.columns = {"position": Fact("the format's own block", FROM_FILE)} | source.columns
    if options.equal_masses or mass_file is not None:
        source.columns["mass"] = Fact(_EQUAL_MASSES if options.equal_masses else str(mass_file), GIVEN)
        source.mass = None
        source.assumptions.pop("subhalos", None)
    source.columns.setdefault("mass", assumed(_EQUAL_MASSES))
    return source


def _require_usable_source(path: Path, source: Source, options: ReadOptions, needs_box: bool) -> None:
    """Refuse what can be refused before any row is read."""
    if needs_box and source.box is None:
        raise InputError(f"{path} does not give the size of its box. Give --box L or --box Lx Ly Lz, in Mpc/h.")
    if options.velocities and source.lacks_speed:
        raise InputError(f"the velocities of {path} cannot be used: {source.lacks_speed}.")


def _require_usable_rows(path: Path, rows: Chunk, total_rows: int, options: ReadOptions) -> None:
    if total_rows == 0:
        raise InputError(f"no rows of {path} are left to use. Check the file, --subsample and --hosts-only.")
    if options.velocities and "velocity" not in rows:
        raise InputError(f"{path} has no velocities in km/s that mak_mpi recognises. Name them vx, vy and vz.")


def _require_filled_box(path: Path, source: Source, positions: np.ndarray, box: np.ndarray, comm: Comm) -> None:
    """Collective. The points must fill the box once."""
    guessed_columns = source.columns["position"].is_assumed
    problem = coverage_problem(path, positions, box, guessed_columns, comm)
    if problem:
        raise InputError(problem)


def _warnings(
    path: Path, source: Source, options: ReadOptions, facts: InputFacts, rows: Chunk, tally: RowTally, comm: Comm
) -> list[str]:
    """Collective. What can be used as it is, but was probably not meant."""
    warnings = []
    has_masses = "mass" in rows
    mixes_hosts_and_subhalos = tally.hosts > 0 and tally.subhalos > 0 and not options.hosts_only
    if has_masses and mixes_hosts_and_subhalos and not source.hosts_exclude_subhalos:
        warnings.append(
            f"{tally.subhalos} rows of {path} are subhalos, whose mass is counted again in their hosts'. "
            f"Give --hosts-only to keep the {tally.hosts} hosts."
        )
    if tally.massless:
        warnings.append(
            f"{tally.massless} halos of {path} have the mass 0 and are left out. Try another --mass-column."
        )
    if tally.rounded_ids:
        warnings.append(
            f"{path} writes its IDs as real numbers, and {tally.rounded_ids} may have lost their last digits."
        )
    if has_masses:
        warnings += mass_warnings(path, source, facts, rows, comm)
    if facts.sides.max() < SMALLEST_COSMOLOGICAL_BOX and facts.length.origin == FROM_FILE:
        warnings.append(
            f"in the unit that {path} states, its box is only {facts.sides.max():.3g} Mpc/h wide. "
            "If its positions are fractions of a box, as in a glass, give --length-unit box and --box."
        )
    if not facts.lengths_are_known:
        warnings.append(f"the positions of {path} are left as fractions of a box that it does not give. Give --box.")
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
    mass_proxy: str | int | None = None,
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
    """Read a simulation's snapshot, a halo catalogue or a table of points in a periodic box.

    The format is told from the file's content. Lengths are converted to comoving Mpc/h, velocities to peculiar km/s
    and masses to Msun/h. A fact that is given here overrides what the file states.

    Every rank must call this function with the same arguments, and each gets its own share of the rows.

    Parameters
    ----------
    path : str or path-like
        The file. A set of files is named by any one of them, by their base name or by their folder.
    boxsize : float or array_like of shape (3,), optional
        The side of the box, or its three sides, in Mpc/h. The default is the file's.
    redshift : float, optional
        The redshift of the snapshot. The default is the file's, then one in its name such as ``z0.5``, and then 0.
    omega_m : float, optional
        The density of matter today, over the critical density. The default is the file's, or else Planck 2015's
        0.307494.
    hubble : float, optional
        The Hubble constant h, in units of 100 km/s/Mpc. It is needed for lengths that are stored without h. The
        default is the file's.
    length_unit : {"Mpc/h", "kpc/h", "Mpc", "kpc", "box"}, optional
        The unit of the stored positions, where "box" means fractions of the box's side. The default is the unit that
        the file states or implies, or else Mpc/h.
    columns : sequence of str or int, optional
        The three columns of the positions, by name or by number from 0, or the name of one column of vectors. The
        default is the columns with usual names, such as x, y and z, or the first three if none has a name.
    mass_column : str or int, optional
        The column of the masses, by name or by number from 0. The default is the format's own, or one with a usual
        name such as ``mass``, ``Mvir`` or ``weight``. If there is none, the masses are equal.
    masses : str or path-like, optional
        A ``.npy`` file with one mass in Msun/h for each row of the input, counted before any is left out. By default
        the masses come from the input itself.
    equal_masses : bool, default False
        Whether to ignore the file's masses. Give at most one of `mass_column`, `masses` and `equal_masses`.
    mass_proxy : str or int, optional
        The column of a table of galaxies to read as the catalogue's `mass_proxy`, by name or by number from 0. The
        masses are then equal, and no other choice of them may be given. By default none is read.
    dataset : str, optional
        The table to read in an HDF5, ``.npz``, FITS, bigfile or Abacus input. The default is the format's usual table,
        or the one that has positions.
    types : sequence of int, optional
        The types of a snapshot's particles to read, by Gadget's numbers: 0 is gas, 1 is dark matter and 4 is stars.
        The default is dark matter alone.
    hosts_only : bool, default False
        Whether to leave out subhalos. Of Subfind's subhalos, this keeps the central one of each group.
    subsample : float, default 1
        The probability with which each row is kept, above 0 and at most 1. Rows are chosen by their IDs, so the choice
        is the same on any number of ranks and in simulations that share their IDs. Masses are not rescaled.
    subsample_seed : int, default 0
        The seed of that choice.
    velocities : bool, default False
        Whether to read the velocities too.
    to_redshift_space : {"x", "y", "z"}, optional
        The line of sight along which to move each point by its velocity, which is then read as well. By default the
        points are not moved. A file in which `simulate` has moved them already is refused.
    force : bool, default False
        Whether to accept points that do not fill the box. Of a Rockstar, AHF, Pinocchio or Abacus set, only what
        `path` names is then read.
    check_box : bool, default True
        If False, the points need not fill the box, and the box need not be known.
    mpicomm : mpi4py.MPI.Intracomm, optional
        The ranks that share the rows. The default is ``MPI.COMM_WORLD``.

    Returns
    -------
    Catalog
        This rank's rows, with the box, the cosmology and an account of where each fact came from.

    Raises
    ------
    InputError
        If the file is damaged or in no known format, if a fact that is needed is neither stated nor given, or if the
        points do not fill the box. It is raised on every rank.

    Warns
    -----
    InputWarning
        If the input can be used but is probably not what was meant, as when its masses look like logarithms.
    """
    path = Path(path)
    comm = comm_or_world(mpicomm)
    box = None if boxsize is None else as_boxsize(boxsize)
    user = GivenFacts(box, redshift, omega_m, hubble, length_unit)
    options = ReadOptions(
        columns=columns,
        mass_column=mass_column,
        dataset=dataset,
        types=types,
        hosts_only=bool(hosts_only),
        equal_masses=equal_masses or mass_proxy is not None,
        mass_proxy=mass_proxy,
        velocities=velocities or to_redshift_space is not None,
        force=force,
    )
    thinning = Subsample(subsample, subsample_seed)
    _require_valid_arguments(user, options, masses, thinning)
    if to_redshift_space is not None:
        require_axis(to_redshift_space)

    source = _describe_input(path, options, masses, comm)
    _require_usable_source(path, source, options, needs_box=check_box and box is None)
    if to_redshift_space is not None:
        require_unmoved(source.moved_along, path)
    require_intact(source.pieces[0].path, comm)

    mass_file = None if masses is None else Path(masses)
    rows, tally = read_rows(source, options, mass_file, thinning, comm)
    positions = rows["position"]
    total_rows = comm.allreduce(len(positions))
    _require_usable_rows(path, rows, total_rows, options)

    low, high = column_ranges(positions, comm)
    facts = InputFacts(path, source, user, stored_span=high - low)
    background = Background(facts.omega_m.value)  # which checks Omega_m, even if no point is to move
    facts.convert(rows)

    if check_box and not force:
        _require_filled_box(path, source, positions, facts.sides, comm)
    for warning in _warnings(path, source, options, facts, rows, tally, comm):
        warn_caller(comm, warning, depth=1)
    if to_redshift_space is not None:
        move_to_redshift_space(positions, rows["velocity"], to_redshift_space, background, facts.redshift.value)
    description = description_of(source, facts, rows, total_rows)
    moved_along = to_redshift_space or source.moved_along
    if moved_along is not None:
        description[MOVED_ALONG] = moved_along
    return Catalog(
        positions=positions,
        ids=rows["id"],
        masses=rows.get("mass"),
        velocities=rows.get("velocity"),
        boxsize=facts.sides,
        redshift=float(facts.redshift.value),
        omega_m=float(facts.omega_m.value),
        description=description,
        assumptions=assumptions_of(source, facts, rows),
        mass_proxy=rows.get("proxy"),
    )
