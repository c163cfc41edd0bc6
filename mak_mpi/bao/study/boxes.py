"""One periodic box of a study: reconstruct its particles by every method, and keep the spectra."""

from dataclasses import asdict
from typing import Any

from mak_mpi.bao.study.config import MakConfig, StudyConfig
from mak_mpi.bao.study.folder import StudyBox
from mak_mpi.bao.study.methods import FINAL, INITIAL, is_mak, mak_method, standard_method
from mak_mpi.bao.study.particles import particles_and_linear_field
from mak_mpi.box.api import reconstruct, remesh
from mak_mpi.box.conditions import dust_beside, with_dust_of
from mak_mpi.box.result import Reconstruction, read_reconstruction
from mak_mpi.box.settings import CALIBRATED, BoxSettings
from mak_mpi.box.standard import standard_reconstruction
from mak_mpi.cosmology.growth import Background
from mak_mpi.estimators.calibrated.calibration import as_calibration
from mak_mpi.io.simulations.read import Catalog
from mak_mpi.mesh.field import Field, mesh_of, modes_on
from mak_mpi.mesh.mesh import Mesh
from mak_mpi.mesh.painting import density_contrast
from mak_mpi.mesh.spectra import power_spectrum
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.parallel.report import log


def _keep_spectrum(config: StudyConfig, box: StudyBox, method: str, field: Field) -> None:
    # Like the paper, keep the shot noise: it is the same in both boxes, and a lattice's is not Poisson's.
    spectrum = power_spectrum(field, dk=config.spectra.dk, subtract_shotnoise=False)
    box.write_spectrum(method, spectrum, mesh_of(field).comm)


def _resampled(linear: Field, mesh: Mesh) -> Field:
    """On the mesh of the other methods, so that all spectra have the same bins."""
    return Field(mesh, mesh.backward(modes_on(mesh, linear)), growth=linear.growth)


def _growth_rate(config: StudyConfig, catalog: Catalog) -> float:
    """What the reconstructions are told: 0 stands for real space."""
    if not config.spectra.redshift_space:
        return 0.0
    return Background(catalog.omega_m).growth_rate_at_redshift(catalog.redshift)


def _standard_field(config: StudyConfig, catalog: Catalog, mesh: Mesh, smoothing: float) -> Field:
    result = standard_reconstruction(
        catalog.positions,
        boxsize=catalog.boxsize,
        masses=catalog.masses,
        nmesh=mesh.shape,
        smoothing=smoothing,
        bias=config.standard.bias,
        growth_rate=_growth_rate(config, catalog),
        convention=config.standard.convention,
        check_box=False,
        mpicomm=mesh.comm,
    )
    return result.delta


def _solve_options(mak: MakConfig, catalog: Catalog, comm: Comm) -> dict[str, Any]:
    """Keywords for `reconstruct`. The estimators share one solve, so all of them get the calibration's dust."""
    options = mak.shared_options() | {"redshift": catalog.redshift, "omega_m": catalog.omega_m}
    calibration = as_calibration(mak.calibration, comm)
    if calibration is not None:
        options |= asdict(dust_beside(calibration, CALIBRATED, comm, **mak.dust_options()))
        settings = with_dust_of(calibration, BoxSettings.from_flat(**options), catalog.boxsize, comm)
        options |= asdict(settings.dust)
    return options


def _solve(config: StudyConfig, box: StudyBox, catalog: Catalog, mesh: Mesh, estimator: str) -> Reconstruction:
    result = reconstruct(
        catalog.positions,
        boxsize=catalog.boxsize,
        masses=catalog.masses,
        ids=catalog.ids,
        nmesh=mesh.shape,
        estimator=estimator,
        calibration=config.mak.calibration_for(estimator),
        growth_rate=_growth_rate(config, catalog),
        checkpoint=box.checkpoint_file,
        check_box=False,
        mpicomm=mesh.comm,
        **_solve_options(config.mak, catalog, mesh.comm),
    )
    if config.keep_files:
        result.save(box.result_file, overwrite=True)
    return result


def _keep_estimators(config: StudyConfig, box: StudyBox, result: Reconstruction, estimators: list[str]) -> str | None:
    """The spectrum of each, from one solve. Returns the calibration's name, if one was used."""
    calibration_name = None
    for estimator in estimators:
        if result.delta is None or result.settings["estimator"] != estimator:
            result.delta = None  # freed before the next mesh is made
            result = remesh(result, estimator=estimator, calibration=config.mak.calibration_for(estimator))
        assert result.delta is not None
        _keep_spectrum(config, box, mak_method(estimator), result.delta)
        if result.calibration is not None:
            calibration_name = result.calibration.name
    return calibration_name


def measure_box(config: StudyConfig, box: StudyBox, missing: list[str], comm: Comm) -> str | None:
    """Collective. Write the spectra of at least the `missing` methods. Returns the name of any calibration used."""
    estimators = [estimator for estimator in config.mak.estimators if mak_method(estimator) in missing]
    lacks_only_estimators = all(is_mak(method) for method in missing)
    if lacks_only_estimators and on_root(comm, box.result_file.exists):
        kept_result = read_reconstruction(box.result_file, mesh=False, mpicomm=comm)
        return _keep_estimators(config, box, kept_result, estimators)

    catalog, linear = particles_and_linear_field(config, box, comm)
    assert config.spectra.nmesh is not None
    mesh = Mesh(config.spectra.nmesh, catalog.boxsize, comm)
    _keep_spectrum(config, box, INITIAL, _resampled(linear, mesh))
    del linear
    _keep_spectrum(config, box, FINAL, density_contrast(mesh, catalog.positions, catalog.masses))

    for smoothing in config.standard.smoothing:
        method = standard_method(smoothing)
        if method in missing:
            log(comm, f"standard reconstruction, R = {smoothing:g}")
            _keep_spectrum(config, box, method, _standard_field(config, catalog, mesh, smoothing))

    if not estimators:
        return None
    result = _solve(config, box, catalog, mesh, CALIBRATED if config.mak.uses_galaxy_weights else estimators[0])
    return _keep_estimators(config, box, result, estimators)
