"""MAK reconstruction: solve the transport problem, then move the cells back and put them on a mesh.

Plane-parallel redshift space is the same problem with the line of sight divided by sqrt(1 + f).
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mak_mpi._kernels import instruction_set
from mak_mpi.cosmology.growth import PLANCK15_OMEGA_M
from mak_mpi.errors import InputError
from mak_mpi.io.checkpoint import Checkpoint, fingerprint
from mak_mpi.mesh.grid import Field, Mesh, local_voxels
from mak_mpi.parallel.arrays import return_to_root, spread_evenly
from mak_mpi.parallel.collective import Comm, comm_or_world, fail_together, offset_and_total
from mak_mpi.parallel.memory import require_memory
from mak_mpi.parallel.points import boxed_points, require_unmasked
from mak_mpi.parallel.report import Timings, peak_memory_bytes
from mak_mpi.reconstruction.dust import dust_count, make_dust
from mak_mpi.reconstruction.estimators import estimate_density
from mak_mpi.reconstruction.resources import reconstruction_bytes
from mak_mpi.reconstruction.result import ROW_DATASETS, Reconstruction, read_reconstruction
from mak_mpi.reconstruction.settings import Settings
from mak_mpi.transport.solver import Problem


def _problem(
    positions: np.ndarray, masses: np.ndarray | None, box: np.ndarray, settings: Settings, comm: Comm, clock: Timings
) -> Problem:
    squeeze = np.sqrt(settings.space.distortion)
    return Problem(
        positions / squeeze if settings.space.growth_rate else positions,
        masses,
        box / squeeze,
        settings.tol,
        comm,
        clock,
    )


def require_feasible(count: int, box: np.ndarray, settings: Settings, comm: Comm, remedy: str) -> None:
    """Collective. Before the solve: the job fits in memory, and its mesh can be laid out on these ranks."""
    shape = settings.mesh.shape(count, box)
    voxels = local_voxels(shape, comm, settings.mesh.fft) if settings.mesh else 0
    require_memory(reconstruction_bytes(count, comm.size, voxels, settings.mesh.estimator), comm, remedy)
    if settings.mesh:
        Mesh(shape, box, comm, settings.mesh.fft)


def result_bytes(count: int, box: np.ndarray, settings: Settings) -> int:
    """The size of the result's file and of the checkpoint, which is there until the end."""
    doubles = 11 + 3 * bool(settings.dust) + 3 * bool(settings.space.growth_rate)
    return 8 * (doubles * count + bool(settings.mesh) * math.prod(settings.mesh.shape(count, box)))


def _density(problem: Problem, count: int, box: np.ndarray, settings: Settings, clock: Timings) -> Field:
    with clock.phase("mesh"):
        mesh = Mesh(settings.mesh.shape(count, box), box, problem.diagram.comm, settings.mesh.fft)
        return estimate_density(problem.diagram, mesh, settings)


def identity_of(
    positions: np.ndarray, masses: np.ndarray | None, box: np.ndarray, settings: Settings, comm: Comm
) -> str:
    return fingerprint(positions, masses, [box.tolist(), settings.problem()], comm)


def run_reconstruction(
    points: tuple[np.ndarray, np.ndarray | None, np.ndarray],
    box: np.ndarray,
    settings: Settings,
    identity: str,
    comm: Comm,
    clock: Timings,
    petsc_options: Mapping[str, Any] | None = None,
    checkpoint: Checkpoint | None = None,
) -> Reconstruction:
    """Collective. `points` are checked positions, masses and IDs. The checkpoint is left for the caller to remove."""
    positions, masses, ids = points
    tracers = len(positions)
    if settings.dust:
        with clock.phase("dust"):
            if dust := make_dust(positions, masses, box, settings, comm):
                first = offset_and_total(len(dust[1]), comm)[0]
                ids = np.concatenate([ids, np.arange(first, first + len(dust[1]), dtype=ids.dtype)])
                masses = np.concatenate([np.ones(tracers) if masses is None else masses, dust[1]])
                positions = np.concatenate([positions, dust[0]])
    problem = _problem(positions, masses, box, settings, comm, clock)
    transport = problem.solve(petsc_options, checkpoint)
    transport.displacement *= np.sqrt(settings.space.distortion)
    transport.volume *= np.sqrt(settings.space.distortion).prod()
    count = comm.allreduce(len(positions))
    delta = _density(problem, count, box, settings, clock) if settings.mesh else None
    statistics = transport.statistics | {
        "rms_displacement": (comm.allreduce(float(np.vdot(*[transport.displacement] * 2))) / count) ** 0.5,
        "peak_memory_bytes": comm.allreduce(peak_memory_bytes()),
        "ranks": comm.size,
        "kernel": instruction_set(),
    }
    return Reconstruction(
        ids,
        positions,
        np.ones(len(ids)) if masses is None else masses,
        transport.psi,
        transport.volume,
        transport.displacement,
        np.arange(len(ids)) >= tracers,
        delta,
        box,
        transport.max_volume_error,
        settings.flat(),
        statistics,
        comm.bcast(dict(clock.seconds)),
        identity,
        comm,
    )


def _checked_ids(ids: ArrayLike | None, count: int, comm: Comm, mpiroot: int | None) -> np.ndarray:
    offset, total = offset_and_total(count, comm)
    passed = mpiroot in (None, comm.rank) and ids is not None
    if not comm.allreduce(passed):
        return np.arange(offset, offset + count)
    require_unmasked(ids if passed else None, "IDs", comm)
    expected = count if mpiroot is None else total * (comm.rank == mpiroot)
    with fail_together(comm):
        values = np.asarray(ids if passed else [])
        if values.shape != (expected,) or (expected and values.dtype.kind not in "iu"):
            raise InputError(f"the IDs are {values.dtype} of shape {values.shape}. Pass one integer for each position.")
    values = values.astype(np.uint64 if comm.allreduce(values.dtype.kind == "u" and values.itemsize == 8) else np.int64)
    return values if mpiroot is None else spread_evenly(values, comm)


def reconstruct(
    positions: ArrayLike | None,
    *,
    boxsize: ArrayLike,
    masses: ArrayLike | None = None,
    ids: ArrayLike | None = None,
    nmesh: ArrayLike | None = None,
    mesh: bool = True,
    redshift: float = 0.0,
    redshift_out: float = 9.0,
    omega_m: float = PLANCK15_OMEGA_M,
    estimator: str = "zeldovich",
    growth_rate: float = 0.0,
    los: str = "z",
    dust: str | None = None,
    bias: float | None = None,
    mass_fraction: float | None = None,
    dust_points: int | None = None,
    dust_smoothing: float | None = None,
    tol: float = 1e-3,
    fft: str = "mpi4py-fft",
    petsc_options: Mapping[str, Any] | None = None,
    checkpoint: str | PathLike[str] | None = None,
    check_box: bool = True,
    mpicomm: Comm | None = None,
    mpiroot: int | None = None,
) -> Reconstruction:
    """Collective. Reconstruct (N, 3) positions in Mpc/h, at `redshift`, in a periodic box.

    Each rank passes its own rows and gets theirs back; with `mpiroot`, that rank passes and gets them all.

    nmesh, mesh: the mesh's size, 1.5 cells a mean spacing by default; or no mesh.
    estimator: zeldovich, linear, 2lpt or hybrid.
    growth_rate, los: f above 0 says that the positions are in redshift space along the axis x, y or z.
    dust: uniform or smoothed, for tracers that hold only `mass_fraction` of the matter. That defaults to what their
        masses in Msun/h add up to. Smoothed dust needs their `bias`.
    tol: the largest |volume / target - 1| to accept.
    checkpoint: a file that is written after each step, resumed from if it exists, and removed at the end.
    check_box: whether points that do not fill the box once give an InputWarning.
    """
    settings = Settings.from_flat(
        tol=tol,
        redshift=redshift,
        omega_m=omega_m,
        growth_rate=growth_rate,
        los=los,
        dust=dust,
        bias=bias,
        mass_fraction=mass_fraction,
        dust_points=dust_points,
        dust_smoothing=dust_smoothing,
        mesh=mesh,
        nmesh=nmesh,
        redshift_out=redshift_out,
        estimator=estimator,
        fft=fft,
    )
    comm, clock = comm_or_world(mpicomm), Timings()
    points, weights, box = boxed_points(positions, masses, boxsize, comm, mpiroot, check_box)
    rows = points.copy(), None if weights is None else weights.copy(), _checked_ids(ids, len(points), comm, mpiroot)
    del points
    count = comm.allreduce(len(rows[0]))
    require_feasible(count + dust_count(count, settings), box, settings, comm, "fewer points or a smaller nmesh")
    identity = identity_of(rows[0], rows[1], box, settings, comm)
    saved = None if checkpoint is None else Checkpoint(Path(checkpoint), identity, None, comm, clock)
    result = run_reconstruction(rows, box, settings, identity, comm, clock, petsc_options, saved)
    if saved:
        saved.remove()
    if mpiroot is not None:
        order = np.argsort(return_to_root(result.is_dust, comm, mpiroot), kind="stable")
        for name in ROW_DATASETS:
            setattr(result, name, return_to_root(getattr(result, name), comm, mpiroot)[order])
    return result


def remesh(
    result: Reconstruction | str | PathLike[str],
    *,
    nmesh: ArrayLike | None = None,
    redshift_out: float | None = None,
    estimator: str | None = None,
    fft: str = "mpi4py-fft",
    mpicomm: Comm | None = None,
) -> Reconstruction:
    """Collective. A result, or its file, with a new mesh and no new solve. What is not given stays as it was."""
    if not isinstance(result, Reconstruction):
        result = read_reconstruction(result, mesh=False, mpicomm=mpicomm)
    given = {"nmesh": nmesh, "redshift_out": redshift_out, "estimator": estimator, "fft": fft, "mesh": True}
    changes: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    settings = Settings.from_flat(**result.settings | changes)
    comm, clock = result._comm, Timings()
    count = comm.allreduce(len(result.psi))
    require_feasible(count, result.boxsize, settings, comm, "a smaller --nmesh")
    problem = _problem(result.position, result.mass, result.boxsize, settings, comm, clock)
    problem.restore(result.psi)
    delta = _density(problem, count, result.boxsize, settings, clock)
    timings = result.timings | {"mesh": comm.bcast(sum(clock.seconds.values()))}
    return replace(result, delta=delta, settings=settings.flat(), timings=timings)
