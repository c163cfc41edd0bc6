"""Options that several subcommands share."""

import argparse
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Any

from mak_mpi.io.outputs.atomic import require_writable
from mak_mpi.io.outputs.hdf5_output import require_shared_space
from mak_mpi.io.outputs.reservation import reserved
from mak_mpi.io.simulations.read import Catalog, read_catalog
from mak_mpi.io.text.linear import K_UNITS, TableFacts
from mak_mpi.io.units import UNITS
from mak_mpi.mesh.fft import BACKENDS
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.parallel.report import log

AXES = ("x", "y", "z")
COSMOLOGY = ("redshift", "Omega_m")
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
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def add_output(parser: argparse.ArgumentParser, what: str, required: bool = True) -> None:
    parser.add_argument("-o", "--output", type=Path, required=required, help=what)
    parser.add_argument("--overwrite", action="store_true", help="replace output files that exist")


def reserve_output(
    arguments: argparse.Namespace, comm: Comm, companions: Sequence[Path] = (), main: Path | None = None
) -> None:
    """Keep other jobs away from the output until the command ends. A folder is claimed by its `main` file."""
    claim = on_root(comm, lambda: arguments.cleanup.enter_context(reserved(main or arguments.output, companions)))
    # A rank that fails alone aborts the others, and rank 0 then has no time to tidy up.
    arguments.cleanup.push(lambda failure, *_: failure and claim.withdraw())


def check_output(arguments: argparse.Namespace, comm: Comm, inputs: Iterable[Any] = (), shared: bool = False) -> None:
    """Before the work, not after it. All ranks write a `shared` output."""
    if arguments.output is None:
        return
    on_root(comm, lambda: require_writable(arguments.output, arguments.overwrite, inputs))
    reserve_output(arguments, comm)
    if shared:
        require_shared_space(arguments.output, 0, comm)


def add_box(parser: Any, what: str, required: bool = False) -> None:
    parser.add_argument(
        "--box", type=float, nargs="+", metavar="L", required=required, help=f"L or Lx Ly Lz in Mpc/h{what}"
    )


def add_mesh(parser: Any, default: str = "a cell a point") -> None:
    parser.add_argument("--nmesh", type=int, nargs="+", metavar="N", help=f"N or Nx Ny Nz (default: {default})")
    add_fft(parser)


def add_fft(parser: Any) -> None:
    parser.add_argument("--fft", choices=BACKENDS, default="mpi4py-fft", help="FFT library (default: %(default)s)")


def add_redshift_space(parser: Any) -> None:
    parser.add_argument("--growth-rate", type=float, metavar="F", help="the input is in redshift space, with this f")
    parser.add_argument("--los", choices=AXES, help="line of sight (default: that of --to-redshift-space, or z)")


def line_of_sight(arguments: argparse.Namespace) -> str:
    return arguments.los or arguments.to_redshift_space or "z"


def add_table_facts(parser: Any) -> None:
    add = parser.add_argument
    add("--pk-redshift", type=float, metavar="Z", help="of those tables (default: their header's, or 0)")
    add("--pk-units", choices=K_UNITS, help="of their k, and of P to match (default: their header's, or h/Mpc)")
    add("--pk-hubble", type=float, metavar="H", help="H0 / 100, for tables without h")


def table_facts(arguments: argparse.Namespace, **more: float) -> TableFacts:
    return TableFacts(arguments.pk_redshift, arguments.pk_units, arguments.pk_hubble, **more)


def add_input(parser: argparse.ArgumentParser, what: str = "a snapshot or catalogue") -> None:
    parser.add_argument("input", type=Path, help=what)
    add_reading(parser)


def add_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the input")
    add_box(group, "; overrides the file's")
    add = group.add_argument
    add("--redshift", type=float, metavar="Z", help="of the input (default: the file's, or 0)")
    add("--omega-m", type=float, metavar="OM", help="of a flat universe (default: the file's, or Planck 2015)")
    add("--hubble", type=float, metavar="H", help="H0 / 100, for lengths without h")
    add("--length-unit", choices=UNITS, help="of the file's positions")
    add("--columns", nargs="+", metavar="COLUMN", help="X Y Z, or one column of vectors; by name, or number from 0")
    add("--mass-column", metavar="COLUMN", help="by name, or number from 0")
    add("--masses", type=Path, metavar="FILE.npy", help="one mass for each row of the input")
    add("--equal-masses", action="store_true", help="ignore the file's masses")
    add("--dataset", metavar="NAME", help="which table of a file that has several, such as Subhalo")
    add("--types", type=int, nargs="+", metavar="T", help="particle types (default: 1, dark matter)")
    add("--hosts-only", action="store_true", help="drop subhalos")
    add("--subsample", type=float, metavar="F", help="keep this fraction of the rows, chosen by ID")
    add("--subsample-seed", type=int, metavar="S", help="default: 0")
    add("--to-redshift-space", choices=AXES, help="move the points along this axis by their velocities")
    add("--force", action="store_true", help="go ahead though the points do not fill the box just once")


def _report(catalog: Catalog, unused: Collection[str], comm: Comm) -> None:
    about = catalog.description
    weights = "equal masses" if catalog.masses is None else "with masses"
    log(comm, f"read {about['rows']} points, {weights}, from {about['format']}; {about['read']}")
    log(comm, f"box {about['box']}, lengths in {about['length unit']}")
    log(comm, f"redshift {about['redshift']}, Omega_m {about['Omega_m']}")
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
    """`uses` names those of the redshift, Omega_m and the mass unit on which the command's result depends."""
    options = given(arguments, *INPUT_OPTIONS)
    options["velocities"] = velocities
    catalog = read_catalog(arguments.input, boxsize=arguments.box, check_box=check_box, mpicomm=comm, **options)
    if check_box:
        used = {*uses, *(COSMOLOGY if catalog.velocities is not None else ())}
        _report(catalog, {*COSMOLOGY, "mass unit"} - used, comm)
    return catalog
