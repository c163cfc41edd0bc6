"""MAK reconstruction of a periodic box, for callers in Python."""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mak_mpi.box.result import ROW_DATASETS, Reconstruction, read_reconstruction
from mak_mpi.box.settings import BoxSettings
from mak_mpi.box.stages import BoxStages, Particles
from mak_mpi.cosmology.growth import PLANCK15_OMEGA_M
from mak_mpi.errors import InputError
from mak_mpi.estimators.calibrated.estimator import unless_shipped
from mak_mpi.estimators.calibrated.weights import Calibration, as_calibration
from mak_mpi.io.outputs.checkpoint import Checkpoint
from mak_mpi.parallel.collective import Comm, comm_or_world, fail_together, offset_and_total
from mak_mpi.parallel.report import Timings
from mak_mpi.parallel.rows import return_to_root, spread_evenly
from mak_mpi.points.boxed import boxed_points
from mak_mpi.points.checks import require_unmasked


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
    calibration: Calibration | str | PathLike[str] | None = None,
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
    estimator: zeldovich, linear, 2lpt, hybrid or calibrated.
    calibration: the last one's weights, or their file; by default the shipped ones. Its dust is the default dust.
    growth_rate, los: f above 0 says that the positions are in redshift space along the axis x, y or z.
    dust: uniform or smoothed, for tracers that hold only `mass_fraction` of the matter. That defaults to what their
        masses in Msun/h add up to. Smoothed dust needs their `bias`.
    tol: the largest |volume / target - 1| to accept.
    checkpoint: a file that is written after each step, resumed from if it exists, and removed at the end.
    check_box: whether points that do not fill the box once give an InputWarning.
    """
    settings = BoxSettings.from_flat(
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
    ids = _checked_ids(ids, len(points), comm, mpiroot)
    tracers = Particles(points.copy(), None if weights is None else weights.copy(), ids)  # the result keeps them
    del points, weights
    stages = BoxStages(box, settings, comm, clock, as_calibration(calibration, comm))
    stages.default_to_calibration()
    stages.require_feasible(stages.cell_count(tracers), "fewer points or a smaller nmesh")
    identity = stages.identity(tracers)
    saved = None if checkpoint is None else Checkpoint(Path(checkpoint), identity, None, comm, clock)
    result = stages.run(tracers, identity, petsc_options, saved)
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
    calibration: Calibration | str | PathLike[str] | None = None,
    fft: str = "mpi4py-fft",
    mpicomm: Comm | None = None,
) -> Reconstruction:
    """Collective. A result, or its file, with a new mesh and no new solve. What is not given stays as it was."""
    if not isinstance(result, Reconstruction):
        result = read_reconstruction(result, mesh=False, mpicomm=mpicomm)
    given = {"nmesh": nmesh, "redshift_out": redshift_out, "estimator": estimator, "fft": fft, "mesh": True}
    changes: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    settings = BoxSettings.from_flat(**result.settings | changes)
    comm, clock = result._comm, Timings()
    kept = unless_shipped(result.calibration) if settings.mesh.is_calibrated else None
    stages = BoxStages(result.boxsize, settings, comm, clock, as_calibration(calibration, comm) or kept)
    cells = comm.allreduce(len(result.psi))
    stages.require_feasible(cells, "a smaller --nmesh")
    if settings.mesh.is_calibrated:
        tracers = slice(np.count_nonzero(~result.is_dust))  # the dust follows them
        stages.choose_weights(Particles(result.position[tracers], result.mass[tracers], result.id[tracers]))
        delta, used = stages.mesh_calibrated(result, cells)
    else:
        problem = stages.pose(Particles(result.position, result.mass, result.id))
        problem.restore(result.psi)
        delta, used = stages.mesh_cells(problem, cells), None
    timings = result.timings | {"mesh": comm.bcast(sum(clock.seconds.values()))}
    return replace(result, delta=delta, calibration=used, settings=settings.flat(), timings=timings)
