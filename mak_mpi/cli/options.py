"""Options that several commands share: each `add_` function declares some, and those after it act on them."""

import argparse
import os
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Any

from mak_mpi.errors import InputError
from mak_mpi.io.outputs.atomic import require_writable
from mak_mpi.io.outputs.clearing import clear_beside
from mak_mpi.io.outputs.hdf5_output import require_shared_folder
from mak_mpi.io.outputs.reservation import reserved
from mak_mpi.io.simulations.read import Catalog, read_catalog
from mak_mpi.io.simulations.registry import files_read
from mak_mpi.io.simulations.source import ReadOptions
from mak_mpi.io.tables.registry import files_of
from mak_mpi.io.text.linear import K_UNITS, TableFacts
from mak_mpi.io.units import UNITS
from mak_mpi.mesh.fft import BACKENDS, DEFAULT_BACKEND
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.parallel.report import log, warn

AXES = ("x", "y", "z")
# Facts that a file may leave to be assumed, by their names in a catalogue's `assumptions`.
COSMOLOGY = ("redshift", "Omega_m")
MASS_UNIT = "mass unit"
# The options of `add_reading` that are keywords of `read_catalog`.
INPUT_OPTIONS = (
    "redshift",
    "omega_m",
    "hubble",
    "length_unit",
    "columns",
    "mass_column",
    "masses",
    "equal_masses",
    "dataset",
    "types",
    "hosts_only",
    "subsample",
    "subsample_seed",
    "to_redshift_space",
    "force",
)


def given(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    """The options that the user set. The library holds the defaults of the rest."""
    values = {name: getattr(arguments, name) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def add_output(parser: argparse.ArgumentParser, what: str, required: bool = True) -> None:
    parser.add_argument("-o", "--output", type=Path, required=required, help=what)
    parser.add_argument("--overwrite", action="store_true", help="replace output files that exist")


def paths_given(arguments: argparse.Namespace) -> list[Path]:
    """Every path on the command line, such as that of a partial which someone is trying to rescue."""
    lists = [value if isinstance(value, list) else [value] for value in vars(arguments).values()]
    return [value for values in lists for value in values if isinstance(value, Path)]


def reserve_output(
    arguments: argparse.Namespace, comm: Comm, companions: Sequence[Path] = (), main: Path | None = None
) -> None:
    """Collective. Keep other jobs away from the output until the command ends, and clear what killed ones left.

    A folder is reserved by its `main` file.
    """
    output = arguments.output if main is None else main

    def clear() -> None:
        clear_beside([output, *companions], paths_given(arguments), owns_folder=main is not None)

    reservation = on_root(comm, lambda: arguments.cleanup.enter_context(reserved(output, companions, clear)))

    def withdraw_on_failure(failure: type[BaseException] | None, *_: Any) -> None:
        # A rank that fails alone aborts the others, and rank 0 then has no time to tidy up.
        if failure is not None:
            reservation.withdraw()

    arguments.cleanup.push(withdraw_on_failure)


def with_parts(inputs: Iterable[Any]) -> list[Path]:
    """For one rank. The inputs that are given and, for a table that is a folder, its files."""
    paths = [Path(name) for name in inputs if name]
    return paths + [part for path in paths if path.is_dir() for part in files_of(path)]


def _files_of_sets(arguments: argparse.Namespace) -> list[Path]:
    """For one rank. All the files of the snapshots that a command reads, of which the user names only one each."""
    if not hasattr(arguments, "types"):  # the command has not called `add_reading`
        return []
    reading = ReadOptions(**given(arguments, "columns", "mass_column", "dataset", "types", "equal_masses", "force"))
    snapshots = arguments.simulations if hasattr(arguments, "simulations") else [arguments.input]
    files = [file for snapshot in snapshots for file in files_read(snapshot, reading)]
    if getattr(arguments, "cross", None):
        files += files_read(arguments.cross, ReadOptions())
    return files


def require_output_writable(arguments: argparse.Namespace, may_exist: bool, inputs: Iterable[Any]) -> None:
    """For one rank. The output must be none of the `inputs`, and none of the files that belong to them."""
    protected = with_parts(inputs)
    if os.path.isfile(arguments.output):  # or else no header need be read twice
        protected += _files_of_sets(arguments)
    require_writable(arguments.output, may_exist, protected)


def check_output(arguments: argparse.Namespace, comm: Comm, inputs: Iterable[Any] = (), shared: bool = False) -> None:
    """Collective. Refuse an output that cannot be written before the work, not after it, and reserve it.

    It must be none of the `inputs`. All ranks write a `shared` output, so all must see its folder.
    """
    if arguments.output is None:
        return
    on_root(comm, lambda: require_output_writable(arguments, arguments.overwrite, inputs))
    reserve_output(arguments, comm)
    if shared:
        require_shared_folder(arguments.output, comm)


def add_box(parser: Any, what: str, required: bool = False) -> None:
    """`what` ends the sentence of the help."""
    meaning = f"the box's side in Mpc/h, or its three sides{what}"
    parser.add_argument("--box", type=float, nargs="+", metavar="L", required=required, help=meaning)


def add_mesh(parser: Any, default: str = "about one voxel per point") -> None:
    meaning = f"the mesh's voxels per side: one number, or three (default: {default})"
    parser.add_argument("--nmesh", type=int, nargs="+", metavar="N", help=meaning)
    add_fft(parser)


def add_mass_proxy(parser: Any) -> None:
    meaning = "a column of the galaxies that rises with their halos' masses, such as a stellar mass or a luminosity"
    parser.add_argument("--mass-proxy", metavar="COLUMN", help=meaning)


def add_fft(parser: Any) -> None:
    meaning = "the library for Fourier transforms (default: %(default)s)"
    parser.add_argument("--fft", choices=BACKENDS, default=DEFAULT_BACKEND, help=meaning)


def add_redshift_space(parser: Any) -> None:
    add = parser.add_argument
    add(
        "--growth-rate",
        type=float,
        metavar="F",
        help="says that the points are in redshift space, with this growth rate f (default: real space)",
    )
    add("--los", choices=AXES, help="the line of sight (default: the axis of --to-redshift-space, or z)")


def _other_line_of_sight(arguments: argparse.Namespace, moved_along: str | None) -> str | None:
    if moved_along is None or arguments.los in (None, moved_along):
        return None
    return f"--to-redshift-space moves the points along {moved_along}, but --los is {arguments.los}."


def require_one_line_of_sight(arguments: argparse.Namespace, moved_along: str | None) -> None:
    """Refuse to undo the distortion along another axis than the one that has it."""
    conflict = _other_line_of_sight(arguments, moved_along)
    if conflict and getattr(arguments, "growth_rate", None):
        raise InputError(f"{conflict} Leave out --los.")


def line_of_sight(arguments: argparse.Namespace, moved_along: str | None, comm: Comm) -> str:
    """For points that were moved along this axis, if any. Without a growth rate, another --los may be meant."""
    require_one_line_of_sight(arguments, moved_along)
    conflict = _other_line_of_sight(arguments, moved_along)
    if conflict:
        warn(comm, f"{conflict} Unless that is meant, leave out --los.")
    return arguments.los or moved_along or "z"


def add_table_facts(parser: Any) -> None:
    """What overrides the header of a linear spectrum's table."""
    add = parser.add_argument
    add("--pk-redshift", type=float, metavar="Z", help="the redshift of the --pk table (default: its header's, or 0)")
    add("--pk-units", choices=K_UNITS, help="the unit of its k, which P follows (default: its header's, or h/Mpc)")
    add("--pk-hubble", type=float, metavar="H", help="h = H0 / 100, for a table in 1/Mpc (default: its header's)")


def table_facts(arguments: argparse.Namespace, **more: float) -> TableFacts:
    return TableFacts(arguments.pk_redshift, arguments.pk_units, arguments.pk_hubble, **more)


def add_input(parser: argparse.ArgumentParser, what: str = "a snapshot or catalogue") -> None:
    parser.add_argument("input", type=Path, help=what)
    add_reading(parser)


def add_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the input")
    add_box(group, " (default: the file's)")
    add = group.add_argument
    add("--redshift", type=float, metavar="Z", help="the input's redshift (default: the file's, or 0)")
    add(
        "--omega-m",
        type=float,
        metavar="OM",
        help="Omega_m of a flat universe (default: the file's, or Planck 2015's)",
    )
    add("--hubble", type=float, metavar="H", help="h = H0 / 100, to convert lengths that are not in units of 1/h")
    add("--length-unit", choices=UNITS, help="the unit of the file's positions; box means fractions of the box")
    add(
        "--columns",
        nargs="+",
        metavar="COLUMN",
        help="the columns of x, y and z, or one column of vectors, by name or by number from 0",
    )
    add("--mass-column", metavar="COLUMN", help="the column of masses, by name or by number from 0")
    add("--masses", type=Path, metavar="FILE.npy", help="take the masses from this file, one per row of the input")
    add("--equal-masses", action="store_true", help="ignore the file's masses")
    add("--dataset", metavar="NAME", help="the table to read from a file that has several, such as Subhalo")
    add("--types", type=int, nargs="+", metavar="T", help="the particle types to read (default: 1, dark matter)")
    add("--hosts-only", action="store_true", help="leave out subhalos")
    add("--subsample", type=float, metavar="F", help="keep this fraction of the rows, drawn at random by their IDs")
    add("--subsample-seed", type=int, metavar="S", help="the seed of that draw (default: 0)")
    add("--to-redshift-space", choices=AXES, help="move the points along this axis by their velocities")
    add(
        "--force",
        action="store_true",
        help="go ahead even if the points leave part of the box empty or spill out of it, or a set of files has gaps",
    )


def _report(catalog: Catalog, uses: Collection[str], comm: Comm) -> None:
    """Say how the file was understood. An assumption on which nothing depends is passed over."""
    about = catalog.description
    weights = "equal masses" if catalog.masses is None else "with masses"
    log(comm, f"read {about['rows']} points, {weights}, from {about['format']}; {about['read']}")
    log(comm, f"box {about['box']}, lengths in {about['length unit']}")
    log(comm, f"redshift {about['redshift']}, Omega_m {about['Omega_m']}")
    unused = {*COSMOLOGY, MASS_UNIT} - set(uses)
    if catalog.velocities is not None:  # the cosmology turns them into distances
        unused -= set(COSMOLOGY)
    for name, assumption in catalog.assumptions.items():
        if name not in unused:
            log(comm, f"assuming {assumption}")


def read_input(
    arguments: argparse.Namespace,
    comm: Comm,
    check_box: bool = True,
    velocities: bool = False,
    uses: Collection[str] = (),
) -> Catalog:
    """Collective. Read the input as the options of `add_input` say, and with `check_box` report on it.

    `uses` names those of the redshift, Omega_m and the mass unit on which the command's result depends.
    """
    catalog = read_catalog(
        arguments.input,
        boxsize=arguments.box,
        velocities=velocities,
        check_box=check_box,
        mass_proxy=getattr(arguments, "mass_proxy", None),
        mpicomm=comm,
        **given(arguments, *INPUT_OPTIONS),
    )
    if check_box:
        _report(catalog, uses, comm)
    return catalog
