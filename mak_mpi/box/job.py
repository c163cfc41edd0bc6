"""A box's job: its checks, its checkpoint, and the stages in their order.

`reconstruct`, the command of that name and `calibrate` all call `run_job`. `remesh` calls `remesh_result`.
"""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mak_mpi._kernels import instruction_set
from mak_mpi.box.conditions import require_move_declared, with_dust_of
from mak_mpi.box.dust import dust_count
from mak_mpi.box.galaxies import with_galaxy_dust, with_proxy_masses
from mak_mpi.box.particles import Particles
from mak_mpi.box.resources import file_bytes, reconstruction_bytes
from mak_mpi.box.result import (
    PROXY_STRENGTH,
    Reconstruction,
    cells_of,
    comm_of,
    is_result_of,
    solved_result,
    tracers_of,
)
from mak_mpi.box.settings import BoxSettings
from mak_mpi.box.stages import add_dust, analytic_field, choose_estimator, output_mesh, pose_transport, solve_posed
from mak_mpi.cosmology.redshift_space import MOVED_ALONG
from mak_mpi.errors import InputError
from mak_mpi.estimators.calibrated.calibration import Calibration
from mak_mpi.estimators.calibrated.estimator import NO_PROXY_WEIGHTS, unless_shipped
from mak_mpi.io.outputs.atomic import require_writable
from mak_mpi.io.outputs.checkpoint import Checkpoint, box_fingerprint
from mak_mpi.io.outputs.checksums import require_intact
from mak_mpi.io.outputs.hdf5_output import require_shared_space
from mak_mpi.mesh.mesh import local_voxels
from mak_mpi.parallel.collective import Comm, on_root, reduce_number
from mak_mpi.parallel.memory import require_memory
from mak_mpi.parallel.peak import job_peak_memory_bytes
from mak_mpi.parallel.report import Timings, warn_user
from mak_mpi.transport.solver import Transport


@dataclass(frozen=True)
class ResultFile:
    """Where a job writes its result. `input_description` says how its input was read, and goes into the file."""

    path: Path
    overwrite: bool
    input_description: dict[str, str]


@dataclass(frozen=True)
class BoxJob:
    """Everything about a job but its points.

    Attributes
    ----------
    box
        The box's three sides, in Mpc/h.
    calibration
        Weights for the calibrated estimator, or None for the shipped ones.
    petsc_options
        Options for the linear solves.
    checkpoint
        A file that is written after each Newton step, and removed at the end.
    resume
        Whether to go on from what an earlier run has left. Otherwise its checkpoint is dropped.
    stop
        Asked after each checkpoint whether the run should end there.
    output
        The file to write, if any. The checkpoint stays until that is safe.
    memory_remedy
        What to advise if the job does not fit, in the words of the interface that it came through.
    """

    box: np.ndarray
    settings: BoxSettings
    calibration: Calibration | None = None
    petsc_options: Mapping[str, Any] | None = None
    checkpoint: Path | None = None
    resume: bool = True
    stop: Callable[[], bool] | None = None
    output: ResultFile | None = None
    memory_remedy: str = "fewer points or a smaller nmesh"


class AlreadyFinished(Exception):
    """Raised on every rank, in place of a result, when a resumed job finds that its output is already written."""


def _require_calibrated(settings: BoxSettings) -> None:
    if not settings.mesh.is_calibrated:
        raise InputError(f"a calibration does not apply to {settings.mesh.estimator}. Choose the estimator calibrated.")


def _require_feasible(cell_count: int, box: np.ndarray, settings: BoxSettings, remedy: str, comm: Comm) -> None:
    """Collective. Refuse a job that does not fit in memory, or whose mesh cannot be laid out on these ranks."""
    voxels = 0.0
    if settings.mesh:
        voxels = local_voxels(settings.mesh.shape(cell_count, box), comm, settings.mesh.fft)
    needed = reconstruction_bytes(cell_count, comm.size, voxels, settings.mesh.estimator)
    require_memory(needed, comm, remedy)
    if settings.mesh:
        output_mesh(cell_count, box, settings.mesh, comm)


def _require_room(job: BoxJob, tracers: Particles, comm: Comm) -> None:
    """Collective. Refuse a job for which the memory or the disk is too small."""
    tracer_count = comm.allreduce(len(tracers))
    cell_count = tracer_count + dust_count(tracer_count, job.settings.dust)
    _require_feasible(cell_count, job.box, job.settings, job.memory_remedy, comm)
    if job.output is not None:
        require_shared_space(job.output.path, file_bytes(cell_count, job.box, job.settings), comm)


def _is_finished(job: BoxJob, fingerprint: str, comm: Comm) -> bool:
    """Collective. Whether the output holds this job's result: a run can be killed between writing that and exiting.

    Any other file in its place is refused, unless it may be overwritten.
    """
    output = job.output
    if output is None:
        return False
    try:
        if on_root(comm, lambda: is_result_of(output.path, fingerprint, job.settings, job.calibration)):
            require_intact(output.path, comm)
            return True
    except InputError:
        if not output.overwrite:
            raise
    on_root(comm, lambda: require_writable(output.path, output.overwrite))
    return False


def _remove(checkpoint: Checkpoint | None) -> None:
    if checkpoint is not None:
        checkpoint.remove()


def _naming_the_kept_solve(job: BoxJob, checkpoint: Checkpoint | None) -> AbstractContextManager[None]:
    """Makes a failure after the solve advise --resume. Only the command has that option, and only it has an output."""
    if job.output is None or checkpoint is None:
        return nullcontext()
    return checkpoint.guarding()


def _statistics(transport: Transport, cell_count: int, comm: Comm) -> dict[str, Any]:
    """Collective. The solver's counts, and what describes the whole run."""
    squares = reduce_number(comm, np.vdot(transport.displacement, transport.displacement))
    return transport.statistics | {
        "rms_displacement": (squares / cell_count) ** 0.5,
        "ranks": comm.size,
        "kernel": instruction_set(),
    }


def _warn_unless_shipped_weights_suit(tracers: Particles, box: np.ndarray, settings: BoxSettings, comm: Comm) -> None:
    """Collective. Without a mesh no weights are applied and the cells are right, so this is no refusal."""
    try:
        choose_estimator(tracers, box, settings, None, comm)
    except InputError as error:
        warn_user(comm, f"remesh will refuse the estimator calibrated for these cells: {error}")


def _run_stages(
    job: BoxJob, tracers: Particles, fingerprint: str, checkpoint: Checkpoint | None, comm: Comm, clock: Timings
) -> Reconstruction:
    """Collective. From the tracers to the result in memory."""
    box = job.box
    settings = job.settings
    wants_calibrated_field = bool(settings.mesh) and settings.mesh.is_calibrated

    # Weights that do not suit these points are refused before the solve, so that no time is lost.
    if wants_calibrated_field or job.calibration is not None:
        with clock.phase("checks"):
            estimator = choose_estimator(tracers, box, settings, job.calibration, comm)
    elif settings.mesh.is_calibrated:
        with clock.phase("checks"):
            _warn_unless_shipped_weights_suit(tracers, box, settings, comm)

    particles = tracers
    if settings.dust:
        with clock.phase("dust"):
            particles = add_dust(tracers, box, settings, comm)
    cell_count = comm.allreduce(len(particles))

    problem = pose_transport(particles, box, settings, comm, clock)
    transport = solve_posed(problem, settings.space, job.petsc_options, checkpoint)

    delta = None
    if settings.mesh and not wants_calibrated_field:
        with clock.phase("mesh"):
            delta = analytic_field(problem, output_mesh(cell_count, box, settings.mesh, comm), settings)
    del problem  # the calibrated estimator needs only the rows, and can use the diagram's memory

    result = solved_result(particles, len(tracers), transport, box, settings, fingerprint, comm)
    result.statistics = _statistics(transport, cell_count, comm)
    if particles.proxy is not None:
        result.proxy_score = particles.proxy.scores
        result.statistics[PROXY_STRENGTH] = particles.proxy.strength
    result.delta = delta
    result.calibration = job.calibration
    if wants_calibrated_field:
        with clock.phase("mesh"):
            mesh = output_mesh(cell_count, box, settings.mesh, comm)
            result.delta, result.calibration = estimator.field(cells_of(result), mesh, settings.growth)

    result.statistics["peak_memory_bytes"] = job_peak_memory_bytes(comm)
    result.timings = comm.bcast(dict(clock.seconds))
    return result


def run_job(
    job: BoxJob, tracers: Particles, comm: Comm, clock: Timings, mass_proxy: np.ndarray | None = None
) -> Reconstruction:
    """Collective. Reconstruct these tracers, and write the result if the job has an output.

    The result may share the tracers' arrays. A job that has an output and resumes may raise AlreadyFinished.
    """
    if mass_proxy is not None:
        if job.calibration is not None:
            raise InputError(NO_PROXY_WEIGHTS)
        with clock.phase("checks"):
            tracers = with_proxy_masses(tracers, mass_proxy, job.box, job.settings.mesh.fft, comm)
    if job.calibration is not None:
        _require_calibrated(job.settings)
        job = replace(job, settings=with_dust_of(job.calibration, job.settings, job.box, comm))
    elif job.settings.are_for_galaxies:
        job = replace(job, settings=with_galaxy_dust(tracers, job.box, job.settings, comm))

    with clock.phase("checkpoints"):
        fingerprint = box_fingerprint(
            tracers.positions, tracers.masses, [job.box.tolist(), job.settings.problem()], comm
        )
    checkpoint = None
    if job.checkpoint is not None:
        checkpoint = Checkpoint(job.checkpoint, fingerprint, job.stop, comm, clock)

    if job.resume and _is_finished(job, fingerprint, comm):
        _remove(checkpoint)
        raise AlreadyFinished
    with clock.phase("checks"):
        _require_room(job, tracers, comm)
    if not job.resume:
        _remove(checkpoint)

    with _naming_the_kept_solve(job, checkpoint):
        result = _run_stages(job, tracers, fingerprint, checkpoint, comm, clock)
        if job.output is not None:
            result.input = job.output.input_description
            with clock.phase("writing"):
                result.save(job.output.path, overwrite=job.output.overwrite)
    _remove(checkpoint)
    return result


def remesh_result(result: Reconstruction, settings: BoxSettings, calibration: Calibration | None) -> Reconstruction:
    """Collective. A copy of the result with the mesh of `settings`, which must be the result's own in all else."""
    comm = comm_of(result)
    clock = Timings()
    box = result.boxsize
    if calibration is not None:
        _require_calibrated(settings)
    cell_count = comm.allreduce(len(result.psi))
    _require_feasible(cell_count, box, settings, "a smaller --nmesh", comm)

    if settings.mesh.is_calibrated:
        if calibration is None:
            calibration = unless_shipped(result.calibration)
        require_move_declared(result.input.get(MOVED_ALONG), settings, calibration)
        with clock.phase("mesh"):
            estimator = choose_estimator(tracers_of(result), box, settings, calibration, comm)
            mesh = output_mesh(cell_count, box, settings.mesh, comm)
            delta, calibration = estimator.field(cells_of(result), mesh, settings.growth)
    else:
        particles = Particles(result.position, result.mass, result.id)
        problem = pose_transport(particles, box, settings, comm, clock)
        problem.restore(result.psi)
        with clock.phase("mesh"):
            delta = analytic_field(problem, output_mesh(cell_count, box, settings.mesh, comm), settings)

    timings = result.timings | {"mesh": comm.bcast(sum(clock.seconds.values()))}
    return replace(result, delta=delta, calibration=calibration, settings=settings.flat(), timings=timings)
