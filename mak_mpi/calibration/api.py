"""Fitting the calibrated estimator's weights to simulations, for callers in Python."""

from collections.abc import Iterable, Mapping, Sized
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mak_mpi.calibration.boxes import BoxSampler
from mak_mpi.calibration.sample import SampleSummary, fit_to_samples
from mak_mpi.calibration.simulations import SimulationPlan
from mak_mpi.calibration.surveys import SurveySampler
from mak_mpi.checks import require_count
from mak_mpi.cosmology.linear import LinearSpectrum
from mak_mpi.errors import InputError
from mak_mpi.estimators.calibrated.weights import Calibration
from mak_mpi.io.simulations.read import Catalog
from mak_mpi.mesh.field import Field
from mak_mpi.parallel.collective import Comm, comm_or_world, on_root
from mak_mpi.parallel.report import log
from mak_mpi.simulation.run import Snapshot, as_catalog

Simulation = Snapshot | tuple[Catalog, Field]
TOO_FEW = "one simulation is left out to test the fit, so at least two are needed. Give more."


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _require_none(options: Mapping[str, Any], reason: str) -> None:
    if options:
        raise InputError(f"the option {next(iter(options)).replace('_', '-')} {reason}. Leave it out.")


def _as_pair(simulation: Simulation) -> tuple[Catalog, Field]:
    if isinstance(simulation, Snapshot):
        return as_catalog(simulation), simulation.linear
    if not isinstance(simulation, tuple | list) or [type(part) for part in simulation] != [Catalog, Field]:
        raise InputError("a simulation is a Snapshot, or a pair of a Catalog and its linear Field. Give those.")
    points, linear = simulation
    if not np.allclose(points.boxsize, linear.boxsize, rtol=1e-4):
        raise InputError(f"the boxes differ: {points.boxsize} and {linear.boxsize}. Give each simulation's own field.")
    return points, linear


def _recipe(
    choices: dict[str, Any], bias: float | None, setup: BoxSampler | SurveySampler, comm: Comm
) -> SimulationPlan:
    """`choices` are those that the user made. A survey suggests its own."""
    choices = (setup.usual_boxes(comm) if isinstance(setup, SurveySampler) else {}) | choices
    if "density" not in choices:
        raise InputError("there is nothing to fit to. Give simulations, or the --density of ones to make.")
    return SimulationPlan(bias=1.0 if bias is None else bias, **choices)


def _fit(simulations: Iterable[Simulation], setup: BoxSampler | SurveySampler, comm: Comm) -> Calibration:
    """Only one simulation is held at a time. The last stays, to test the fit."""
    measured: list[SampleSummary] = []
    sample = None
    for number, simulation in enumerate(simulations):
        if sample is not None:
            measured.append(sample.measure())
            sample = None
        log(comm, f"simulation {number + 1}")
        sample = setup.sample(*_as_pair(simulation), measured[0].spacing if measured else None, comm)
        if measured and (mismatch := measured[0].conditions.mismatch(sample.conditions)):
            raise InputError(f"simulation {number + 1} is unlike the first, which is {mismatch}. Give like ones.")
    if not measured or sample is None:
        raise InputError(TOO_FEW)
    calibration = on_root(comm, lambda: fit_to_samples(measured, f"weights fitted to {len(measured)} simulation(s)"))
    return replace(calibration, report=sample.report_on(calibration))


def calibrate(
    simulations: Iterable[Simulation] | None = None,
    *,
    density: float | None = None,
    redshift: float | None = None,
    bias: float | None = None,
    omega_m: float | None = None,
    spectrum: LinearSpectrum | None = None,
    lattice: bool = False,
    boxsize: ArrayLike | None = None,
    ngrid: ArrayLike | None = None,
    boxes: int = 4,
    seed: int = 1_000_000,
    to_redshift_space: str | None = None,
    growth_rate: float | None = None,
    los: str = "z",
    dust: str | None = None,
    mass_fraction: float | None = None,
    dust_points: int | None = None,
    dust_smoothing: float | None = None,
    survey: Mapping[str, Any] | None = None,
    tol: float = 1e-3,
    fft: str = "mpi4py-fft",
    mpicomm: Comm | None = None,
) -> Calibration:
    """Collective. Fit the calibrated estimator's weights to all simulations but the last, and test them on that.

    simulations: Snapshots, or pairs of a Catalog and its linear Field, whose `values / growth` is the linear field at
        the catalogue's epoch. A generator keeps one in memory at a time.
    density, redshift, bias, omega_m, spectrum: without simulations, `boxes` are made for these, from `seed` on.
        The density is per (Mpc/h)^3. They are random samples unless `lattice`. `boxsize` and `ngrid` set their size.
    to_redshift_space: the axis to move the points along. Give `growth_rate` and `los` if they are moved already.
    dust, mass_fraction, dust_points, dust_smoothing: as in `reconstruct`. A bias above 1 brings uniform dust, and the
        tracers then hold 1 / bias of the matter.
    survey: cut a mock survey from each simulation. It takes `mock_survey`'s zrange, density or nz, mask or ra_range and
        dec_range, observer and randoms_factor; and the reconstruction's smoothing, dust_spacing and cellsize.
    """
    comm = comm_or_world(mpicomm)
    for_boxes = _given(dust=dust, mass_fraction=mass_fraction, dust_points=dust_points, dust_smoothing=dust_smoothing)
    for_boxes |= _given(growth_rate=growth_rate, to_redshift_space=to_redshift_space)
    to_make = _given(density=density, redshift=redshift, omega_m=omega_m, spectrum=spectrum)
    to_make |= _given(lattice=lattice or None, boxsize=boxsize, ngrid=ngrid)
    if simulations is None and growth_rate:
        for_boxes.setdefault("to_redshift_space", los)
    setup: BoxSampler | SurveySampler
    if survey is None:
        setup = BoxSampler.of(bias, los=los, tol=tol, fft=fft, **for_boxes)
    else:
        _require_none(for_boxes, "applies to boxes, not to a survey")
        setup = SurveySampler(_given(**survey), bias, seed, tol, fft)
    if simulations is None:
        require_count("the number of boxes", boxes, least=2)
        return _fit(_recipe(to_make, bias, setup, comm).simulations(boxes, seed, fft, comm), setup, comm)
    _require_none(to_make, "describes simulations to make, but some were given")
    if isinstance(simulations, Sized) and len(simulations) < 2:
        raise InputError(TOO_FEW)
    return _fit(simulations, setup, comm)
