"""A calibration's job, which `calibrate` and its command both run.

Each simulation is checked and solved, and becomes a sample. The weights are fitted to all samples but the last, and
tried on that.
"""

from collections.abc import Iterable, Iterator, Sequence, Sized
from dataclasses import dataclass, fields, replace

import numpy as np
from numpy.typing import ArrayLike

from mak_mpi.box.settings import DustSettings, Epoch
from mak_mpi.calibration.boxes import BoxSampler
from mak_mpi.calibration.field_checks import require_own_field
from mak_mpi.calibration.halo_simulations import POISSON, HaloPlan, halo_simulations, plan_halos
from mak_mpi.calibration.sample import SampleSummary, TrainingSample, fit_to_samples
from mak_mpi.calibration.simulations import SMALLER_BOXES, SimulationPlan, planned_simulations, planned_size
from mak_mpi.calibration.sizing import SimulationSize
from mak_mpi.calibration.surveys import MockSettings, SurveySampler
from mak_mpi.checks import require_choice, require_count, require_number
from mak_mpi.cosmology.growth import PLANCK15_OMEGA_M
from mak_mpi.cosmology.linear import LinearSpectrum
from mak_mpi.errors import InputError
from mak_mpi.estimators.calibrated.calibration import Calibration
from mak_mpi.estimators.calibrated.verdict import shortcoming_of
from mak_mpi.estimators.calibrated.weights import FeatureWeights
from mak_mpi.halos.occupation import KINDS
from mak_mpi.io.simulations.read import Catalog
from mak_mpi.mesh.fft import DEFAULT_BACKEND
from mak_mpi.mesh.field import Field
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.parallel.report import log, warn_user
from mak_mpi.points.boxed import boxed_points
from mak_mpi.simulation.run import Snapshot, as_catalog
from mak_mpi.transport.solver import DEFAULT_TOLERANCE

Simulation = Snapshot | tuple[Catalog, Field]
Sampler = BoxSampler | SurveySampler

DEFAULT_BOXES = 4
DEFAULT_SEED = 1_000_000  # far from the seeds of the boxes that users will reconstruct
FEWEST_SIMULATIONS = 2
TOO_FEW = "one simulation is left out to test the fit, so at least two are needed. Give more."
BOX_TOLERANCE = 1e-4  # the share by which the boxes of a catalogue and of its field may differ
SMALLER_FILES = "fewer points (--subsample) or coarser linear fields"


@dataclass(frozen=True)
class BoxChoices:
    """The options that apply to boxes, and not to a survey. None means that one is not given."""

    dust: str | None = None
    mass_fraction: float | None = None
    dust_points: int | None = None
    dust_smoothing: float | None = None
    growth_rate: float | None = None
    to_redshift_space: str | None = None


@dataclass(frozen=True)
class SimulationChoices:
    """The options that describe simulations to make. None, or False, means that one is not given."""

    density: float | None = None
    redshift: float | None = None
    omega_m: float | None = None
    spectrum: LinearSpectrum | None = None
    lattice: bool = False
    boxsize: ArrayLike | None = None
    ngrid: ArrayLike | None = None
    galaxies: str | None = None


@dataclass(frozen=True)
class CalibrationJob:
    """The user's choices, which `calibrate` documents. Without a `survey`, the weights are for periodic boxes.

    `names` are those of the simulations' files, for messages.
    """

    for_boxes: BoxChoices
    to_make: SimulationChoices
    survey: MockSettings | None = None
    bias: float | None = None
    los: str | None = None
    boxes: int = DEFAULT_BOXES
    seed: int = DEFAULT_SEED
    tol: float = DEFAULT_TOLERANCE
    fft: str = DEFAULT_BACKEND
    names: tuple[str, ...] = ()


def _require_none_given(choices: BoxChoices | SimulationChoices, reason: str) -> None:
    for each in fields(choices):
        value = getattr(choices, each.name)
        if value is not None and value is not False:
            raise InputError(f"the option {each.name.replace('_', '-')} {reason}. Leave it out.")


def _dust_settings(choices: BoxChoices, bias: float | None) -> DustSettings:
    """A bias above 1 brings uniform dust. With a share of 1 / bias, tracers and dust cluster as the matter does."""
    model = choices.dust
    mass_fraction = choices.mass_fraction
    if bias is not None:
        require_number("the bias", bias, above=0)
        if bias > 1 and model is None:
            model = "uniform"
        if bias > 1 and mass_fraction is None:
            mass_fraction = 1 / bias
    return DustSettings(
        dust=model,
        bias=bias if model == "smoothed" else None,
        mass_fraction=mass_fraction,
        dust_points=choices.dust_points,
        dust_smoothing=choices.dust_smoothing,
    )


def _box_sampler(job: CalibrationJob, makes_simulations: bool) -> BoxSampler:
    choices = job.for_boxes
    # The boxes that are made here are in real space, so a growth rate asks for them to be moved.
    is_move_implied = makes_simulations and bool(choices.growth_rate)
    return BoxSampler(
        dust=_dust_settings(choices, job.bias),
        los=choices.to_redshift_space or job.los or "z",
        moves_points=bool(choices.to_redshift_space) or is_move_implied,
        growth_rate=choices.growth_rate,
        tol=job.tol,
        fft=job.fft,
    )


def _sampler(job: CalibrationJob, makes_simulations: bool) -> Sampler:
    if job.survey is None:
        return _box_sampler(job, makes_simulations)
    _require_none_given(job.for_boxes, "applies to boxes, not to a survey")
    if job.bias is None:
        raise InputError("a survey's reconstruction needs the galaxies' bias. Give --bias.")
    require_number("the bias", job.bias, above=0)
    return SurveySampler(job.survey, job.bias, job.seed, job.tol, job.fft)


def _halo_plan(job: CalibrationJob, plan: SimulationPlan, comm: Comm) -> HaloPlan | None:
    """Collective. None for points that are drawn from the particles, as matter's are."""
    kind = job.to_make.galaxies
    if kind is not None:
        require_choice("the kind of galaxies", kind, [*KINDS, POISSON])
    if kind in KINDS:
        if job.bias is None:
            raise InputError("galaxies in halos need their bias. Give --bias.")
        return plan_halos(plan, kind, job.fft, comm)
    if kind == POISSON or plan.bias == 1:
        return None
    try:
        return plan_halos(plan, None, job.fft, comm)
    except InputError as error:  # released versions took these arguments, so they cannot be refused
        warn_user(
            comm,
            "the weights are fitted to points that are drawn from the particles, and will give real galaxies too high "
            f"an amplitude. Halos would not, but {error} --galaxies {POISSON} hides this.",
        )
        return None


def _made_simulations(job: CalibrationJob, sampler: Sampler, comm: Comm) -> Iterator[tuple[Catalog, Field]]:
    """Collective. A survey suggests the density and the redshift, if the user has not chosen them."""
    require_count("the number of boxes", job.boxes, least=FEWEST_SIMULATIONS)
    choices = job.to_make
    default_density = None
    default_redshift = 0.0
    if job.survey is not None:
        default_density = job.survey.density_to_simulate(comm)
        default_redshift = job.survey.middle_redshift()
    density = default_density if choices.density is None else choices.density
    if density is None:
        raise InputError("there is nothing to fit to. Give simulations, or the --density of ones to make.")

    plan = SimulationPlan(
        density=density,
        bias=1.0 if job.bias is None else job.bias,
        redshift=default_redshift if choices.redshift is None else choices.redshift,
        omega_m=PLANCK15_OMEGA_M if choices.omega_m is None else choices.omega_m,
        lattice=choices.lattice,
        spectrum=LinearSpectrum.planck15() if choices.spectrum is None else choices.spectrum,
        boxsize=choices.boxsize,
        ngrid=choices.ngrid,
    )
    halo_plan = _halo_plan(job, plan, comm)
    if halo_plan is not None:
        sampler.require_room(halo_plan.size, SMALLER_BOXES, comm)
        return halo_simulations(halo_plan, job.boxes, job.seed, job.fft, comm)
    sampler.require_room(planned_size(plan, job.fft, comm), SMALLER_BOXES, comm)
    return map(_points_and_field, planned_simulations(plan, job.boxes, job.seed, job.fft, comm))


def _is_pair(parts: Sequence[object]) -> bool:
    return len(parts) == 2 and isinstance(parts[0], Catalog) and isinstance(parts[1], Field)


def _points_and_field(simulation: Simulation) -> tuple[Catalog, Field]:
    if isinstance(simulation, Snapshot):
        return as_catalog(simulation), simulation.linear
    if not isinstance(simulation, tuple | list) or not _is_pair(simulation):
        raise InputError("a simulation is a Snapshot, or a pair of a Catalog and its linear Field. Give those.")
    points, linear = simulation
    if not np.allclose(points.boxsize, linear.boxsize, rtol=BOX_TOLERANCE):
        raise InputError(f"the boxes differ: {points.boxsize} and {linear.boxsize}. Give each simulation's own field.")
    return points, linear


def _checked_simulations(
    simulations: Iterable[Simulation], job: CalibrationJob, sampler: Sampler, comm: Comm
) -> Iterator[tuple[Catalog, Field]]:
    """Collective. The user's own, each of which must fit in memory and have its own linear field."""
    numbers_by_content: dict[tuple[float, float], int] = {}
    for number, simulation in enumerate(simulations, start=1):
        points, linear = _points_and_field(simulation)
        Epoch(points.redshift, points.omega_m)  # which checks them
        positions, masses, box = boxed_points(points.positions, points.masses, points.boxsize, comm, None, False)
        points = replace(points, positions=positions, masses=masses, boxsize=box)
        size = SimulationSize(comm.allreduce(len(points.positions)), points.boxsize, linear.nmesh, points.omega_m)
        sampler.require_room(size, SMALLER_FILES, comm)
        title = f"simulation {number}"
        if job.names:
            title += f" ({job.names[number - 1]})"
        agreement = require_own_field(points, linear, sampler.expectation(points, job.bias), title, comm)

        content = (agreement.strength.value, agreement.correlation.value)
        first_number = numbers_by_content.setdefault(content, number)
        if first_number != number and job.survey is None:  # a survey cuts another mock from it
            warn_user(comm, f"{title} repeats simulation {first_number}, so it adds nothing to the fit or its test.")
        yield points, linear


def _require_success(weights: FeatureWeights, report: dict[str, np.ndarray], comm: Comm) -> None:
    """Collective. Weights that fail on the simulation that was left out are never given back."""
    shortcoming = shortcoming_of(weights, report)
    if shortcoming is None:
        return
    message = (
        f"on the simulation that was left out, {shortcoming.text}. Fit to more simulations, larger ones or denser "
        "points, and check that all are of one kind."
    )
    if shortcoming.is_failure:
        raise InputError(message)
    warn_user(comm, message)


def _fit_and_test(
    simulations: Iterable[tuple[Catalog, Field]], count: int | None, sampler: Sampler, bias: float | None, comm: Comm
) -> Calibration:
    """Collective. Only one sample is held at a time. The last one stays, to test the fit.

    If their `count` is known, each other sample is dropped before the next simulation is made or read.
    """
    summaries: list[SampleSummary] = []
    sample: TrainingSample | None = None
    for number, (points, linear) in enumerate(simulations, start=1):
        if sample is not None:
            summaries.append(sample.summary())
            sample = None  # frees its memory for the next solve
        log(comm, f"solving simulation {number}")
        first = summaries[0] if summaries else None
        spacing = None if first is None else first.spacing  # all features have the first one's
        sample = sampler.sample(points, linear, spacing, comm)
        mismatch = None if first is None else first.conditions.mismatch(sample.conditions)
        if mismatch:
            raise InputError(f"simulation {number} is unlike the first, which is {mismatch}. Give like ones.")
        if count is not None and number < count:
            summaries.append(sample.summary())
            sample = None
    if not summaries or sample is None:
        raise InputError(TOO_FEW)

    origin = f"weights fitted to {len(summaries)} simulation(s)"
    weights = on_root(comm, lambda: fit_to_samples(summaries, origin))
    weights = replace(weights, tracer_bias=None if bias is None else float(bias))
    report = sample.report_on(weights)
    _require_success(weights, report, comm)
    return Calibration(weights, report)


def _warn_of_unused_options(job: CalibrationJob, makes_simulations: bool, comm: Comm) -> None:
    """Collective. They do not change the weights, so they are not refused."""
    moved_along = job.for_boxes.to_redshift_space
    if moved_along and job.los not in (None, moved_along):
        warn_user(comm, f"the points are moved along {moved_along}, so the line of sight is not {job.los}.")
    if not makes_simulations and job.boxes != DEFAULT_BOXES:
        warn_user(comm, "boxes counts the simulations to make, but some were given. All of those are used.")


def run_calibration(job: CalibrationJob, simulations: Iterable[Simulation] | None, comm: Comm) -> Calibration:
    """Collective. Fit weights to these simulations, or to ones that are made for the job if they are None."""
    sampler = _sampler(job, makes_simulations=simulations is None)
    _warn_of_unused_options(job, simulations is None, comm)
    if simulations is None:
        return _fit_and_test(_made_simulations(job, sampler, comm), job.boxes, sampler, job.bias or 1.0, comm)
    _require_none_given(job.to_make, "describes simulations to make, but some were given")
    count = len(simulations) if isinstance(simulations, Sized) else len(job.names) or None
    if count is not None and count < FEWEST_SIMULATIONS:
        raise InputError(TOO_FEW)
    return _fit_and_test(_checked_simulations(simulations, job, sampler, comm), count, sampler, job.bias, comm)
