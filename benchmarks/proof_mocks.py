"""The mock surveys of proof.py, and their clustering under each method.

Each is a wedge of 40 x 40 degrees and 0.52 (Gpc/h)^3, cut from a simulation of its own. Its galaxies are particles
that began in dense places. It can be analysed with wrong distances, which map each true distance r to a r + c.
"""

from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from scipy.stats import norm

import mak_mpi
from mak_mpi.bao.distances.settings import LINEAR_FIELD, UNRECONSTRUCTED
from mak_mpi.mesh.fft import DEFAULT_BACKEND
from mak_mpi.points import seeded
from mak_mpi.points.sky import distance_of
from mak_mpi.survey.geometry import SurveyBox, padded_box
from mak_mpi.survey.spectra.clustering import (
    Clustering,
    Geometry,
    clustering_box,
    clustering_of_field,
    geometry_of,
    measure_clustering,
)
from mak_mpi.survey.spectra.points import PointSet, SurveyPoints

ALONE = MPI.COMM_SELF
LATTICE = (104, 168, 168)
SPACING = 7.0  # Mpc/h
STEPS = 4
REDSHIFT = 0.5
BIAS = 2.0
SHARE = 0.165  # of the particles, that are galaxies
ZRANGE = (0.4, 0.65)
ANGLES = (-20.0, 20.0)
DENSITIES = "z nz\n0.39 3.5e-4\n0.45 4.5e-4\n0.55 4.5e-4\n0.66 2e-4\n"
RANDOMS_FACTOR = 12
RECONSTRUCTION_CELL = 8.0  # Mpc/h
STANDARD_CELL = 7.0
SPECTRUM_CELL = 8 / 1.2
MAK_SMOOTHING = 10.0
PIVOT = 1392.0  # Mpc/h, about the effective distance


class Distortion(NamedTuple):
    """The true alphas at the pivot."""

    alpha_par: float
    alpha_perp: float

    def apparent(self, distance: np.ndarray | float) -> Any:
        return PIVOT / self.alpha_perp + (distance - PIVOT) / self.alpha_par

    def applied(self, positions: np.ndarray) -> np.ndarray:
        distance = distance_of(positions)
        return positions * (self.apparent(distance) / distance)[:, None]


TRUE_DISTANCES = Distortion(1.0, 1.0)


@dataclass(frozen=True)
class Observation:
    mock: mak_mpi.MockSurvey
    distortion: Distortion = TRUE_DISTANCES

    def distorted(self, distortion: Distortion) -> "Observation":
        galaxies = distortion.applied(self.mock.data_positions)
        randoms = distortion.applied(self.mock.randoms_positions)
        return Observation(replace(self.mock, data_positions=galaxies, randoms_positions=randoms), distortion)


def _galaxies_of(snapshot: mak_mpi.Snapshot, seed: int) -> mak_mpi.Snapshot:
    """The particles whose linear density, plus noise, is over a threshold. The noise sets their bias.

    The tracers of `simulate` follow a smoothed field, which would blur the BAO far more than halos do.
    """
    linear = snapshot.linear.values.ravel()[snapshot.ids] / snapshot.linear.growth
    height = norm.isf(SHARE)
    spread = norm.pdf(height) / SHARE / (BIAS - 1)
    noise = np.sqrt(spread**2 - linear.var()) * seeded.normal(seed, "galaxies", snapshot.ids)
    is_galaxy = linear + noise > height * spread
    return replace(
        snapshot, **{name: getattr(snapshot, name)[is_galaxy] for name in ("positions", "velocities", "ids")}
    )


def _cut(snapshot: mak_mpi.Snapshot, seed: int, folder: Path) -> mak_mpi.MockSurvey:
    footprint: dict[str, Any] = {"zrange": ZRANGE, "ra_range": ANGLES, "dec_range": ANGLES, "nz": folder / "nz.txt"}
    return mak_mpi.mock_survey(snapshot, seed=seed, randoms_factor=RANDOMS_FACTOR, mpicomm=ALONE, **footprint)


def observe(seed: int, has_wiggles: bool, folder: Path) -> tuple[Observation, mak_mpi.Field]:
    """With the linear field. The folder must hold DENSITIES as nz.txt."""
    spectrum = mak_mpi.LinearSpectrum.planck15()
    snapshot = mak_mpi.simulate(
        boxsize=SPACING * np.array(LATTICE),
        ngrid=LATTICE,
        seed=seed,
        spectrum=spectrum if has_wiggles else spectrum.without_wiggles(),
        redshift=REDSHIFT,
        steps=STEPS,
        mpicomm=ALONE,
    )
    return Observation(_cut(_galaxies_of(snapshot, seed), seed, folder)), snapshot.linear


@cache
def _reference_randoms(folder: Path) -> mak_mpi.MockSurvey:
    tiny = mak_mpi.simulate(boxsize=SPACING * 64, ngrid=40, seed=0, steps=1, redshift=REDSHIFT, mpicomm=ALONE)
    return _cut(tiny, 0, folder)


@cache
def shared_geometry(distortion: Distortion, folder: Path) -> tuple[SurveyBox, Geometry]:
    """All mocks have one selection, so one set of randoms serves for their window."""
    mock = _reference_randoms(folder)
    randoms = PointSet.of(distortion.applied(mock.randoms_positions), mock.randoms_weights, ALONE)
    box = clustering_box(randoms.bounds, SPECTRUM_CELL)
    return box, geometry_of(randoms, box, ALONE, DEFAULT_BACKEND)


def reconstructed(mock: mak_mpi.MockSurvey, method: str) -> Any:
    """`method` is "mak", "calibrated", or "standard" and then its radius."""
    name, _, radius = method.partition(" ")
    kind = mak_mpi.IterativeFFTReconstruction if name == "standard" else mak_mpi.MAKReconstruction
    bounds = PointSet.of(mock.randoms_positions, mock.randoms_weights, ALONE).bounds
    box = padded_box(bounds, STANDARD_CELL if name == "standard" else RECONSTRUCTION_CELL)
    mesh: dict[str, Any] = {"nmesh": box.nmesh, "boxsize": box.size, "boxcenter": box.centre, "dtype": "f4"}
    reconstruction = kind(f=mock.growth_rate, bias=BIAS, check_catalogs=False, mpicomm=ALONE, **mesh)
    reconstruction.assign_data(mock.data_positions, mock.data_weights)
    reconstruction.assign_randoms(mock.randoms_positions, mock.randoms_weights)
    reconstruction.set_density_contrast(smoothing_radius=float(radius or MAK_SMOOTHING))
    options: dict[str, Any] = {"estimator": "calibrated", "redshift": REDSHIFT} if name == LINEAR_FIELD else {}
    reconstruction.run(**options)
    return reconstruction


def points_after(mock: mak_mpi.MockSurvey, method: str) -> SurveyPoints:
    """In the RecSym convention."""
    randoms = PointSet.of(mock.randoms_positions, mock.randoms_weights, ALONE)
    if method == UNRECONSTRUCTED:
        return SurveyPoints(PointSet.of(mock.data_positions, mock.data_weights, ALONE), randoms)
    reconstruction = reconstructed(mock, method)

    def shifted(positions: np.ndarray, weights: np.ndarray) -> PointSet:
        return PointSet.of(positions - reconstruction.read_shifts(positions), weights, ALONE)

    galaxies = shifted(mock.data_positions, mock.data_weights)
    return SurveyPoints(galaxies, randoms, shifted(mock.randoms_positions, mock.randoms_weights))


def clustering_after(observation: Observation, method: str, folder: Path) -> Clustering:
    if method == LINEAR_FIELD:
        reconstruction = reconstructed(observation.mock, method)
        dust_spacing = np.max(reconstruction.boxsize / reconstruction.statistics["dust_lattice"])
        return clustering_of_field(reconstruction.linear, reconstruction.window, reconstruction.offset, dust_spacing)
    box, geometry = shared_geometry(observation.distortion, folder)
    return measure_clustering(points_after(observation.mock, method), box, geometry, ALONE, DEFAULT_BACKEND)
