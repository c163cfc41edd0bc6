import argparse
from dataclasses import asdict, replace
from pathlib import Path

from mak_mpi.cli import options, sky_options
from mak_mpi.io.outputs.output import write_text
from mak_mpi.io.outputs.spectra import table_text
from mak_mpi.mesh.grid import Grid
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.parallel.report import log
from mak_mpi.survey.catalogs.sets import CatalogSet, common_bounds, open_catalogs
from mak_mpi.survey.selection.mismatch import findings, report
from mak_mpi.survey.spectra import DEFAULT_CELL, InterlacedPainting, fkp_spectrum, power_box, power_grid


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", type=Path, nargs="+", metavar="GALAXIES", help="FITS, HDF5 or text; shifted, after a reconstruction")
    add("--randoms", type=Path, nargs="+", required=True, metavar="FILE", help="never shifted")
    add("--shifted-randoms", type=Path, nargs="+", default=[], metavar="FILE", help="from the reconstruction")
    options.add_output(parser, "the table to write")
    for name, default in (("kmin", "half a bin"), ("kmax", "Nyquist"), ("dk", "the fundamental")):
        add(f"--{name}", type=float, help=f"h/Mpc (default: {default})")
    options.add_fft(parser)
    sky_options.add_reading(parser)
    sky_options.add_geometry(parser, f"{DEFAULT_CELL:g}")


def _painted(files: CatalogSet, grid: Grid) -> InterlacedPainting:
    sample = InterlacedPainting.empty(grid)
    for chunk in files.chunks():
        sample.add(chunk.positions, chunk.weights)
    return sample


def run(arguments: argparse.Namespace, comm: Comm) -> None:
    options.check_output(arguments, comm, [*arguments.data, *arguments.randoms, *arguments.shifted_randoms])
    data_reading, randoms_reading = sky_options.readings(arguments, comm)
    shifted_reading = replace(randoms_reading, zrange=None)  # the reconstruction has cut them already
    if arguments.shifted_randoms:
        data_reading = replace(data_reading, zrange=None)
    galaxies = open_catalogs(arguments.data, data_reading, None, comm)
    frame = galaxies[0].frame
    kinds = [CatalogSet.scanned(galaxies, "galaxies", comm)]
    kinds.append(CatalogSet.scanned(open_catalogs(arguments.randoms, randoms_reading, frame, comm), "randoms", comm))
    if arguments.shifted_randoms:
        catalogues = open_catalogs(arguments.shifted_randoms, shifted_reading, frame, comm)
        kinds.append(CatalogSet.scanned(catalogues, "shifted randoms", comm))
    report(findings(kinds[0].census, kinds[-1].census), arguments.force, comm)
    box = power_box(common_bounds(*kinds), arguments.cellsize, arguments.nmesh, arguments.box, arguments.boxcenter)
    grid = power_grid(box, comm, arguments.fft)
    data, randoms, *shifted = (_painted(files, grid) for files in kinds)
    bins = options.given(arguments, "kmin", "kmax", "dk")
    text = table_text("power spectrum", asdict(fkp_spectrum(data, randoms, shifted[0] if shifted else None, **bins)))
    on_root(comm, lambda: write_text(arguments.output, text, arguments.overwrite))
    log(comm, f"wrote {arguments.output}")
