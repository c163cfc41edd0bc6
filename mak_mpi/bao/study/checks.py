"""What can be refused in a study's configuration before any work is done. The stages check the rest themselves."""

import math
from pathlib import Path

from mak_mpi.bao.fit import ERRORS, GREATEST_ALPHA
from mak_mpi.bao.study.config import FitConfig, MakConfig, SimulationConfig, StudyConfig, SurveyConfig, given_keys
from mak_mpi.bao.study.folder import recorded_calibrations
from mak_mpi.box.conditions import dust_beside
from mak_mpi.box.dust import POINTS_PER_TRACER
from mak_mpi.box.resources import reconstruction_bytes
from mak_mpi.box.settings import CALIBRATED, DEFAULT_ESTIMATOR, BoxSettings
from mak_mpi.box.standard import standard_bytes
from mak_mpi.checks import require_choice, require_count, require_number
from mak_mpi.cosmology.redshift_space import CONVENTIONS
from mak_mpi.errors import InputError
from mak_mpi.estimators.calibrated.calibration import as_calibration, weights_of
from mak_mpi.halos.finder import require_finder_options
from mak_mpi.halos.galaxies import sample_kind
from mak_mpi.mesh.fft import DEFAULT_BACKEND
from mak_mpi.mesh.mesh import as_nmesh, local_voxels
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.parallel.memory import require_memory
from mak_mpi.points.periodic import as_boxsize
from mak_mpi.simulation.run import FORCE_MESH_FACTOR, simulation_bytes

FEWEST_PAIRS = 3
GALAXY_KEYS = {"galaxy_density", "galaxy_bias", "satellite_fraction", "min_particles"}
NYQUIST_PHASE = 3.14  # k times the cell at the Nyquist frequency: pi, rounded down


def missing_key(table: str, key: str) -> InputError:
    return InputError(f"[{table}] has no {key}. Add it.")


def _check_switches(config: StudyConfig) -> None:
    """Any word in quotes would count as true, "false" included."""
    switches = {
        "keep_files": config.keep_files,
        "redshift_space": config.spectra.redshift_space,
        "hosts_only": config.input.hosts_only,
        "equal_masses": config.input.equal_masses,
        "force": config.input.force,
    }
    for key, value in switches.items():
        if value is not None and not isinstance(value, bool):
            raise InputError(f"{key} is {value!r}. Write true or false, without quotes.")


def _check_simulation(simulation: SimulationConfig) -> None:
    require_count("pairs", simulation.pairs, least=FEWEST_PAIRS)
    require_count("first_seed", simulation.first_seed, least=0)
    as_boxsize(simulation.box)
    as_nmesh(simulation.ngrid)
    given = given_keys(simulation)
    if simulation.galaxies is None:
        for key in sorted(given.keys() & GALAXY_KEYS):
            raise InputError(f"{key} is for galaxies in halos. Add galaxies to [simulation], or leave it out.")
        return
    for key in sorted(given.keys() & {"subsample", "tracer_bias"}):
        raise InputError(f"halos are found among all the particles. Leave out {key} or galaxies.")
    sample_kind(simulation.galaxies, simulation.galaxy_density, simulation.satellite_fraction)
    if simulation.galaxy_bias is not None:
        require_number("galaxy_bias", simulation.galaxy_bias, above=0)
    if simulation.min_particles is not None:
        require_finder_options(min_particles=simulation.min_particles)


def _require_bias_of_galaxies(config: StudyConfig) -> None:
    has_galaxies = config.simulation is not None and config.simulation.galaxies is not None
    mak = config.mak
    if has_galaxies and CALIBRATED in mak.estimators and mak.calibration is None and mak.bias is None:
        raise InputError("the estimator calibrated needs the galaxies' bias. Add bias to [mak], or a calibration.")


def _check_survey(survey: SurveyConfig, config: StudyConfig) -> None:
    require_number("cellsize", survey.cellsize, above=0)
    require_number("mak_smoothing", survey.mak_smoothing, above=0)
    for_boxes = list(given_keys(config.mak, without=("tol", "estimators")))
    if config.spectra.nmesh:
        for_boxes.append("nmesh")
    if config.spectra.redshift_space:
        for_boxes.append("redshift_space")
    if config.mak.estimators != [DEFAULT_ESTIMATOR]:
        for_boxes.append("estimators")
    if for_boxes:
        raise InputError(f"{for_boxes[0]} applies to boxes, not to a [survey]. Leave it out.")


def _check_mak(mak: MakConfig) -> None:
    if not mak.estimators:
        raise InputError("estimators is empty. Give at least one.")
    if mak.calibration is not None and "calibrated" not in mak.estimators:
        raise InputError("a calibration is for the estimator calibrated. Add that to estimators.")
    options = mak.shared_options()
    # Weights complete the dust, which `require_fitting_calibration` checks.
    if mak.calibration is not None or mak.uses_galaxy_weights:
        options = {key: value for key, value in options.items() if key not in mak.dust_options()}
    for estimator in mak.estimators:
        BoxSettings.from_flat(estimator=estimator, **options)


def _check_standard_and_bins(config: StudyConfig) -> None:
    standard = config.standard
    if not standard.smoothing:
        raise InputError("smoothing is empty. Give at least one.")
    for value in (*standard.smoothing, standard.bias, config.spectra.dk):
        if value is not None:
            require_number("each smoothing, bias and dk", value, above=0)
    require_choice("the convention", standard.convention, CONVENTIONS)


def _check_fit(fit: FitConfig) -> None:
    require_choice("errors", fit.errors, ERRORS)
    require_number("sound_horizon", fit.sound_horizon, above=0)
    require_number("kmin", fit.kmin, above=0)
    require_number("kmax", fit.kmax, above=fit.kmin)


def _check_box_mesh(config: StudyConfig) -> None:
    if config.spectra.nmesh is None:
        raise missing_key("spectra", "nmesh")
    as_nmesh(config.spectra.nmesh)


def _check_resolution(simulation: SimulationConfig, config: StudyConfig) -> None:
    """The template is measured on the initial fields, and must reach the last fitted bin at the greatest stretch."""
    box = as_boxsize(simulation.box)
    if config.survey is not None:
        mesh_cell = config.survey.cellsize
    else:
        assert config.spectra.nmesh is not None
        mesh_cell = (box / as_nmesh(config.spectra.nmesh)).max()
    lattice_cell = (box / as_nmesh(simulation.ngrid)).max()
    cell = max(mesh_cell, lattice_cell)
    if config.fit.kmax * GREATEST_ALPHA * cell > NYQUIST_PHASE:
        nyquist = NYQUIST_PHASE / cell
        raise InputError(f"kmax is too near the Nyquist frequency, {nyquist:.3g}. Lower it, or refine the meshes.")


def check_config(config: StudyConfig) -> None:
    _check_switches(config)
    if config.simulation is not None:
        _check_simulation(config.simulation)
    if config.survey is not None:
        _check_survey(config.survey, config)
    _check_mak(config.mak)
    _check_standard_and_bins(config)
    _check_fit(config.fit)
    if config.survey is None:
        _check_box_mesh(config)
    if config.simulation is not None:  # the box of given pairs is not known until they are read
        _check_resolution(config.simulation, config)


def require_fitting_calibration(config: StudyConfig, folder: Path, comm: Comm) -> None:
    """Collective. Refuse weights that are damaged, are for another space or dust, or have changed since the last run.

    What depends on the points is checked with each box.
    """
    if CALIBRATED not in config.mak.estimators:
        return
    if config.survey is None:
        _require_bias_of_galaxies(config)
    calibration = as_calibration(config.mak.calibration, comm)
    dust_beside(calibration, CALIBRATED, comm, **config.mak.dust_options())
    if config.mak.uses_galaxy_weights:  # which exist for either space
        return
    for_redshift_space = calibration is not None and weights_of(calibration).conditions.growth_rate > 0
    if for_redshift_space != bool(config.spectra.redshift_space):
        space = "redshift space" if for_redshift_space else "real space"
        raise InputError(
            f"the weights of the estimator calibrated are for {space}, and the study is not. "
            "Change redshift_space in [spectra], or name a calibration for the study's space in [mak]."
        )
    if calibration is None:
        return
    other_names = on_root(comm, lambda: recorded_calibrations(folder)) - {calibration.name}
    if other_names:
        raise InputError(
            f"{folder} holds spectra from the calibration {min(other_names)!r}, and {config.mak.calibration} is now "
            f"{calibration.name!r}. Restore that file, or choose another folder."
        )


def require_room(config: StudyConfig, comm: Comm) -> None:
    """Collective. Refuse a study whose largest stage does not fit in memory, as far as the configuration tells."""
    simulation = config.simulation
    stage_bytes = []
    points = 1  # given files are not opened yet
    if simulation is not None:
        factor = FORCE_MESH_FACTOR if simulation.force_mesh_factor is None else simulation.force_mesh_factor
        subsample = 1 if simulation.subsample is None else simulation.subsample
        require_count("force_mesh_factor", factor)
        require_number("subsample", subsample, above=0, most=1)
        points = math.ceil(math.prod(as_nmesh(simulation.ngrid)) * subsample)
        if simulation.galaxies is not None:
            density = sample_kind(simulation.galaxies, simulation.galaxy_density).density
            points = math.ceil((1 + POINTS_PER_TRACER) * density * as_boxsize(simulation.box).prod())
        stage_bytes.append(simulation_bytes(simulation.ngrid, factor, comm, DEFAULT_BACKEND))

    nmesh = config.spectra.nmesh
    voxels = 0 if nmesh is None else local_voxels(nmesh, comm, DEFAULT_BACKEND)
    stage_bytes.append(standard_bytes(points / comm.size, voxels))
    for estimator in config.mak.estimators:
        stage_bytes.append(reconstruction_bytes(points, comm.size, voxels, estimator))
    require_memory(max(stage_bytes), comm, "a smaller ngrid, subsample or nmesh in the configuration")
