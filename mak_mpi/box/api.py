"""MAK reconstruction of a periodic box, for callers in Python. These functions convert arguments, and call job.py."""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mak_mpi.box.conditions import dust_beside, implied_estimator
from mak_mpi.box.job import BoxJob, remesh_result, run_job
from mak_mpi.box.particles import Particles
from mak_mpi.box.result import ROW_ARRAYS, Reconstruction, comm_of, read_reconstruction
from mak_mpi.box.settings import (
    DEFAULT_ESTIMATOR,
    DEFAULT_REDSHIFT_OUT,
    BoxSettings,
    Epoch,
    MeshSettings,
    RedshiftSpace,
)
from mak_mpi.cosmology.growth import PLANCK15_OMEGA_M
from mak_mpi.errors import InputError
from mak_mpi.estimators.calibrated.calibration import Calibration, as_calibration
from mak_mpi.mesh.fft import DEFAULT_BACKEND
from mak_mpi.parallel.collective import Comm, comm_or_world, fail_together, offset_and_total
from mak_mpi.parallel.report import Timings
from mak_mpi.parallel.rows import return_to_root, spread_evenly
from mak_mpi.points.boxed import boxed_points
from mak_mpi.points.checks import require_unmasked
from mak_mpi.points.layouts import ArrayLayout
from mak_mpi.transport.solver import DEFAULT_TOLERANCE


class _Default(str):
    """A default that can be told from the same word when the caller gives it."""


_UNNAMED_ESTIMATOR = _Default(DEFAULT_ESTIMATOR)


def _checked_ids(ids: ArrayLike | None, count: int, comm: Comm, mpiroot: int | None) -> np.ndarray:
    """Collective. An ID for each of the `count` rows that this rank works on. By default they number the rows."""
    offset, total = offset_and_total(count, comm)
    if mpiroot is None:
        expected_count = count
    elif comm.rank == mpiroot:
        expected_count = total
    else:
        expected_count = 0
        ids = None
    if not comm.allreduce(ids is not None):
        return np.arange(offset, offset + count)

    require_unmasked(ids, "IDs", comm)
    with fail_together(comm):
        values = np.asarray([] if ids is None else ids)
        are_integers = values.size == 0 or values.dtype.kind in "iu"
        if values.shape != (expected_count,) or not are_integers:
            raise InputError(f"the IDs are {values.dtype} of shape {values.shape}. Pass one integer for each position.")

    is_uint64 = values.dtype.kind == "u" and values.itemsize == 8
    common_type = np.uint64 if comm.allreduce(is_uint64) else np.int64
    values = values.astype(common_type)
    return values if mpiroot is None else spread_evenly(values, comm)


def _move_rows_to_root(result: Reconstruction, comm: Comm, mpiroot: int) -> None:
    """Collective. Leave every row on that rank, with all the tracers before any dust."""
    is_dust = return_to_root(result.is_dust, comm, mpiroot)
    order = np.argsort(is_dust, kind="stable")
    for name in ROW_ARRAYS if result.proxy_score is None else (*ROW_ARRAYS, "proxy_score"):
        setattr(result, name, return_to_root(getattr(result, name), comm, mpiroot)[order])


def reconstruct(
    positions: ArrayLike | None,
    *,
    boxsize: ArrayLike,
    masses: ArrayLike | None = None,
    mass_proxy: ArrayLike | None = None,
    ids: ArrayLike | None = None,
    nmesh: ArrayLike | None = None,
    mesh: bool = True,
    redshift: float = 0.0,
    redshift_out: float = DEFAULT_REDSHIFT_OUT,
    omega_m: float = PLANCK15_OMEGA_M,
    estimator: str = _UNNAMED_ESTIMATOR,
    calibration: Calibration | str | PathLike[str] | None = None,
    growth_rate: float = 0.0,
    los: str = "z",
    dust: str | None = None,
    bias: float | None = None,
    mass_fraction: float | None = None,
    dust_points: int | None = None,
    dust_smoothing: float | None = None,
    tol: float = DEFAULT_TOLERANCE,
    fft: str = DEFAULT_BACKEND,
    petsc_options: Mapping[str, Any] | None = None,
    checkpoint: str | PathLike[str] | None = None,
    check_box: bool = True,
    mpicomm: Comm | None = None,
    mpiroot: int | None = None,
) -> Reconstruction:
    """Undo the gravitational collapse of points in a periodic box, by optimal transport. Every rank must call it.

    The box is divided into one cell per point, whose volume is in proportion to the point's mass. Each cell is where
    that mass came from. An estimator then turns the cells into the early density field, on a mesh.

    Parameters
    ----------
    positions : array_like of shape (N, 3), or None
        This rank's points, in comoving Mpc/h. They may lie outside the box. With `mpiroot`, that rank passes all the
        points, and the others may pass None.
    boxsize : float or array_like of shape (3,)
        The box's sides in Mpc/h.
    masses : array_like of shape (N,), optional
        The points' masses, which must be positive. By default they are equal. Their unit is free, except that it must
        be Msun/h for `dust` without a `mass_fraction`.
    mass_proxy : array_like of shape (N,), optional
        For galaxies, in place of `masses`: anything that rises with the mass of their halos, such as a stellar mass or
        a luminosity. Only its order counts, and NaN or a masked value is a typical one. If galaxies that have more of
        it do not cluster more strongly, it is left out with an `InputWarning`. By default there is none.
    ids : array_like of int, of shape (N,), optional
        The points' IDs, which are only copied to the result. By default they are the row numbers, over all ranks.
    nmesh : int or array_like of shape (3,), optional
        The number of the mesh's nodes along each axis. By default there are 1.5 per mean spacing of the points, dust
        included.
    mesh : bool, default True
        Whether to make the field on a mesh. `remesh` can add it later.
    redshift : float, default 0
        The redshift of the points.
    redshift_out : float, default 9
        The redshift of the field, which must be above `redshift`.
    omega_m : float, default 0.307494
        Today's matter density over the critical one, in a flat universe. The default is that of Planck 2015.
    estimator : {"zeldovich", "linear", "2lpt", "hybrid", "calibrated"}, default "zeldovich"
        How the cells become a field. "zeldovich" moves the cells to `redshift_out`. "linear" takes minus the divergence
        of the displacement, and "2lpt" takes its second-order part out. "hybrid" adds a term from the cells' shapes to
        that. "calibrated" applies weights that were fitted to simulations, and follows the linear field best.
    calibration : Calibration, str or path, optional
        The weights for the estimator "calibrated", or their file. That becomes the default estimator, and their dust
        the default dust. By default the weights that come with mak_mpi are used. Those are for galaxies if a `bias`
        is given, and otherwise for matter of equal masses in real space.
    growth_rate : float, default 0
        The growth rate f. A value above 0 says that the positions are in redshift space along `los`.
    los : {"x", "y", "z"}, default "z"
        The line of sight.
    dust : {"uniform", "smoothed"}, optional
        For tracers, such as halos, that hold only part of the matter: add points on a lattice that hold the rest.
        Uniform dust has equal masses, and smoothed dust follows the smoothed tracers. By default there is no dust.
    bias : float, optional
        The linear bias of the tracers, weighted by their `masses` but not by a proxy. Smoothed dust needs it. With the
        estimator "calibrated" it chooses the shipped weights for galaxies and their dust, or is compared with the bias
        of a `calibration`.
    mass_fraction : float, optional
        With dust, the tracers' share of the matter, above 0 and at most 1. By default it follows from their `masses`.
    dust_points : int, optional
        About how many points of dust to add. By default there are 2 per tracer, and at least 32^3.
    dust_smoothing : float, optional
        The radius in Mpc/h of the Gaussian for smoothed dust. By default it is half the tracers' mean spacing.
    tol : float, default 1e-3
        The largest relative error in a cell's volume to accept, from 1e-13 to 0.5.
    fft : {"mpi4py-fft", "pfft"}, default "mpi4py-fft"
        The library for Fourier transforms.
    petsc_options : mapping, optional
        PETSc's options for the linear solves, such as ``{"-mak_pc_type": "gamg"}``. By default there are none.
    checkpoint : str or path, optional
        A file that is written after each Newton step, resumed from if it exists, and removed at the end. By default
        none is written.
    check_box : bool, default True
        Whether points that do not fill the box just once give an `InputWarning`.
    mpicomm : mpi4py.MPI.Intracomm, optional
        The ranks that work together. By default these are all ranks.
    mpiroot : int, optional
        The rank that passes and gets all the rows. By default each rank passes its own, and gets theirs back.

    Returns
    -------
    Reconstruction
        The cells of this rank's rows, and its block of the field.

    Raises
    ------
    InputError
        If an argument cannot be used, the weights do not suit the points, or the job does not fit in memory.
    ConvergenceError
        If the solver cannot reach `tol`.
    """
    comm = comm_or_world(mpicomm)
    weights = as_calibration(calibration, comm)
    if estimator is _UNNAMED_ESTIMATOR:
        estimator = implied_estimator(None, weights) or DEFAULT_ESTIMATOR
    dust_settings = dust_beside(
        weights,
        estimator,
        comm,
        dust=dust,
        bias=bias,
        mass_fraction=mass_fraction,
        dust_points=dust_points,
        dust_smoothing=dust_smoothing,
    )
    settings = BoxSettings(
        tol=tol,
        epoch=Epoch(redshift, omega_m),
        space=RedshiftSpace(growth_rate, los),
        dust=dust_settings,
        mesh=MeshSettings(mesh, nmesh, redshift_out, estimator, fft),
    )
    points, point_masses, box = boxed_points(positions, masses, boxsize, comm, mpiroot, check_box)
    point_ids = _checked_ids(ids, len(points), comm, mpiroot)
    proxy_values = ArrayLayout("pos", comm, mpiroot).mass_proxy(mass_proxy, len(points))

    # The result keeps these arrays, so they must not be the caller's.
    points = points.copy()
    if point_masses is not None:
        point_masses = point_masses.copy()

    job = BoxJob(
        box,
        settings,
        calibration=weights,
        petsc_options=petsc_options,
        checkpoint=None if checkpoint is None else Path(checkpoint),
    )
    result = run_job(job, Particles(points, point_masses, point_ids), comm, Timings(), proxy_values)
    if mpiroot is not None:
        _move_rows_to_root(result, comm, mpiroot)
    return result


def remesh(
    result: Reconstruction | str | PathLike[str],
    *,
    nmesh: ArrayLike | None = None,
    redshift_out: float | None = None,
    estimator: str | None = None,
    calibration: Calibration | str | PathLike[str] | None = None,
    fft: str = DEFAULT_BACKEND,
    mpicomm: Comm | None = None,
) -> Reconstruction:
    """Make another mesh from a result, without solving the transport again. Every rank must call it.

    Parameters
    ----------
    result : Reconstruction, str or path
        A result of `reconstruct`, or its file. It is not changed.
    nmesh : int or array_like of shape (3,), optional
        The number of the mesh's nodes along each axis. By default it is as in the result.
    redshift_out : float, optional
        The redshift of the field. By default it is as in the result.
    estimator : {"zeldovich", "linear", "2lpt", "hybrid", "calibrated"}, optional
        How the cells become a field; see `reconstruct`. By default it is "calibrated" if a `calibration` is given, and
        otherwise as in the result.
    calibration : Calibration, str or path, optional
        The weights for the estimator "calibrated", or their file. By default they are those that the result was given,
        or else those that come with mak_mpi.
    fft : {"mpi4py-fft", "pfft"}, default "mpi4py-fft"
        The library for Fourier transforms.
    mpicomm : mpi4py.MPI.Intracomm, optional
        The ranks that read a file. By default these are all ranks. A result in memory stays on its own ranks.

    Returns
    -------
    Reconstruction
        A result with the new field, which shares its rows' arrays with the old one.
    """
    if not isinstance(result, Reconstruction):
        result = read_reconstruction(result, mesh=False, mpicomm=mpicomm)
    table = dict(result.settings)
    if fft is not None:
        table["fft"] = fft  # before the table is checked: the library that made the result may not be installed here
    stored = BoxSettings.from_flat(**table)
    estimator = implied_estimator(estimator, calibration)
    mesh = replace(
        stored.mesh,
        mesh=True,
        nmesh=stored.mesh.nmesh if nmesh is None else nmesh,
        redshift_out=stored.mesh.redshift_out if redshift_out is None else redshift_out,
        estimator=stored.mesh.estimator if estimator is None else estimator,
    )
    settings = replace(stored, mesh=mesh)
    return remesh_result(result, settings, as_calibration(calibration, comm_of(result)))
