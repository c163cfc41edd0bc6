"""A survey's power spectrum from a caller's arrays."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from mak_mpi.errors import InputError
from mak_mpi.mesh.spectra import PowerSpectrum
from mak_mpi.parallel.collective import Comm, comm_or_world, on_root, reduce_number
from mak_mpi.parallel.report import warn_user
from mak_mpi.points.layouts import ArrayLayout
from mak_mpi.survey.geometry import SurveyBoxOptions
from mak_mpi.survey.selection.census import Census
from mak_mpi.survey.selection.mismatch import Mismatch, mismatches
from mak_mpi.survey.spectra.box import BinOptions
from mak_mpi.survey.spectra.fkp import ORDERS, survey_spectrum
from mak_mpi.survey.spectra.pairing import pairing_of
from mak_mpi.survey.spectra.points import PointSet, SurveyPoints
from mak_mpi.survey.spectra.shift_checks import edge_mismatches, pairing_mismatches, selection_mismatches


def _point_set(positions: np.ndarray, given_weights: ArrayLike | None, kind: str, layout: ArrayLayout) -> PointSet:
    weights = layout.weights(given_weights, len(positions))
    if reduce_number(layout.comm, weights.sum()) <= 0:
        raise InputError(f"there are no {kind} with a weight above 0. Pass galaxies and randoms.")
    return PointSet.of(positions, weights, layout.comm)


def _shift_mismatches(points: SurveyPoints, comm: Comm) -> list[Mismatch]:
    if points.shifted_randoms is None:
        return []
    pairing = pairing_of(points.shifted_randoms, points.randoms, comm)
    if pairing is None:
        found = selection_mismatches(points.shifted_randoms, points.randoms, False, comm)
    else:
        found = pairing_mismatches([pairing])
    return found or edge_mismatches(points, comm)


def _census_of(points: PointSet, comm: Comm) -> Census:
    census = Census()
    for batch in points.batches():
        census.add(*batch)
    return census.total(comm)


def _mismatches(points: SurveyPoints, comm: Comm) -> list[Mismatch]:
    galaxies = _census_of(points.galaxies, comm)
    subtracted = _census_of(points.subtracted, comm)
    unshifted = None if points.shifted_randoms is None else _census_of(points.randoms, comm)
    return _shift_mismatches(points, comm) or on_root(comm, lambda: mismatches(galaxies, subtracted, unshifted))


def checked_points(
    data_positions: ArrayLike | None,
    randoms_positions: ArrayLike | None,
    shifted_positions: ArrayLike | None,
    data_weights: ArrayLike | None,
    randoms_weights: ArrayLike | None,
    layout: ArrayLayout,
    advice: str | None,
) -> SurveyPoints:
    """Collective. Each mismatch gives a warning that ends in the `advice`, unless that is None."""
    galaxies = _point_set(layout.positions(data_positions), data_weights, "galaxies", layout)
    randoms = _point_set(layout.positions(randoms_positions), randoms_weights, "randoms", layout)
    shifted = None
    if layout.is_given(shifted_positions):
        shifted = _point_set(layout.positions(shifted_positions), randoms_weights, "shifted randoms", layout)
    points = SurveyPoints(galaxies, randoms, shifted)
    if advice is not None:
        for mismatch in _mismatches(points, layout.comm):
            warn_user(layout.comm, f"{mismatch.message} {advice}")
    return points


def survey_power_spectrum(
    data_positions: ArrayLike | None,
    randoms_positions: ArrayLike | None,
    *,
    data_weights: ArrayLike | None = None,
    randoms_weights: ArrayLike | None = None,
    shifted_positions: ArrayLike | None = None,
    position_type: str = "pos",
    ells: Sequence[int] = ORDERS,
    kmin: float | None = None,
    kmax: float | None = None,
    dk: float | None = None,
    cellsize: float | None = None,
    nmesh: ArrayLike | None = None,
    boxsize: ArrayLike | None = None,
    boxcenter: ArrayLike | None = None,
    check_catalogs: bool = True,
    mpicomm: Comm | None = None,
    mpiroot: int | None = None,
) -> PowerSpectrum:
    """Measure the multipoles of a survey's power spectrum about the radial line of sight. Every rank must call it.

    The shot noise is subtracted, and the survey's window is left in. After a reconstruction, pass the shifted
    galaxies, the original randoms, and the shifted randoms as `shifted_positions`. An `InputWarning` is issued if these
    three do not seem to belong together.

    The spectrum is normalised as in pypower, on a lattice of 10 Mpc/h, so its amplitude does not depend on the mesh.

    Parameters
    ----------
    data_positions : array_like of shape (N, 3) or (3, N)
        The galaxies, in Mpc/h from the observer, laid out as `position_type` says.
    randoms_positions : array_like of shape (M, 3) or (3, M)
        The randoms, in Mpc/h, never shifted. They set the normalisation.
    data_weights : array_like of shape (N,), optional
        The galaxies' weights. By default all are 1.
    randoms_weights : array_like of shape (M,), optional
        The weights of the randoms, and of the shifted randoms. By default all are 1.
    shifted_positions : array_like of shape (M, 3) or (3, M), optional
        The shifted randoms after a reconstruction, in Mpc/h; never the galaxies. By default the original randoms are
        subtracted instead.
    position_type : {"pos", "xyz", "rdd"}, default "pos"
        "pos" is one (N, 3) array, and "xyz" is three arrays of N coordinates. "rdd" is three arrays of right ascension
        and declination in degrees, and distance in Mpc/h.
    ells : sequence of int, default (0, 2, 4)
        The multipoles to measure. The monopole always is, and the others are NaN if they are left out.
    kmin : float, optional
        The lower edge of the first bin, in h/Mpc. By default it is half a bin.
    kmax : float, optional
        The upper edge of the last bin, in h/Mpc. By default, and at most, it is the mesh's Nyquist frequency.
    dk : float, optional
        The width of a bin, in h/Mpc. By default it is the box's fundamental frequency.
    cellsize : float, optional
        The longest side of the mesh's voxels, in Mpc/h. By default it is 8. It has no effect on the box, unless `nmesh`
        is given too.
    nmesh : int or array_like of shape (3,), optional
        The number of the mesh's nodes along each axis. By default it follows from the box and the voxels.
    boxsize : float or array_like of shape (3,), optional
        The box's sides, in Mpc/h. By default they are at least 1.2 times the extent of the points.
    boxcenter : float or array_like of shape (3,), optional
        The box's centre, in Mpc/h. By default it is the middle of the points.
    check_catalogs : bool, default True
        Whether galaxies, randoms and shifted randoms that do not match give an `InputWarning`. Unlike the command
        `multipoles`, this function corrects no weight.
    mpicomm : mpi4py.MPI.Intracomm, optional
        The ranks that work together. By default these are all ranks.
    mpiroot : int, optional
        The rank that passes all rows. By default each rank passes its own.

    Returns
    -------
    PowerSpectrum
        The multipoles in (Mpc/h)^3, the same on every rank.
    """
    comm = comm_or_world(mpicomm)
    layout = ArrayLayout(position_type, comm, mpiroot)
    arrays = (data_positions, randoms_positions, shifted_positions, data_weights, randoms_weights)
    points = checked_points(*arrays, layout, "check_catalogs=False hides this." if check_catalogs else None)
    box_options = SurveyBoxOptions(cellsize, nmesh, boxsize, boxcenter)
    return survey_spectrum(points, box_options, BinOptions(kmin, kmax, dk), comm, ells)
