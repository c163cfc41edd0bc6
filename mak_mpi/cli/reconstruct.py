"""The command `reconstruct`: MAK reconstruction of a periodic box."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

from mak_mpi.box.conditions import dust_beside, implied_estimator, require_move_declared
from mak_mpi.box.job import AlreadyFinished, BoxJob, ResultFile, run_job
from mak_mpi.box.particles import Particles
from mak_mpi.box.settings import (
    CALIBRATED,
    DEFAULT_ESTIMATOR,
    DUST_MODELS,
    ESTIMATORS,
    BoxSettings,
    Epoch,
    MeshSettings,
    RedshiftSpace,
)
from mak_mpi.cli import options, solving
from mak_mpi.cosmology.redshift_space import MOVED_ALONG
from mak_mpi.estimators.calibrated.calibration import Calibration, as_calibration
from mak_mpi.io.outputs.atomic import require_writable
from mak_mpi.io.outputs.checkpoint import checkpoint_beside
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.parallel.report import Timings, log


def add_mesh_arguments(group: Any) -> None:
    options.add_mesh(group, "1.5 voxels per mean spacing")
    add = group.add_argument
    add("--redshift-out", type=float, metavar="Z", help="of the mesh (default: 9)")
    add("--estimator", choices=ESTIMATORS, help="how cells become a density (default: zeldovich)")
    add("--calibration", type=Path, metavar="FILE", help="from calibrate; implies --estimator calibrated")


def add_dust_arguments(group: Any, bias_help: str, default_fraction: str) -> None:
    add = group.add_argument
    add("--dust", choices=DUST_MODELS, help="add points that carry the mass which is not in the tracers")
    fraction_help = f"the tracers' share of the matter (default: {default_fraction})"
    add("--mass-fraction", type=float, metavar="F", help=fraction_help)
    add("--bias", type=float, metavar="B", help=bias_help)
    add("--dust-points", type=int, metavar="N", help="about how many (default: 2 per tracer, at least 32^3)")
    add("--dust-smoothing", type=float, metavar="R", help="in Mpc/h (default: half the tracers' spacing)")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_input(parser)
    options.add_output(parser, "the HDF5 file to write")
    solving.add_arguments(parser, "OUTPUT.checkpoint")
    mesh = parser.add_argument_group("mesh")
    add_mesh_arguments(mesh)
    mesh.add_argument("--no-mesh", action="store_true", help="write only the particles")
    options.add_redshift_space(parser.add_argument_group("redshift space"))
    tracers = parser.add_argument_group("biased tracers")
    bias_help = "of the tracers: for smoothed dust, or with --estimator calibrated for the shipped weights for galaxies"
    add_dust_arguments(tracers, bias_help, "from their masses")
    options.add_mass_proxy(tracers)


def _settings_before_reading(arguments: argparse.Namespace, calibration: Calibration | None, comm: Comm) -> BoxSettings:
    """Collective. What can be checked before the input is read: all but its epoch, its axis and the mesh."""
    space = RedshiftSpace(**options.given(arguments, "growth_rate"))
    options.require_one_line_of_sight(arguments, arguments.to_redshift_space)
    estimator = implied_estimator(arguments.estimator, calibration) or DEFAULT_ESTIMATOR
    dust = dust_beside(
        calibration,
        estimator,
        comm,
        dust=arguments.dust,
        bias=arguments.bias,
        mass_fraction=arguments.mass_fraction,
        dust_points=arguments.dust_points,
        dust_smoothing=arguments.dust_smoothing,
    )
    mesh = MeshSettings(
        mesh=False,
        nmesh=arguments.nmesh,
        estimator=estimator,
        **options.given(arguments, "redshift_out", "fft"),
    )
    return BoxSettings(space=space, dust=dust, mesh=mesh, **options.given(arguments, "tol"))


def _reserve_files(arguments: argparse.Namespace, checkpoint: Path, comm: Comm) -> None:
    """Collective. With --resume the output may exist, and the job then decides whether it is its own."""
    inputs = [arguments.input, arguments.masses, arguments.calibration]
    output_may_exist = arguments.overwrite or arguments.resume
    on_root(comm, lambda: options.require_output_writable(arguments, output_may_exist, inputs))
    on_root(comm, lambda: require_writable(checkpoint, True, inputs))
    options.reserve_output(arguments, comm, [checkpoint])
    solving.require_checkpoint_wanted(arguments, checkpoint, comm)


def _facts_used(arguments: argparse.Namespace) -> list[str]:
    """Those of the input's facts on which the result depends. The user is told if they were only assumed."""
    facts: list[str] = []
    if not arguments.no_mesh or (arguments.estimator == CALIBRATED and arguments.bias):
        facts += options.COSMOLOGY
    if arguments.dust and arguments.mass_fraction is None:
        facts += ["Omega_m", "mass unit"]
    return facts


def _summary(statistics: dict[str, Any], cell_count: int) -> str:
    work = (
        f"{statistics['newton_steps']} Newton steps, {statistics['diagrams']} diagrams, "
        f"{statistics['local_updates']} local updates, {statistics['linear_iterations']} CG iterations; "
        f"rms displacement {statistics['rms_displacement']:.4f} Mpc/h"
    )
    memory = statistics["peak_memory_bytes"]
    cost = (
        f"{statistics['ranks']} rank(s): ghost fraction {statistics['ghost_fraction']:.3f}, "
        f"load imbalance {statistics['load_imbalance']:.3f}, "
        f"{statistics['bytes_sent'] / 1e6:.1f} MB sent outside PETSc, "
        f"peak memory {memory / 1e9:.2f} GB ({memory / cell_count:.0f} bytes per point)"
    )
    return f"{work}\n{cost}"


def run(arguments: argparse.Namespace, comm: Comm) -> None:
    clock = Timings()
    stop = solving.stop_condition(arguments.max_time)
    petsc_options = solving.parse_petsc_options(arguments.petsc_options)
    calibration = as_calibration(arguments.calibration, comm)
    settings = _settings_before_reading(arguments, calibration, comm)
    applies_weights = settings.mesh.is_calibrated and not arguments.no_mesh
    if applies_weights:
        require_move_declared(arguments.to_redshift_space, settings, calibration)
    checkpoint = checkpoint_beside(arguments.output)
    _reserve_files(arguments, checkpoint, comm)

    with clock.phase("reading"):
        catalog = options.read_input(arguments, comm, uses=_facts_used(arguments))
    moved_along = catalog.description.get(MOVED_ALONG)
    if applies_weights:
        require_move_declared(moved_along, settings, calibration)
    space = replace(settings.space, los=options.line_of_sight(arguments, moved_along, comm))
    catalog.velocities = None  # frees their memory
    epoch = Epoch(catalog.redshift, catalog.omega_m)
    mesh = replace(settings.mesh, mesh=not arguments.no_mesh)

    job = BoxJob(
        box=catalog.boxsize,
        settings=replace(settings, epoch=epoch, space=space, mesh=mesh),
        calibration=calibration,
        petsc_options=petsc_options,
        checkpoint=checkpoint,
        resume=arguments.resume,
        stop=stop,
        output=ResultFile(arguments.output, arguments.overwrite, catalog.description),
        memory_remedy="--subsample or a smaller --nmesh",
    )
    try:
        tracers = Particles(catalog.positions, catalog.masses, catalog.ids)
        result = run_job(job, tracers, comm, clock, catalog.mass_proxy)
    except AlreadyFinished:
        log(comm, f"{arguments.output} is already this run's finished result")
        return
    log(comm, f"wrote {arguments.output}: max |V/m - 1| = {result.max_volume_error:.2e}")
    log(comm, _summary(result.statistics, comm.allreduce(len(result.psi))))
    log(comm, clock.summary())
