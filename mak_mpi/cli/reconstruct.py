import argparse
import json
from pathlib import Path
from typing import Any

import h5py

from mak_mpi.box.result import stored_calibration
from mak_mpi.box.settings import DUST_MODELS, ESTIMATORS, BoxSettings
from mak_mpi.box.stages import BoxStages, Particles
from mak_mpi.cli import options, solving
from mak_mpi.errors import InputError
from mak_mpi.estimators.calibrated.estimator import unless_shipped
from mak_mpi.estimators.calibrated.weights import as_calibration
from mak_mpi.io.hdf5 import open_hdf5
from mak_mpi.io.outputs.atomic import require_writable
from mak_mpi.io.outputs.checkpoint import Checkpoint, checkpoint_beside
from mak_mpi.io.outputs.checksums import require_intact
from mak_mpi.io.outputs.hdf5_output import require_shared_space
from mak_mpi.io.parsing import parsing
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.parallel.report import Timings, log

_SETTINGS = (
    "tol",
    "growth_rate",
    "dust",
    "bias",
    "mass_fraction",
    "dust_points",
    "dust_smoothing",
    "nmesh",
    "redshift_out",
    "estimator",
    "fft",
)


def add_mesh_arguments(group: Any) -> None:
    options.add_mesh(group, "1.5 cells a mean spacing")
    group.add_argument("--redshift-out", type=float, metavar="Z", help="of the mesh (default: 9)")
    group.add_argument("--estimator", choices=ESTIMATORS, help="how cells become a density (default: zeldovich)")
    group.add_argument(
        "--calibration", type=Path, metavar="FILE", help="from calibrate; implies --estimator calibrated"
    )


def implied_estimator(arguments: argparse.Namespace) -> dict[str, Any]:
    return {"estimator": "calibrated"} if arguments.calibration else {}


def add_dust_arguments(group: Any, bias: str, fraction: str) -> None:
    add = group.add_argument
    add("--dust", choices=DUST_MODELS, help="add points that carry the mass which is not in the tracers")
    add("--mass-fraction", type=float, metavar="F", help=f"the tracers' share of the matter (default: {fraction})")
    add("--bias", type=float, metavar="B", help=bias)
    add("--dust-points", type=int, metavar="N", help="about how many (default: 2 a tracer, at least 32^3)")
    add("--dust-smoothing", type=float, metavar="R", help="in Mpc/h (default: half the tracers' spacing)")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_input(parser)
    options.add_output(parser, "the HDF5 file to write")
    solving.add_arguments(parser, "OUTPUT.checkpoint")
    group = parser.add_argument_group("mesh")
    add_mesh_arguments(group)
    group.add_argument("--no-mesh", action="store_true", help="write only the particles")
    options.add_redshift_space(parser.add_argument_group("redshift space"))
    group = parser.add_argument_group("biased tracers")
    add_dust_arguments(group, "of the mass-weighted tracers, for smoothed dust", "from their masses")


def _claim_files(arguments: argparse.Namespace, checkpoint: Path, comm: Comm) -> None:
    inputs = [arguments.input, arguments.masses, arguments.calibration]
    on_root(comm, lambda: require_writable(arguments.output, arguments.overwrite or arguments.resume, inputs))
    on_root(comm, lambda: require_writable(checkpoint, True, inputs))
    options.reserve_output(arguments, comm, [checkpoint])
    solving.require_checkpoint_wanted(arguments, checkpoint, comm)


def _describes(output: Path, identity: str, stages: BoxStages) -> bool:
    if not (output.exists() and h5py.is_hdf5(output)):
        return False
    with parsing(output), open_hdf5(output) as file:
        stored = unless_shipped(stored_calibration(file.attrs, output))
        theirs = file.attrs.get("fingerprint"), file.attrs.get("settings"), stored and stored.name
    return theirs == (identity, json.dumps(stages.settings.flat()), stages.calibration and stages.calibration.name)


def _is_finished(arguments: argparse.Namespace, identity: str, stages: BoxStages, comm: Comm) -> bool:
    """A run can be killed between writing its result and exiting."""
    try:
        if on_root(comm, lambda: _describes(arguments.output, identity, stages)):
            require_intact(arguments.output, comm)
            return True
    except InputError:
        if not arguments.overwrite:
            raise
    on_root(comm, lambda: require_writable(arguments.output, arguments.overwrite))
    return False


def _facts_used(arguments: argparse.Namespace) -> list[str]:
    weighs_tracers = arguments.dust and arguments.mass_fraction is None
    return [*(() if arguments.no_mesh else options.COSMOLOGY), *(("Omega_m", "mass unit") if weighs_tracers else ())]


def _summary(statistics: dict[str, Any], rows: int) -> str:
    return (
        "{newton_steps} Newton steps, {diagrams} diagrams, {local_updates} local updates, {linear_iterations} CG "
        "iterations; rms displacement {rms_displacement:.4f} Mpc/h\n"
        "{ranks} rank(s): ghost fraction {ghost_fraction:.3f}, load imbalance {load_imbalance:.3f}, "
    ).format(**statistics) + (
        f"{statistics['bytes_sent'] / 1e6:.1f} MB sent outside PETSc, peak memory "
        f"{statistics['peak_memory_bytes'] / 1e9:.2f} GB ({statistics['peak_memory_bytes'] / rows:.0f} bytes a point)"
    )


def run(arguments: argparse.Namespace, comm: Comm) -> None:
    clock, stop = Timings(), solving.stop_condition(arguments.max_time)
    petsc_options = solving.parse_petsc_options(arguments.petsc_options)
    choices = implied_estimator(arguments) | options.given(arguments, *_SETTINGS)
    choices["los"] = options.line_of_sight(arguments)
    BoxSettings.from_flat(mesh=False, **choices)  # a mistake in them need not wait for the input
    calibration = as_calibration(arguments.calibration, comm)
    _claim_files(arguments, checkpoint_beside(arguments.output), comm)
    with clock.phase("reading"):
        catalog = options.read_input(arguments, comm, uses=_facts_used(arguments))
    settings = BoxSettings.from_flat(
        mesh=not arguments.no_mesh, redshift=catalog.redshift, omega_m=catalog.omega_m, **choices
    )
    tracers = Particles(catalog.positions, catalog.masses, catalog.ids)
    catalog.velocities = None
    stages = BoxStages(catalog.boxsize, settings, comm, clock, calibration)
    stages.default_to_calibration()
    identity = stages.identity(tracers)
    checkpoint = Checkpoint(checkpoint_beside(arguments.output), identity, stop, comm, clock)
    if arguments.resume and _is_finished(arguments, identity, stages, comm):
        checkpoint.remove()
        return log(comm, f"{arguments.output} is already this run's finished result")
    with clock.phase("checks"):
        cells = stages.cell_count(tracers)
        stages.require_feasible(cells, "--subsample or a smaller --nmesh")
        require_shared_space(arguments.output, stages.file_bytes(cells), comm)
    if not arguments.resume:
        checkpoint.remove()
    with checkpoint.guarding():
        result = stages.run(tracers, identity, petsc_options, checkpoint)
        result.input = catalog.description
        with clock.phase("writing"):
            result.save(arguments.output, overwrite=arguments.overwrite)
    checkpoint.remove()
    log(comm, f"wrote {arguments.output}: max |V/m - 1| = {result.max_volume_error:.2e}")
    log(comm, _summary(result.statistics, comm.allreduce(len(result.psi))))
    log(comm, clock.summary())
