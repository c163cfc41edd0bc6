"""The multipoles command: a survey's power spectrum, before or after a reconstruction."""

import argparse
from dataclasses import asdict, replace
from pathlib import Path

from mak_mpi.cli import options, sky_options
from mak_mpi.io.outputs.atomic import write_text
from mak_mpi.io.outputs.spectra import table_text
from mak_mpi.io.tables.registry import files_of
from mak_mpi.mesh.grid import Grid
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.parallel.report import log
from mak_mpi.survey.catalogs.sets import CatalogSet, open_catalogs, scan_catalogs
from mak_mpi.survey.geometry import joined_bounds
from mak_mpi.survey.selection.mismatch import mismatches, refuse_or_warn
from mak_mpi.survey.spectra.fkp import DEFAULT_CELL, InterlacedPainting, fkp_spectrum, power_box, power_grid


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    galaxies_help = f"the catalogues: {sky_options.catalog_formats()}. After a reconstruction, the shifted ones"
    add("data", type=Path, nargs="+", metavar="GALAXIES", help=galaxies_help)
    add("--randoms", type=Path, nargs="+", required=True, metavar="FILE", help="the randoms, never shifted")
    add(
        "--shifted-randoms",
        type=Path,
        nargs="+",
        default=[],
        metavar="FILE",
        help="the randoms that the reconstruction shifted",
    )
    options.add_output(parser, "the table to write")
    add("--kmin", type=float, help="the lowest wavenumber, in h/Mpc (default: half a bin)")
    add("--kmax", type=float, help="the highest wavenumber, in h/Mpc (default: Nyquist)")
    add("--dk", type=float, help="the width of a bin, in h/Mpc (default: the fundamental)")
    options.add_fft(parser)
    sky_options.add_read_options(parser)
    sky_options.add_box_options(parser, f"{DEFAULT_CELL:g}")


def _read(arguments: argparse.Namespace, comm: Comm) -> tuple[CatalogSet, CatalogSet, CatalogSet | None]:
    """The galaxies, the randoms, and the shifted randoms if there are any."""
    galaxy_options, random_options = sky_options.read_options(arguments, comm)
    # A reconstruction has cut what it shifted already, by the original redshifts.
    shifted_options = replace(random_options, zrange=None)
    if arguments.shifted_randoms:
        galaxy_options = replace(galaxy_options, zrange=None)

    galaxies = scan_catalogs(open_catalogs(arguments.data, galaxy_options, None, comm), "galaxies", comm)
    randoms = scan_catalogs(open_catalogs(arguments.randoms, random_options, galaxies.frame, comm), "randoms", comm)
    if not arguments.shifted_randoms:
        return galaxies, randoms, None
    shifted_catalogs = open_catalogs(arguments.shifted_randoms, shifted_options, galaxies.frame, comm)
    return galaxies, randoms, scan_catalogs(shifted_catalogs, "shifted randoms", comm)


def _painted(catalogs: CatalogSet, grid: Grid) -> InterlacedPainting:
    painting = InterlacedPainting.empty(grid)
    for batch in catalogs.batches():
        painting.add(batch.positions, batch.weights)
    return painting


def run(arguments: argparse.Namespace, comm: Comm) -> None:
    inputs = [*arguments.data, *arguments.randoms, *arguments.shifted_randoms]
    input_files = on_root(comm, lambda: [file for path in inputs for file in files_of(path)])
    options.check_output(arguments, comm, input_files)
    galaxies, randoms, shifted = _read(arguments, comm)
    subtracted = shifted or randoms
    refuse_or_warn(mismatches(galaxies.census, subtracted.census), arguments.force, comm)

    bounds = joined_bounds([galaxies.bounds, randoms.bounds, subtracted.bounds])
    box = power_box(bounds, sky_options.box_options(arguments))
    grid = power_grid(box, comm, arguments.fft)
    spectrum = fkp_spectrum(
        _painted(galaxies, grid),
        _painted(randoms, grid),
        None if shifted is None else _painted(shifted, grid),
        kmin=arguments.kmin,
        kmax=arguments.kmax,
        dk=arguments.dk,
    )
    text = table_text("power spectrum", asdict(spectrum))
    on_root(comm, lambda: write_text(arguments.output, text, arguments.overwrite))
    log(comm, f"wrote {arguments.output}")
