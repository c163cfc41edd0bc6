"""One box of a study: get its particles, reconstruct them every way, and keep the spectra."""

import math
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from mak_mpi.bao.study.config import StudyConfig
from mak_mpi.box.api import reconstruct, remesh
from mak_mpi.box.conditions import with_dust_of
from mak_mpi.box.resources import reconstruction_bytes
from mak_mpi.box.result import Reconstruction, read_reconstruction
from mak_mpi.box.settings import BoxSettings
from mak_mpi.box.standard import standard_bytes, standard_reconstruction
from mak_mpi.checks import require_count, require_number
from mak_mpi.cosmology.growth import PLANCK15_OMEGA_M, Background
from mak_mpi.errors import InputError
from mak_mpi.estimators.calibrated.weights import as_calibration
from mak_mpi.io.outputs.reading import holds_mesh, read_field
from mak_mpi.io.outputs.spectra import write_power_spectrum
from mak_mpi.io.simulations.read import Catalog, read_catalog
from mak_mpi.io.text.linear import TableFacts, linear_spectrum
from mak_mpi.mesh.fft import DEFAULT_BACKEND
from mak_mpi.mesh.field import Field, mesh_of, modes_on
from mak_mpi.mesh.mesh import Mesh, as_nmesh, local_voxels
from mak_mpi.mesh.painting import density_contrast
from mak_mpi.mesh.spectra import power_spectrum
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.parallel.memory import require_memory
from mak_mpi.parallel.report import log
from mak_mpi.simulation.run import FORCE_MESH_FACTOR, Snapshot, simulate, simulation_bytes


def require_room(config: StudyConfig, comm: Comm) -> None:
    """Collective. For a box's largest stage, as far as the configuration tells; the stages check again themselves."""
    simulation, nmesh = config.tables["simulation"], config.tables["spectra"].get("nmesh")
    points, stages = 1, []
    if "ngrid" in simulation:
        factor, subsample = simulation.get("force_mesh_factor", FORCE_MESH_FACTOR), simulation.get("subsample", 1)
        require_count("force_mesh_factor", factor)
        require_number("subsample", subsample, above=0, most=1)
        points = math.ceil(math.prod(as_nmesh(simulation["ngrid"])) * subsample)
        stages.append(simulation_bytes(simulation["ngrid"], factor, comm, DEFAULT_BACKEND))
    voxels = 0 if nmesh is None else local_voxels(nmesh, comm, DEFAULT_BACKEND)
    stages.append(standard_bytes(points / comm.size, voxels))
    for estimator in config.tables["mak"]["estimators"]:
        stages.append(reconstruction_bytes(points, comm.size, voxels, estimator))
    require_memory(max(stages), comm, "a smaller ngrid, subsample or nmesh in the configuration")


def simulated_snapshot(config: StudyConfig, seed: int, member: str, folder: Path, comm: Comm) -> Snapshot:
    """Collective."""
    options = config.measurement()["simulation"]
    tables = options.pop("pk", None), options.pop("pk_no_wiggle", None)
    said = {name: options.pop(f"pk_{name}", None) for name in ("redshift", "units", "hubble")}
    facts = TableFacts(**said, omega_m=options.get("omega_m", PLANCK15_OMEGA_M))
    spectrum = on_root(comm, lambda: linear_spectrum(*tables, member == "wiggle", facts))
    options["to_redshift_space"] = "z" if config.tables["spectra"]["redshift_space"] else None
    snapshot = simulate(boxsize=options.pop("box"), seed=seed, spectrum=spectrum, mpicomm=comm, **options)
    if config.keep_files:
        snapshot.save(folder / "snapshot.h5", overwrite=True)
    return snapshot


def _simulated(config: StudyConfig, seed: int, member: str, folder: Path, comm: Comm) -> tuple[Catalog, Field]:
    snapshot = simulated_snapshot(config, seed, member, folder, comm)
    particles = (snapshot.positions, snapshot.ids, None, None)
    return Catalog(*particles, snapshot.boxsize, snapshot.redshift, snapshot.omega_m, {}), snapshot.linear


def _given(config: StudyConfig, files: dict[str, str], member: str, comm: Comm) -> tuple[Catalog, Field]:
    options = dict(config.tables["input"])
    box, los = options.pop("box", None), "z" if config.tables["spectra"]["redshift_space"] else None
    initial = Path(files[f"initial_{member}"])
    is_mesh = on_root(comm, lambda: holds_mesh(initial))
    if not is_mesh and str(initial) == files[member]:
        raise InputError(f"{initial} holds no linear field. Name the pair's initial conditions in initial_{member}.")
    catalog = read_catalog(files[member], boxsize=box, to_redshift_space=los, mpicomm=comm, **options)
    if is_mesh:
        return catalog, read_field(initial, boxsize=catalog.boxsize, mpicomm=comm)
    options["subsample"] = 1.0
    start = read_catalog(initial, boxsize=box, mpicomm=comm, **options)
    field = density_contrast(
        Mesh(config.tables["spectra"]["nmesh"], start.boxsize, comm), start.positions, start.masses
    )
    return catalog, field


def _keep(config: StudyConfig, folder: Path, method: str, field: Field) -> None:
    # Like the paper, keep the shot noise: it is the same in both boxes, and a lattice's is not Poisson's.
    spectrum = power_spectrum(field, dk=config.tables["spectra"].get("dk"), subtract_shotnoise=False)
    on_root(mesh_of(field).comm, lambda: write_power_spectrum(folder / f"{method}.txt", spectrum, overwrite=True))


def _keep_estimators(
    config: StudyConfig, result: Reconstruction, folder: Path, estimators: list[str]
) -> dict[str, str]:
    """From one solve. Returns the calibration's name, if one is used."""
    facts: dict[str, str] = {}
    for estimator in estimators:
        if result.delta is None or result.settings["estimator"] != estimator:
            result.delta = None
            result = remesh(result, estimator=estimator, calibration=_calibration_for(config, estimator))
        assert result.delta is not None
        _keep(config, folder, f"mak-{estimator}", result.delta)
        facts |= {"calibration": result.calibration.name} if result.calibration else {}
    return facts


def _calibration_for(config: StudyConfig, estimator: str) -> str | None:
    return config.tables["mak"].get("calibration") if estimator == "calibrated" else None


def _mak_options(config: StudyConfig, catalog: Catalog, comm: Comm) -> dict[str, Any]:
    """Every estimator gets the calibration's dust."""
    options = {key: value for key, value in config.tables["mak"].items() if key != "estimators"}
    options |= {"redshift": catalog.redshift, "omega_m": catalog.omega_m}
    if calibration := as_calibration(options.pop("calibration", None), comm):
        options |= asdict(with_dust_of(calibration, BoxSettings.from_flat(**options), catalog.boxsize, comm).dust)
    return options


def measure_box(
    config: StudyConfig, pair: Any, member: str, folder: Path, missing: list[str], comm: Comm
) -> dict[str, str]:
    """Collective. Writes the spectra of at least the `missing` methods, and returns facts for the box's record."""
    tables, kept_result = config.tables, folder / "mak.h5"
    estimators = [method.removeprefix("mak-") for method in missing if method.startswith("mak-")]
    if len(estimators) == len(missing) and on_root(comm, kept_result.exists):
        return _keep_estimators(config, read_reconstruction(kept_result, mesh=False, mpicomm=comm), folder, estimators)
    catalog, linear = (
        _given(config, pair, member, comm) if isinstance(pair, dict) else _simulated(config, pair, member, folder, comm)
    )
    mesh = Mesh(tables["spectra"]["nmesh"], catalog.boxsize, comm)
    keep = partial(_keep, config, folder)
    initial = modes_on(mesh, linear)
    keep("initial", Field(mesh, mesh.backward(initial), growth=linear.growth))
    del linear, initial
    keep("final", density_contrast(mesh, catalog.positions, catalog.masses))
    rate = Background(catalog.omega_m).growth_rate(1 / (1 + catalog.redshift)) * tables["spectra"]["redshift_space"]
    common = {
        "boxsize": catalog.boxsize,
        "masses": catalog.masses,
        "nmesh": mesh.shape,
        "growth_rate": rate,
        "check_box": False,
        "mpicomm": comm,
    }
    for radius in tables["standard"]["smoothing"]:
        if (method := f"standard-{radius:g}") in missing:
            log(comm, f"standard reconstruction, R = {radius:g}")
            options = tables["standard"] | {"smoothing": radius}
            keep(method, standard_reconstruction(catalog.positions, **common, **options).delta)
    if not estimators:
        return {}
    options = _mak_options(config, catalog, comm) | {"checkpoint": folder / "mak.checkpoint"}
    options |= {"estimator": estimators[0], "calibration": _calibration_for(config, estimators[0])}
    result = reconstruct(catalog.positions, ids=catalog.ids, **common, **options)
    if config.keep_files:
        result.save(kept_result, overwrite=True)
    return _keep_estimators(config, result, folder, estimators)
