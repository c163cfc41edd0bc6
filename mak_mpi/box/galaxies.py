"""Galaxies in a box: the masses that a proxy gives them, and the dust and the weights that come with mak_mpi."""

from dataclasses import replace

import numpy as np

from mak_mpi.box.particles import Particles
from mak_mpi.box.settings import BoxSettings, DustSettings
from mak_mpi.errors import InputError
from mak_mpi.estimators.calibrated.anisotropy import Quadrupole
from mak_mpi.estimators.calibrated.calibration import Calibration
from mak_mpi.estimators.calibrated.conditions import Conditions
from mak_mpi.estimators.calibrated.estimator import SHIPPED
from mak_mpi.estimators.calibrated.galaxy_weights import (
    BOX_DUST_RATIO,
    TABLE_SPACING,
    GalaxySample,
    require_shipped_range,
    shipped_values,
    within_range,
)
from mak_mpi.estimators.calibrated.weights import FeatureWeights, rounded
from mak_mpi.estimators.mass_proxy import ENVIRONMENT_RADIUS, measured_proxy, proxy_scores
from mak_mpi.mesh.grid import Grid
from mak_mpi.mesh.mesh import Mesh, default_nmesh
from mak_mpi.parallel.collective import Comm, on_root

MOST_VOXELS_PER_GALAXY = 30  # of the mesh on which a proxy's strength is measured
QUADRUPOLE_SCATTER = 0.08  # among samples that differ in their satellites
SHARE_TOLERANCE = 0.03
DUST_TOLERANCE = 0.15


def with_proxy_masses(galaxies: Particles, values: np.ndarray, box: np.ndarray, fft: str, comm: Comm) -> Particles:
    """Collective. The galaxies with the masses that these values of a proxy give them, unless it has no strength."""
    if galaxies.masses is not None:
        raise InputError(
            "the mass proxy sets the galaxies' masses, so they cannot be given too. Leave out one of them."
        )
    scores = proxy_scores(values, galaxies.positions, None, comm)
    count = comm.allreduce(len(galaxies))
    voxels = min(box.prod() / ENVIRONMENT_RADIUS**3, MOST_VOXELS_PER_GALAXY * count)
    grid = Grid(Mesh(default_nmesh(max(1, round(voxels)), box), box, comm, fft), np.zeros(3))
    excess = grid.mesh.zeros() - count / grid.mesh.size
    grid.paint(galaxies.positions, None, excess)
    proxy = measured_proxy(scores, galaxies.positions, np.ones(len(galaxies)), grid, excess)
    if proxy is None:
        return galaxies
    return replace(galaxies, masses=proxy.masses, proxy=proxy)


def box_sample(galaxies: Particles, box: np.ndarray, settings: BoxSettings, comm: Comm) -> GalaxySample:
    """Collective. The settings must have a bias."""
    assert settings.dust.bias is not None
    return GalaxySample(
        density=comm.allreduce(len(galaxies)) / float(box.prod()),
        bias=settings.dust.bias,
        growth=1 / settings.epoch.growth_to(0.0),
        growth_rate=settings.space.growth_rate,
        strength=0.0 if galaxies.proxy is None else galaxies.proxy.strength,
    )


def galaxy_dust(sample: GalaxySample, box: np.ndarray) -> DustSettings:
    """The dust that the shipped weights were fitted with."""
    points = max(1, round(sample.density * box.prod() / BOX_DUST_RATIO**3))
    return DustSettings("uniform", sample.bias, float(rounded(sample.mass_fraction)), points)


def with_galaxy_dust(galaxies: Particles, box: np.ndarray, settings: BoxSettings, comm: Comm) -> BoxSettings:
    """Collective. The settings with the shipped weights' dust, for what is not given of it."""
    usual = galaxy_dust(box_sample(galaxies, box, settings, comm), box)
    given = settings.dust
    mass_fraction = given.mass_fraction or usual.mass_fraction
    dust = replace(given, mass_fraction=mass_fraction, dust_points=given.dust_points or usual.dust_points)
    return replace(settings, dust=dust)


def _require_galaxy_dust(sample: GalaxySample, found: Conditions, has_proxy: bool) -> None:
    if found.has_masses and not has_proxy:
        raise InputError(
            "the shipped weights are for galaxies of equal masses, and these have their own. Give --equal-masses, or "
            "give those masses as the --mass-proxy."
        )
    has_other_share = abs(found.mass_fraction / sample.mass_fraction - 1) > SHARE_TOLERANCE
    if has_other_share or abs(found.dust_spacing / found.spacing / BOX_DUST_RATIO - 1) > DUST_TOLERANCE:
        raise InputError(
            "the shipped weights for galaxies hold only for their own dust. Reconstruct with --estimator calibrated "
            "and --bias alone, or fit weights to this dust with the calibrate command."
        )


def _box_calibration(sample: GalaxySample, found: Conditions) -> Calibration:
    require_shipped_range(sample, found.redshift)
    _require_galaxy_dust(sample, found, has_proxy=sample.strength > 0)
    values = shipped_values(sample)
    clustering = np.exp(values.pop("log clustering")) * sample.bias / within_range(sample).bias
    quadrupoles = [Quadrupole(value, QUADRUPOLE_SCATTER) for value in rounded(values.pop("quadrupoles", [])).tolist()]
    spacing = float(rounded(TABLE_SPACING * found.spacing))
    origin = f"{SHIPPED} for {sample.density:.3g} galaxies per (Mpc/h)^3 of bias {sample.bias:.3g}"
    origin += f" at redshift {found.redshift:.3g}"
    if sample.strength:
        origin += ", with a mass proxy"
    weights = FeatureWeights(
        origin=origin,
        conditions=found,
        spacing=spacing,
        k=rounded(sample.table_k),
        tables={name: rounded(table) for name, table in values.items()},
        clustering=float(rounded(clustering)),
        irregularity=0.0,
        tracer_bias=sample.bias,
        quadrupoles=tuple(quadrupoles),
    )
    return Calibration(weights)


def galaxy_calibration(
    galaxies: Particles, box: np.ndarray, settings: BoxSettings, found: Conditions, comm: Comm
) -> Calibration:
    """Collective. The shipped weights for these galaxies, which have the conditions `found`."""
    sample = box_sample(galaxies, box, settings, comm)
    return on_root(comm, lambda: _box_calibration(sample, found))
