"""The power command: the power spectrum or the correlation function of a periodic box."""

import argparse
from dataclasses import asdict
from pathlib import Path

import h5py

from mak_mpi.bao.forecast import Forecast, forecast_errors
from mak_mpi.cli import options
from mak_mpi.cosmology.redshift_space import MOVED_ALONG
from mak_mpi.errors import InputError
from mak_mpi.io.hdf5 import open_hdf5
from mak_mpi.io.outputs.atomic import write_text
from mak_mpi.io.outputs.reading import holds_mesh, read_field
from mak_mpi.io.outputs.spectra import table_text
from mak_mpi.io.simulations.formats.own_catalog import KINDS
from mak_mpi.io.simulations.read import Catalog, read_catalog
from mak_mpi.mesh.field import Field
from mak_mpi.mesh.mesh import Mesh, default_nmesh
from mak_mpi.mesh.painting import RESAMPLERS, density_contrast, require_room_to_paint
from mak_mpi.mesh.spectra import CorrelationFunction, PowerSpectrum, correlation_function, power_spectrum
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.parallel.report import log
from mak_mpi.plots.canvas import require_picture
from mak_mpi.plots.curves import plot_correlation_function, plot_spectra

PARTICLE_OPTIONS = ("subsample", "to_redshift_space", "masses", "types")  # refused for a mesh


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_input(parser, "a snapshot or catalogue, a result that has a mesh, or a 3-D .npy mesh")
    options.add_output(parser, "the text table to write (default: print it)", required=False)
    add = parser.add_argument
    add(
        "--use",
        choices=("mesh", "particles"),
        help="what to measure in a file that has both (default: a simulation's points, and any other file's mesh)",
    )
    add(
        "--cross",
        type=Path,
        metavar="FILE",
        help="compare with this file's mesh, or else its points: adds the cross-spectrum, the correlation r(k) and "
        "the propagator. A mesh is taken for the linear field, and gives a forecast of the BAO errors",
    )
    add("--xi", action="store_true", help="measure the correlation function instead")
    add("--plot", type=Path, metavar="PICTURE", help="also draw the result in this file")
    add("--los", choices=options.AXES, help="the line of sight (default: the axis of --to-redshift-space, or z)")

    add = parser.add_argument_group("bins").add_argument
    add("--kmin", type=float, help="the lower edge of the first bin, in h/Mpc (default: half a bin)")
    add("--kmax", type=float, help="the upper edge of the last bin, in h/Mpc (default: the mesh's Nyquist frequency)")
    add("--dk", type=float, help="the width of a bin, in h/Mpc (default: 2 pi over the box's shortest side)")
    add("--rmax", type=float, help="with --xi, the largest separation in Mpc/h (default: half the shortest side)")
    add("--dr", type=float, help="with --xi, the width of a bin in Mpc/h (default: one voxel)")

    group = parser.add_argument_group("painting particles on a mesh")
    options.add_mesh(group)
    add = group.add_argument
    add("--resampler", choices=RESAMPLERS, default="tsc", help="how a point is spread over voxels (default: tsc)")
    add("--no-interlacing", action="store_true", help="paint once instead of twice, which is faster but aliases more")
    add("--keep-shotnoise", action="store_true", help="do not subtract the points' Poisson noise from the monopole")


def _painted(catalog: Catalog, arguments: argparse.Namespace, comm: Comm) -> Field:
    nmesh = arguments.nmesh
    if nmesh is None:
        nmesh = default_nmesh(comm.allreduce(len(catalog.ids)), catalog.boxsize)
    require_room_to_paint(len(catalog.ids), nmesh, comm, arguments.fft)
    mesh = Mesh(nmesh, catalog.boxsize, comm, arguments.fft)
    interlacing = not arguments.no_interlacing
    return density_contrast(mesh, catalog.positions, catalog.masses, arguments.resampler, interlacing)


def _mesh_is_meant(path: Path) -> bool:
    """Whether it is, if --use does not say. A simulation's mesh is only the linear field that it started from."""
    if not holds_mesh(path):
        return False
    if not h5py.is_hdf5(path):
        return True
    with open_hdf5(path) as file:
        return file.attrs.get("kind") not in ("snapshot", *KINDS.values())


def _input_field(arguments: argparse.Namespace, comm: Comm) -> tuple[Field, str | None]:
    """Collective. With the axis along which its points were moved, if that is known."""
    if arguments.use is None:
        uses_mesh = on_root(comm, lambda: _mesh_is_meant(arguments.input))
    else:
        uses_mesh = arguments.use == "mesh"
    if not uses_mesh:
        catalog = options.read_input(arguments, comm)
        return _painted(catalog, arguments, comm), catalog.description.get(MOVED_ALONG)

    for name in PARTICLE_OPTIONS:
        if getattr(arguments, name) is not None:
            flag = "--" + name.replace("_", "-")
            raise InputError(f"{flag} does not apply to the mesh of {arguments.input}. Leave it out.")
    field = read_field(arguments.input, boxsize=arguments.box, fft=arguments.fft, mpicomm=comm)
    log(comm, f"read a mesh of {field.nmesh} with the window {field.window} and growth {field.growth:.4g}")
    return field, None


def _reference_field(arguments: argparse.Namespace, field: Field, comm: Comm) -> Field | None:
    if arguments.cross is None:
        return None
    if on_root(comm, lambda: holds_mesh(arguments.cross)):
        return read_field(arguments.cross, boxsize=field.boxsize, fft=arguments.fft, mpicomm=comm)
    return _painted(read_catalog(arguments.cross, boxsize=field.boxsize, mpicomm=comm), arguments, comm)


def _write_or_print(text: str, arguments: argparse.Namespace) -> None:
    if arguments.output:
        write_text(arguments.output, text, arguments.overwrite)
    else:
        print(text, end="", flush=True)


def _report_xi(xi: CorrelationFunction, arguments: argparse.Namespace) -> None:
    _write_or_print(table_text("correlation function", asdict(xi)), arguments)
    if arguments.plot:
        plot_correlation_function(xi, arguments.plot)


def _report_spectrum(spectrum: PowerSpectrum, arguments: argparse.Namespace) -> None:
    _write_or_print(table_text("power spectrum", asdict(spectrum)), arguments)
    if arguments.plot:
        plot_spectra({arguments.input.name: spectrum}, arguments.plot)


def _report_forecast(forecast: Forecast, arguments: argparse.Namespace, comm: Comm) -> None:
    """As a comment, so that a table which is printed can still be read."""
    line = (
        f"forecast BAO errors for 1 (Gpc/h)^3, from k < {forecast.reach:.2f} h/Mpc: "
        f"alpha_iso {100 * forecast.alpha_iso:.3f}%, alpha_ap {100 * forecast.alpha_ap:.3f}%, "
        "if --cross is the true linear field"
    )
    log(comm, line if arguments.output else f"# {line}")


def run(arguments: argparse.Namespace, comm: Comm) -> None:
    inputs = [arguments.input, arguments.cross, arguments.masses]
    options.check_output(arguments, comm, inputs)
    if arguments.plot:
        on_root(comm, lambda: require_picture(arguments.plot, arguments.overwrite, inputs, arguments.output))
    if arguments.xi and arguments.cross:
        raise InputError("--xi gives a field's own correlation function. Leave out --cross.")

    field, moved_along = _input_field(arguments, comm)
    los = options.line_of_sight(arguments, moved_along, comm)
    if arguments.xi:
        xi = correlation_function(field, los=los, **options.given(arguments, "rmax", "dr"))
        on_root(comm, lambda: _report_xi(xi, arguments))
    else:
        reference = _reference_field(arguments, field, comm)
        bins = options.given(arguments, "kmin", "kmax", "dk")
        spectrum = power_spectrum(field, reference, los=los, subtract_shotnoise=not arguments.keep_shotnoise, **bins)
        on_root(comm, lambda: _report_spectrum(spectrum, arguments))
        if reference is not None and not reference.shotnoise:
            _report_forecast(forecast_errors(field, reference, los), arguments, comm)
