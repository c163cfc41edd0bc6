"""The public function, and its result."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mak_mpi.bao.distances.analysis import Analysis, Fiducial, FitRequest
from mak_mpi.bao.distances.folder import write_folder
from mak_mpi.bao.distances.posterior import Estimate
from mak_mpi.bao.distances.record import alphas_of, covariance_of_distances, distances_of, record_of
from mak_mpi.bao.distances.samples import analyse_clustering, analyse_runs, analyse_table, require_convention
from mak_mpi.bao.distances.template import Template, template_of
from mak_mpi.bao.distances.verdict import detection_at
from mak_mpi.checks import require_choice
from mak_mpi.cosmology.distances import Distances
from mak_mpi.cosmology.growth import Background
from mak_mpi.cosmology.linear import LinearSpectrum
from mak_mpi.errors import InputError
from mak_mpi.parallel.collective import Comm, comm_or_world, on_root
from mak_mpi.parallel.report import log, warn_user
from mak_mpi.points.layouts import ArrayLayout
from mak_mpi.survey.measure.folder import open_runs, plain_request, request_of_runs
from mak_mpi.survey.measure.request import Cosmology
from mak_mpi.survey.selection.function import redshift_range
from mak_mpi.survey.spectra.api import checked_points
from mak_mpi.survey.spectra.clustering import clustering_of_points

FIELDS = ("shifted", "linear", "before")


@dataclass(frozen=True)
class BaoDistances:
    """The result of `distances`, which is the same on every rank.

    Each alpha and each distance is a named pair of its `value` and its `error`. It is None if the BAO were not
    detected, or if an isotropic fit does not give it.

    Attributes
    ----------
    alpha_iso, alpha_ap, alpha_par, alpha_perp : pair of float, or None
        The distances over the sound horizon, divided by their fiducial values. `alpha_par` is that of D_H, and
        `alpha_perp` that of D_M. `alpha_iso` is that of D_V, and `alpha_ap` is `alpha_par` over `alpha_perp`.
    dm_over_rd, dh_over_rd, dv_over_rd : pair of float, or None
        The transverse comoving distance, the Hubble distance and their spherical mean, over the sound horizon.
    covariance : numpy.ndarray of shape (2, 2) or (1, 1), or None
        That of `dm_over_rd` and `dh_over_rd`, or of `dv_over_rd` alone for an isotropic fit.
    redshift : float
        The effective redshift, at which those distances hold.
    detection : {"detected", "weak", "none"}
        Whether the `significance` is at least 3, at least 2, or less. Only the first gives distances.
    significance : float
        The square root of what the wiggles take off chi^2.
    chi2 : float
        That of the best fit.
    degrees_of_freedom : int
        The number that `chi2` is expected to be near.
    warnings : list of str
        All that is doubtful about the fit.
    record : dict
        What distances.json holds, which includes every setting.
    """

    alpha_iso: Estimate | None
    alpha_ap: Estimate | None
    alpha_par: Estimate | None
    alpha_perp: Estimate | None
    dm_over_rd: Estimate | None
    dh_over_rd: Estimate | None
    dv_over_rd: Estimate | None
    covariance: np.ndarray | None
    redshift: float
    detection: str
    significance: float
    chi2: float
    degrees_of_freedom: int
    warnings: list[str]
    record: dict[str, Any] = field(repr=False)
    _analysis: Analysis = field(repr=False)
    _comm: Comm = field(repr=False)

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the folder that the command ``distances`` writes. Every rank must call it.

        Parameters
        ----------
        path : str or path-like
            The folder, which is made if it does not exist.
        overwrite : bool, default False
            Whether to replace files that exist. Otherwise they raise an `InputError`.
        """
        on_root(self._comm, lambda: write_folder(self._analysis, Path(path), overwrite))


def _result_of(analysis: Analysis, comm: Comm) -> BaoDistances:
    fit = analysis.main.fit
    alphas = alphas_of(fit)
    lengths = distances_of(analysis)
    covariance = covariance_of_distances(analysis)
    return BaoDistances(
        alpha_iso=alphas.get("alpha_iso"),
        alpha_ap=alphas.get("alpha_ap"),
        alpha_par=alphas.get("alpha_par"),
        alpha_perp=alphas.get("alpha_perp"),
        dm_over_rd=lengths.get("DM_over_rd"),
        dh_over_rd=lengths.get("DH_over_rd"),
        dv_over_rd=lengths.get("DV_over_rd"),
        covariance=None if covariance is None else covariance[1],
        redshift=analysis.redshift,
        detection=detection_at(fit.significance),
        significance=fit.significance,
        chi2=fit.chi2,
        degrees_of_freedom=fit.freedom,
        warnings=[doubt.message for doubt in fit.doubts],
        record=record_of(analysis),
        _analysis=analysis,
        _comm=comm,
    )


def _of_folder(
    folder: Path, which: str, zrange: Any, omega_m: float | None, template: Template, request: FitRequest, comm: Comm
) -> Analysis:
    if not on_root(comm, folder.is_dir):
        raise InputError(f"{folder} is no folder. Give one that survey wrote, or pass a table as measured.")
    folders = on_root(comm, lambda: open_runs([folder], Cosmology(omega_m)))
    given = plain_request(folders, None if zrange is None else redshift_range(zrange), comm)
    fiducial = Fiducial(template, given.galaxy_options.distances, folders.runs[0].omega_m)
    analysis = analyse_runs(
        folders.runs, lambda before: request_of_runs(folders.runs, given, before, comm), which, fiducial, request, comm
    )
    return replace(analysis, sources=analysis.sources | {"data": [str(folder)], "field": which, "zrange": zrange})


def distances(
    folder: str | PathLike[str] | None = None,
    *,
    field: str = "shifted",
    zrange: Sequence[float] | None = None,
    data_positions: ArrayLike | None = None,
    randoms_positions: ArrayLike | None = None,
    shifted_positions: ArrayLike | None = None,
    data_weights: ArrayLike | None = None,
    randoms_weights: ArrayLike | None = None,
    position_type: str = "pos",
    measured: Any = None,
    window: Any = None,
    boxsize: ArrayLike | None = None,
    covariance: Any = None,
    mocks: int | None = None,
    mock_measurements: Sequence[Any] | None = None,
    omega_m: float | None = None,
    redshift: float | None = None,
    spectrum: LinearSpectrum | None = None,
    sound_horizon: float | None = None,
    method: str | None = None,
    convention: str | None = None,
    smoothing: float | None = None,
    real_space: bool = False,
    statistic: str | None = None,
    isotropic: bool = False,
    fit_range: Sequence[float] | None = None,
    damping: Sequence[float] | None = None,
    fix_damping: bool = False,
    cellsize: float | None = None,
    mpicomm: Comm | None = None,
    mpiroot: int | None = None,
) -> BaoDistances:
    """Fit the BAO with DESI's model, and give the distances over the sound horizon. Every rank must call it.

    The input is one of three: a `folder` that the command ``survey`` wrote, a survey's positions, or a `measured`
    table. Each doubt about the fit is issued as an `InputWarning`, and is kept in the result.

    Parameters
    ----------
    folder : str or path-like, optional
        A finished reconstruction, which knows its files, its cosmology and its method.
    field : {"shifted", "linear", "before"}, default "shifted"
        What to fit of a `folder`: the shifted catalogues, the linear field, or the sample before its reconstruction.
    zrange : pair of float, optional
        Of a `folder`'s catalogues, fit only the rows whose original redshifts are in this range.
    data_positions, randoms_positions, shifted_positions : array_like of shape (N, 3) or (3, N), optional
        The galaxies, the unshifted randoms and any shifted ones, in Mpc/h, as `survey_power_spectrum` takes them.
    data_weights, randoms_weights : array_like of shape (N,), optional
        The weights of the galaxies, and of both kinds of randoms. By default all are 1.
    position_type : {"pos", "xyz", "rdd"}, default "pos"
        The layout of those positions. The third array of "rdd" holds distances, and not redshifts.
    measured : path, array_like of shape (N, 3), PowerSpectrum or CorrelationFunction, optional
        A table with the columns s, xi0 and xi2, or k, P0 and P2, in units with h. Only rank 0's counts.
    window : path or array_like, optional
        For the `measured` spectrum of a survey: rows of s and the window's multipoles of order 0, 2, 4 and so on.
    boxsize : float or array_like of shape (3,), optional
        For the `measured` spectrum of a periodic box: its sides in Mpc/h, which give a Gaussian covariance.
    covariance : path or array_like of shape (2 N, 2 N), optional
        A matrix over the monopole's rows and then the quadrupole's. By default the Gaussian covariance is used.
    mocks : int, optional
        The number of mocks that `covariance` is from, for Hartlap's and Percival's factors.
    mock_measurements : sequence, optional
        In place of `covariance`, a table like `measured` for each mock, in the same bins as the data.
    omega_m : float, optional
        That of the flat universe in which redshifts were turned into distances. Only a `folder` needs none.
    redshift : float, optional
        The effective redshift. A table needs it. By default it is that of the survey's mean distance under the squared
        density of weight.
    spectrum : LinearSpectrum, optional
        The template at z = 0. By default it is CAMB's for Planck 2015. For a mock from `simulate`, give the spectrum
        that it had, which by default is `LinearSpectrum.planck15()`.
    sound_horizon : float, optional
        That of `spectrum`, in Mpc/h. By default it is estimated from the wiggles, to about 0.1%.
    method : {"none", "standard", "mak", "calibrated"}, optional
        The reconstruction, which sets the priors on the damping. By default it is a folder's own, or "standard" if
        there is a `convention`, or else "none".
    convention : {"recsym", "reciso"}, optional
        That of the reconstruction. Shifted positions need it.
    smoothing : float, optional
        The reconstruction's smoothing radius in Mpc/h, which "reciso" needs.
    real_space : bool, default False
        Whether the sample has no redshift-space distortion.
    statistic : {"correlation", "power"}, optional
        What to measure and fit. The default is the correlation function, or the power spectrum for a linear field.
    isotropic : bool, default False
        Whether to fit the monopole alone, which gives only `alpha_iso` and D_V.
    fit_range : pair of float, optional
        By default it is 60 to 150 Mpc/h, or 0.02 to 0.3 h/Mpc.
    damping : pair of float, optional
        The centres of the priors on the damping along and across the line of sight, in Mpc/h.
    fix_damping : bool, default False
        Whether to hold the damping at those centres.
    cellsize : float, optional
        The side of the voxels on which catalogues are measured, in Mpc/h. The default is 3.3 to 8.3, by their volume.
    mpicomm : mpi4py.MPI.Intracomm, optional
        The ranks that work together. By default these are all ranks.
    mpiroot : int, optional
        The rank that passes all positions. By default each rank passes its own.

    Returns
    -------
    BaoDistances
        The alphas and the distances, with the evidence for them.
    """
    comm = comm_or_world(mpicomm)
    layout = ArrayLayout(position_type, comm, mpiroot)
    has_table = comm.bcast(measured is not None)
    if [folder is not None, layout.is_given(data_positions), has_table].count(True) != 1:
        raise InputError("there must be one input. Give a folder, or data_positions, or a measured table.")
    require_choice("the field", field, FIELDS if folder is not None else FIELDS[:1])
    if zrange is not None and (folder is None or field == "linear"):
        raise InputError("zrange selects rows of a folder's catalogues. Leave it out.")
    if not has_table and (window is not None or boxsize is not None):
        raise InputError("window and boxsize describe a measured table. Leave them out.")
    request = FitRequest(
        statistic=statistic,
        redshift=redshift,
        method=method,
        convention=convention,
        smoothing=smoothing,
        real_space=real_space,
        isotropic=isotropic,
        fit_range=fit_range,
        damping=damping,
        fix_damping=fix_damping,
        covariance=covariance,
        mocks=mocks,
        mock_measurements=mock_measurements,
        cellsize=cellsize,
    )
    template = on_root(comm, lambda: template_of(spectrum, sound_horizon))
    log(comm, template.description)

    if folder is not None:
        analysis = _of_folder(Path(folder), field, zrange, omega_m, template, request, comm)
    elif omega_m is None:
        raise InputError("the distances depend on the cosmology that the positions were found in. Give omega_m.")
    else:
        fiducial = Fiducial(template, Distances.flat(Background(omega_m)), omega_m)
        if has_table:
            analysis = on_root(comm, lambda: analyse_table(measured, window, boxsize, fiducial, request))
        else:
            require_convention(request, layout.is_given(shifted_positions))
            arrays = (data_positions, randoms_positions, shifted_positions, data_weights, randoms_weights)
            points = checked_points(*arrays, layout, "The distances may be wrong.")
            clustering = clustering_of_points(points, cellsize, comm, request.fft)
            analysis = on_root(comm, lambda: analyse_clustering(clustering, None, fiducial, request))

    result = _result_of(analysis, comm)
    for message in result.warnings:
        warn_user(comm, message)
    return result
