"""Fitting the calibrated estimator's weights, for callers in Python. It converts the arguments, and calls job.py."""

from collections.abc import Iterable, Mapping
from typing import Any

from numpy.typing import ArrayLike

from mak_mpi.calibration.job import (
    DEFAULT_BOXES,
    DEFAULT_SEED,
    BoxChoices,
    CalibrationJob,
    Simulation,
    SimulationChoices,
    run_calibration,
)
from mak_mpi.calibration.surveys import SURVEY_KEYS, MockSettings
from mak_mpi.checks import require_choice
from mak_mpi.cosmology.linear import LinearSpectrum
from mak_mpi.estimators.calibrated.calibration import Calibration
from mak_mpi.mesh.fft import DEFAULT_BACKEND
from mak_mpi.parallel.collective import Comm, comm_or_world
from mak_mpi.transport.solver import DEFAULT_TOLERANCE


def _mock_settings(survey: Mapping[str, Any]) -> MockSettings:
    """A key whose value is None counts as not given. MockSettings itself refuses a missing zrange."""
    given = {key: value for key, value in survey.items() if value is not None}
    for key in given:
        require_choice("a key of the survey", key, SURVEY_KEYS)
    zrange = given.pop("zrange", None)
    return MockSettings(zrange, **given)


def calibrate(
    simulations: Iterable[Simulation] | None = None,
    *,
    density: float | None = None,
    redshift: float | None = None,
    bias: float | None = None,
    galaxies: str | None = None,
    omega_m: float | None = None,
    spectrum: LinearSpectrum | None = None,
    lattice: bool = False,
    boxsize: ArrayLike | None = None,
    ngrid: ArrayLike | None = None,
    boxes: int = DEFAULT_BOXES,
    seed: int = DEFAULT_SEED,
    to_redshift_space: str | None = None,
    growth_rate: float | None = None,
    los: str = "z",
    dust: str | None = None,
    mass_fraction: float | None = None,
    dust_points: int | None = None,
    dust_smoothing: float | None = None,
    survey: Mapping[str, Any] | None = None,
    tol: float = DEFAULT_TOLERANCE,
    fft: str = DEFAULT_BACKEND,
    mpicomm: Comm | None = None,
) -> Calibration:
    """Fit the calibrated estimator's weights to simulations whose linear fields are known. Every rank must call it.

    The weights are fitted to all the simulations but the last, and are tested on that one. Give either your own
    `simulations`, or the `density` of ones to make. `density`, `redshift`, `galaxies`, `omega_m`, `spectrum`,
    `lattice`, `boxsize` and `ngrid` describe simulations to make, and are refused with your own.

    Parameters
    ----------
    simulations : iterable, optional
        At least two simulations. Each is a `Snapshot`, or a pair of a `Catalog` and a `Field` in the same box, whose
        ``values / growth`` is the linear field at the catalogue's epoch. A generator keeps only one in memory at a
        time. By default they are made here, without baryon wiggles.
    density : float, optional
        The number of points per (Mpc/h)^3. It is needed, unless `survey` has a density or a table of n(z): the default
        is then 5% above the survey's highest density.
    redshift : float, optional
        The simulations' redshift. By default it is 0, or the middle of a survey's range.
    bias : float, optional
        The tracers' linear bias, with which those of the simulations that are made here are drawn. In a box, a bias
        above 1 brings uniform dust, and the tracers then hold 1 / bias of the matter. By default the points are the
        matter. A survey needs it.
    galaxies : {"lrg", "bgs", "elg", "poisson"}, optional
        The kind of galaxies to place in the halos of the simulations that are made here, as in `populate_halos`. Or
        else "poisson", for points that are drawn from the particles: those cost less, but are noisier than real
        galaxies, to which their weights give too high an amplitude. By default a `bias` other than 1 brings galaxies in
        halos. If halos cannot have that bias, or the boxes cannot resolve them, it brings drawn points and an
        `InputWarning`.
    omega_m : float, optional
        Today's matter density over the critical one, in a flat universe. By default it is that of Planck 2015.
    spectrum : LinearSpectrum, optional
        The linear power spectrum. By default it is that of Planck 2015.
    lattice : bool, default False
        Whether the points are all of a simulation's particles. Otherwise they are a random sample of them.
    boxsize : float or array_like of shape (3,), optional
        The sides of each box in Mpc/h. By default they follow from `ngrid` and the density.
    ngrid : int or array_like of shape (3,), optional
        The number of particles along each side. By default it follows from `boxsize` and the density. Without either,
        a box has about 60,000 points, or 56^3 as a whole lattice. A box with halos has at most 256^3 particles.
    boxes : int, default 4
        How many simulations to make, at least 2. With your own it has no effect, and gives a warning.
    seed : int, default 1000000
        The seed of the first simulation that is made, and of the first mock survey. Each later one adds 1.
    to_redshift_space : {"x", "y", "z"}, optional
        The axis along which to move a box's points by their velocities. By default they stay where they are.
    growth_rate : float, optional
        The growth rate f with which to reconstruct a box. Your own simulations are then taken to be in redshift space
        along `los`, and those that are made here are moved there. By default it is that of the simulation's epoch with
        `to_redshift_space`, and otherwise 0.
    los : {"x", "y", "z"}, default "z"
        The line of sight for `growth_rate`, unless `to_redshift_space` is given.
    dust : {"uniform", "smoothed"}, optional
        A box's dust, as in `reconstruct`. By default it is uniform for a bias above 1, and otherwise there is none.
    mass_fraction : float, optional
        The tracers' share of the matter. By default it is 1 / bias for a bias above 1, and otherwise follows from
        their masses in Msun/h.
    dust_points : int, optional
        About how many points of dust to add to a box. By default there are 2 per tracer, and at least 32^3.
    dust_smoothing : float, optional
        The radius in Mpc/h of the Gaussian for smoothed dust. By default it is half the tracers' mean spacing.
    survey : mapping, optional
        Cut a mock survey from each simulation, and fit weights for such surveys. It needs the key "zrange". That and
        "density", "nz", "mask", "ra_range", "dec_range", "observer" and "randoms_factor" are as in `mock_survey`.
        "smoothing" (10 by default), "dust_spacing" and "cellsize" are in Mpc/h, and should be those with which the real
        survey will be reconstructed. The last two follow the galaxies' spacing by default. Without `survey`, the
        weights are for periodic boxes.
    tol : float, default 1e-3
        The largest relative error in a cell's volume to accept.
    fft : {"mpi4py-fft", "pfft"}, default "mpi4py-fft"
        The library for Fourier transforms.
    mpicomm : mpi4py.MPI.Intracomm, optional
        The ranks that work together. By default these are all ranks.

    Returns
    -------
    Calibration
        The weights, with a report of how well they do on the last simulation. It is the same on every rank.

    Raises
    ------
    InputError
        If a linear field has the wrong sign, orientation or amplitude for its catalogue or belongs to another, if the
        points are not in the space that the arguments say, if the weights fail on the last simulation, or if the job
        does not fit in memory.
    """
    job = CalibrationJob(
        for_boxes=BoxChoices(dust, mass_fraction, dust_points, dust_smoothing, growth_rate, to_redshift_space),
        to_make=SimulationChoices(density, redshift, omega_m, spectrum, bool(lattice), boxsize, ngrid, galaxies),
        survey=None if survey is None else _mock_settings(survey),
        bias=bias,
        los=None if los == "z" else los,  # the default contradicts no other axis
        boxes=boxes,
        seed=seed,
        tol=tol,
        fft=fft,
    )
    return run_calibration(job, simulations, comm_or_world(mpicomm))
