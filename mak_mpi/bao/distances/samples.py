"""Fitting each kind of input: a table, a survey's points, or the files and folders that hold those."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mak_mpi.bao.distances.analysis import Analysis, Fiducial, FitRequest, Peak, Stage
from mak_mpi.bao.distances.covariance import TableCovariance, gaussian_covariance
from mak_mpi.bao.distances.files import read_measurement, read_window
from mak_mpi.bao.distances.fit import covariance_of, fit_measurement
from mak_mpi.bao.distances.measurement import CORRELATION, POWER, Measurement, correlation_of, measurement_of
from mak_mpi.bao.distances.settings import LINEAR_FIELD, UNRECONSTRUCTED
from mak_mpi.errors import InputError
from mak_mpi.io.outputs.spectra import read_power_spectrum
from mak_mpi.mesh.spectra import PowerSpectrum
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.parallel.report import log, logger, warn
from mak_mpi.points.periodic import as_boxsize
from mak_mpi.survey.geometry import SurveyBoxOptions
from mak_mpi.survey.job.request import LINEAR
from mak_mpi.survey.measure.linear import clustering_of_linear_field
from mak_mpi.survey.measure.request import SampleRequest
from mak_mpi.survey.measure.runs import SurveyRun, origin_of
from mak_mpi.survey.measure.spectrum import sample_points
from mak_mpi.survey.spectra.clustering import CELLS_PER_BIN, Clustering, clustering_of_points
from mak_mpi.survey.spectra.coupling import Coupling
from mak_mpi.survey.spectra.points import SurveyPoints

SampleOf = Callable[[bool], SampleRequest]  # collective: the sample before its reconstruction, or after


def _box_covariance(measured: Any, measurement: Measurement, boxsize: Any, fiducial: Fiducial) -> TableCovariance:
    if boxsize is None or measurement.statistic != POWER or isinstance(measured, np.ndarray | list):
        raise InputError(
            "the table has no covariance. Give --covariance or --mock-measurements. For the Gaussian one, give a "
            "survey's folder or catalogues, or a spectrum that the command power wrote with its --box."
        )
    spectrum = measured if isinstance(measured, PowerSpectrum) else read_power_spectrum(measured)
    volume = float(as_boxsize(boxsize).prod())
    lows, highs = measurement.bins()
    shares = spectrum.modes / (volume * (highs**3 - lows**3) / (6 * np.pi**2))
    if abs(np.median(shares) - 1) > 0.2:
        raise InputError("the table's numbers of modes are not those of this box. Check --box, which is in Mpc/h.")
    covariance = gaussian_covariance(measurement, spectrum, Coupling.periodic(volume), fiducial.template)
    factors = np.tile(shares**-0.5, len(measurement.orders))  # for the modes that each bin really has
    return replace(covariance, matrix=covariance.matrix * np.outer(factors, factors))


def _require_usable(measurement: Measurement, has_window: bool, is_box: bool, request: FitRequest) -> None:
    if request.statistic not in (None, measurement.statistic):
        raise InputError(f"the table holds the statistic {measurement.statistic}. Leave out --statistic.")
    if has_window and (is_box or measurement.statistic == CORRELATION):
        raise InputError("only a survey's power spectrum has a window left in it. Leave out --window.")
    if measurement.nyquist and np.diff(measurement.scales).min() * measurement.nyquist < 0.99 * CELLS_PER_BIN * np.pi:
        raise InputError(
            f"the table's bins are narrower than {CELLS_PER_BIN:g} of its mesh's voxels, so they are hardly "
            "independent. Measure it with a wider --dr, or a smaller --cellsize."
        )
    if measurement.statistic == POWER and not has_window and not is_box:
        logger.warning("the spectrum is fitted without a window. For a survey give --window, and for a box give --box.")


def analyse_table(measured: Any, window: Any, boxsize: Any, fiducial: Fiducial, request: FitRequest) -> Analysis:
    """For one rank."""
    if request.redshift is None:
        raise InputError("a table does not say at which redshift it was measured. Give --redshift.")
    settings = request.settings()
    if settings.convention is None and settings.method not in (UNRECONSTRUCTED, LINEAR_FIELD):
        logger.info("the convention is taken to be recsym; otherwise give --convention")
    measurement, multipoles = read_measurement(measured)
    _require_usable(measurement, window is not None, boxsize is not None, request)
    if window is not None:
        measurement = replace(measurement, window=read_window(window))
    covariance = request.given_covariance(measurement, multipoles)
    if covariance is None:
        covariance = _box_covariance(measured, measurement, boxsize, fiducial)
    fit = fit_measurement(measurement, covariance, fiducial.template, fiducial.epoch(request.redshift), settings)
    peak = Peak.of(measurement, covariance) if measurement.statistic == CORRELATION else None
    return Analysis(Stage(fit, peak), None, fiducial, request.redshift)


def _stage(clustering: Clustering, fiducial: Fiducial, redshift: float, request: FitRequest) -> Stage:
    template = fiducial.template
    measurement = measurement_of(clustering, request.statistic or CORRELATION)
    covariance = request.given_covariance(measurement, 3) or covariance_of(measurement, clustering, template)
    fit = fit_measurement(measurement, covariance, template, fiducial.epoch(redshift), request.settings())
    if measurement.statistic == CORRELATION:
        return Stage(fit, Peak.of(measurement, covariance))
    try:
        xi = correlation_of(clustering)
    except InputError:  # of a thin survey, which has a spectrum all the same
        return Stage(fit, None)
    return Stage(fit, Peak.of(xi, covariance_of(xi, clustering, template)))


def analyse_clustering(
    main: Clustering, before: Clustering | None, fiducial: Fiducial, request: FitRequest
) -> Analysis:
    """For one rank. The sample `before` its reconstruction always gets the Gaussian covariance."""
    redshift = request.redshift
    if redshift is None:
        redshift = round(float(fiducial.distances.redshift(np.array(main.geometry.distance))), 4)
    stage = _stage(main, fiducial, redshift, request)
    earlier = None
    if before is not None:
        plain = FitRequest(request.statistic, real_space=request.real_space, isotropic=request.isotropic)
        earlier = _stage(before, fiducial, redshift, replace(plain, fit_range=request.fit_range))
    sources = {"voxel": float(main.modes.cell.max()), "box": main.modes.boxsize.tolist()}
    return Analysis(stage, earlier, fiducial, redshift, sources)


def require_convention(request: FitRequest, is_shifted: bool) -> None:
    """Refuse a request that does not say how shifted points were shifted, or says that of others."""
    if is_shifted and request.convention is None:
        raise InputError("nothing says how these catalogues were reconstructed. Give --convention, and --method.")
    if request.settings().method != UNRECONSTRUCTED and not is_shifted:
        raise InputError(
            "these catalogues have no shifted randoms. Give those, or leave out --convention and --method."
        )


def _as_run(request: FitRequest, runs: Sequence[SurveyRun]) -> FitRequest:
    """With the reconstruction that the runs' records state."""
    recorded: dict[str, Any] = {
        "method": runs[0].method,
        "convention": runs[0].convention,
        "smoothing": runs[0].smoothing,
    }
    for name, value in recorded.items():
        if any(getattr(run, name) != value for run in runs):
            raise InputError(f"the reconstructions differ in their {name}. Fit each on its own.")
        if getattr(request, name) not in (None, value):
            raise InputError(f"{runs[0].folder} was made with the {name} {value}. Leave out --{name}.")
    return replace(request, real_space=request.real_space or runs[0].is_real_space, **recorded)


def _points(sample: SampleRequest, comm: Comm) -> SurveyPoints:
    return sample_points(sample, SurveyBoxOptions(), comm)


def analyse_catalogs(sample: SampleRequest, fiducial: Fiducial, request: FitRequest, comm: Comm) -> Analysis:
    """Collective. For files that are given by name."""
    if sample.shifted_random_files:
        origin = on_root(comm, lambda: origin_of(sample.shifted_random_files[0]))
        if origin is not None:
            request = _as_run(request, [origin.run])
    require_convention(request, bool(sample.shifted_random_files))
    clustering = clustering_of_points(_points(sample, comm), request.cellsize, comm, request.fft)
    return on_root(comm, lambda: analyse_clustering(clustering, None, fiducial, request))


def _before(sample_of: SampleOf, after: Clustering | None, request: FitRequest, comm: Comm) -> Clustering | None:
    """It is only for comparison, so the fit goes on without it."""
    log(comm, "measuring the sample as it was before the reconstruction")
    try:
        points = _points(sample_of(True), comm)
    except InputError as error:
        warn(comm, f"there is no comparison with the sample before its reconstruction: {error}")
        return None
    return clustering_of_points(points, request.cellsize, comm, request.fft, like=after)


def analyse_runs(
    runs: Sequence[SurveyRun], sample_of: SampleOf, field: str, fiducial: Fiducial, request: FitRequest, comm: Comm
) -> Analysis:
    """Collective. `field` is "shifted", "linear" or "before"."""
    folder: Path = runs[0].folder
    before = None
    if field == "shifted":
        request = _as_run(request, runs)
        if on_root(comm, (folder / LINEAR).exists):
            log(comm, f"this fits the shifted catalogues; --linear would fit the linear field in {folder}")
        main = clustering_of_points(_points(sample_of(False), comm), request.cellsize, comm, request.fft)
        before = _before(sample_of, main, request, comm)
    elif request.method or request.convention or request.smoothing:
        raise InputError(f"--{field} fits no shifted catalogue. Leave out --method, --convention and --smoothing.")
    elif field == "linear":
        request = replace(request, method=LINEAR_FIELD, statistic=request.statistic or POWER)
        main = clustering_of_linear_field(runs[0], request.fft, comm)
        before = _before(sample_of, None, request, comm)
    else:
        request = replace(request, real_space=request.real_space or runs[0].is_real_space)
        main = clustering_of_points(_points(sample_of(True), comm), request.cellsize, comm, request.fft)
    return on_root(comm, lambda: analyse_clustering(main, before, fiducial, request))
