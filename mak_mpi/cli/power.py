import argparse
from dataclasses import asdict
from pathlib import Path

import h5py

from mak_mpi.cli import options
from mak_mpi.errors import InputError
from mak_mpi.io.hdf5 import open_hdf5
from mak_mpi.io.outputs.atomic import write_text
from mak_mpi.io.outputs.reading import holds_mesh, read_field
from mak_mpi.io.outputs.spectra import table_text
from mak_mpi.io.simulations.read import Catalog, read_catalog
from mak_mpi.mesh.field import Field
from mak_mpi.mesh.mesh import Mesh, default_nmesh
from mak_mpi.mesh.painting import RESAMPLERS, density_contrast, require_room_to_paint
from mak_mpi.mesh.spectra import correlation_function, power_spectrum
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.parallel.report import log
from mak_mpi.plots.canvas import require_picture
from mak_mpi.plots.curves import plot_correlation_function, plot_spectra


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_input(parser, "particles, a result with a mesh, or a 3-D .npy mesh")
    options.add_output(parser, "the table to write (default: print it)", required=False)
    add = parser.add_argument
    add("--use", choices=("mesh", "particles"), help="default: a snapshot's particles, and any other file's mesh")
    add(
        "--cross",
        type=Path,
        metavar="FILE",
        help="also P_cross, r(k) and the propagator, against this file's mesh or points",
    )
    add("--xi", action="store_true", help="write the correlation function instead")
    add("--plot", type=Path, metavar="PICTURE", help="also draw it")
    add("--los", choices=options.AXES, help="of the multipoles (default: that of --to-redshift-space, or z)")
    add = parser.add_argument_group("bins").add_argument
    for name, default in (("kmin", "half a bin"), ("kmax", "Nyquist"), ("dk", "the fundamental")):
        add(f"--{name}", type=float, help=f"h/Mpc (default: {default})")
    add("--rmax", type=float, help="Mpc/h (default: half the box)")
    add("--dr", type=float, help="Mpc/h (default: a cell)")
    group = parser.add_argument_group("painting particles")
    options.add_mesh(group)
    group.add_argument("--resampler", choices=RESAMPLERS, default="tsc", help="default: tsc")
    group.add_argument("--no-interlacing", action="store_true")
    group.add_argument("--keep-shotnoise", action="store_true", help="do not subtract the Poisson power")


def _painted(catalog: Catalog, arguments: argparse.Namespace, comm: Comm) -> Field:
    nmesh = arguments.nmesh or default_nmesh(comm.allreduce(len(catalog.ids)), catalog.boxsize)
    require_room_to_paint(len(catalog.ids), nmesh, comm, arguments.fft)
    mesh = Mesh(nmesh, catalog.boxsize, comm, arguments.fft)
    return density_contrast(mesh, catalog.positions, catalog.masses, arguments.resampler, not arguments.no_interlacing)


def _means_mesh(path: Path) -> bool:
    if not holds_mesh(path) or not h5py.is_hdf5(path):
        return holds_mesh(path)
    with open_hdf5(path) as file:
        return file.attrs.get("kind") != "snapshot"


def _field(arguments: argparse.Namespace, comm: Comm) -> Field:
    if arguments.use == "particles" or not (arguments.use or on_root(comm, lambda: _means_mesh(arguments.input))):
        return _painted(options.read_input(arguments, comm), arguments, comm)
    for name in options.given(arguments, "subsample", "to_redshift_space", "masses", "types"):
        raise InputError(f"--{name.replace('_', '-')} does not apply to the mesh of {arguments.input}. Leave it out.")
    field = read_field(arguments.input, boxsize=arguments.box, fft=arguments.fft, mpicomm=comm)
    log(comm, f"read a mesh of {field.nmesh} with the window {field.window} and growth {field.growth:.4g}")
    return field


def run(arguments: argparse.Namespace, comm: Comm) -> None:
    options.check_output(arguments, comm, [arguments.input, arguments.cross, arguments.masses])
    if arguments.plot:
        on_root(comm, lambda: require_picture(arguments.plot, arguments.overwrite))
    if arguments.xi and arguments.cross:
        raise InputError("--xi gives a field's own correlation function. Leave out --cross.")
    field, los, reference = _field(arguments, comm), options.line_of_sight(arguments), None
    if arguments.cross and on_root(comm, lambda: holds_mesh(arguments.cross)):
        reference = read_field(arguments.cross, boxsize=field.boxsize, fft=arguments.fft, mpicomm=comm)
    elif arguments.cross:
        reference = _painted(read_catalog(arguments.cross, boxsize=field.boxsize, mpicomm=comm), arguments, comm)
    if arguments.xi:
        xi = correlation_function(field, los=los, **options.given(arguments, "rmax", "dr"))
        text = table_text("correlation function", asdict(xi))
    else:
        bins = options.given(arguments, "kmin", "kmax", "dk")
        spectrum = power_spectrum(field, reference, los=los, subtract_shotnoise=not arguments.keep_shotnoise, **bins)
        text = table_text("power spectrum", asdict(spectrum))

    def report() -> None:
        if arguments.output:
            write_text(arguments.output, text, arguments.overwrite)
        else:
            print(text, end="", flush=True)
        if arguments.plot and arguments.xi:
            plot_correlation_function(xi, arguments.plot)
        elif arguments.plot:
            plot_spectra({arguments.input.name: spectrum}, arguments.plot)

    on_root(comm, report)
