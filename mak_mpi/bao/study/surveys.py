"""One mock survey of a study: cut it from a simulation, reconstruct it by every method, and keep the monopoles."""

from dataclasses import dataclass, replace

import numpy as np

from mak_mpi.bao.study.config import SimulatedPair, StandardConfig, StudyConfig
from mak_mpi.bao.study.folder import StudyBox
from mak_mpi.bao.study.methods import FINAL, INITIAL, MAK, standard_method
from mak_mpi.bao.study.particles import simulate_box
from mak_mpi.mesh.field import Field, mesh_of
from mak_mpi.mesh.grid import Grid
from mak_mpi.mesh.spectra import PowerSpectrum, Shells
from mak_mpi.parallel.collective import Comm, reduce_number
from mak_mpi.parallel.report import log
from mak_mpi.survey.geometry import SurveyBox
from mak_mpi.survey.mocks.observe import MockSurvey, mock_survey
from mak_mpi.survey.mocks.reconstruct import mock_box, reconstruct_mock
from mak_mpi.survey.recon.settings import FlowSettings, TransportSettings
from mak_mpi.survey.recon.shifts import GALAXIES_FIELD, RANDOMS_FIELD
from mak_mpi.survey.spectra.box import BinOptions, power_grid
from mak_mpi.survey.spectra.fkp import FkpField, InterlacedPainting
from mak_mpi.survey.spectra.normalisation import normalisation_of
from mak_mpi.survey.spectra.points import PointSet

MONOPOLE = (0,)


@dataclass(frozen=True)
class _Observation:
    """What all methods share: the mock, the box around it, its unshifted randoms, and the bins."""

    mock: MockSurvey
    box: SurveyBox
    grid: Grid
    randoms: InterlacedPainting
    shells: Shells

    def normalisation(self, galaxy_positions: np.ndarray) -> float:
        """Collective. That of the mock's galaxies, at their own positions or at shifted ones."""
        comm = self.grid.mesh.comm
        galaxies = PointSet.of(galaxy_positions, self.mock.data_weights, comm)
        randoms = PointSet.of(self.mock.randoms_positions, self.mock.randoms_weights, comm)
        return normalisation_of(galaxies, randoms, comm, self.grid.mesh.size)

    def monopole(self, galaxy_positions: np.ndarray, subtracted: InterlacedPainting) -> PowerSpectrum:
        """Collective. That of the mock's galaxies at these positions, less the `subtracted` randoms."""
        field = FkpField.of(InterlacedPainting.of(self.grid, galaxy_positions, self.mock.data_weights), subtracted)
        return field.spectrum(self.normalisation(galaxy_positions), self.shells, MONOPOLE)


def _observation(mock: MockSurvey, cellsize: float, dk: float | None, comm: Comm) -> _Observation:
    box = mock_box(mock, cellsize, comm)
    grid = power_grid(box, comm)
    randoms = InterlacedPainting.of(grid, mock.randoms_positions, mock.randoms_weights)
    return _Observation(mock, box, grid, randoms, BinOptions(dk=dk).shells_in(box))


def _linear_contrast_at_randoms(linear: Field, mock: MockSurvey) -> np.ndarray:
    """At the mock's epoch."""
    mesh = mesh_of(linear)
    sharpened = mesh.sharpened(linear.values, "tsc") / linear.growth
    return Grid(mesh, -mock.observer, "tsc").read([sharpened], mock.randoms_positions)[:, 0]


def _initial_spectrum(observation: _Observation, contrast: np.ndarray) -> PowerSpectrum:
    """Of the linear field, as seen through the survey's window.

    The randoms stand in for galaxies, with their weights w raised to w (1 + contrast). Subtracting the plain randoms
    leaves w contrast at each, so the shot noise comes from the sum of (w contrast)^2 alone. The normalisation is the
    true galaxies', scaled to the randoms' weight: in the stand-ins' own, each random would meet itself.
    """
    mock = observation.mock
    randoms = observation.randoms
    galaxies = InterlacedPainting.of(observation.grid, mock.randoms_positions, mock.randoms_weights * (1 + contrast))
    galaxies.weight = randoms.weight  # so that the randoms are subtracted unscaled
    comm = observation.grid.mesh.comm
    noise = reduce_number(comm, np.sum((mock.randoms_weights * contrast) ** 2))
    field = replace(FkpField.of(galaxies, randoms), squared_weight=noise)
    weight_ratio = randoms.weight / reduce_number(comm, mock.data_weights.sum())
    normalisation = observation.normalisation(mock.data_positions) * weight_ratio**2
    return field.spectrum(normalisation, observation.shells, MONOPOLE)


def _reconstructed_spectrum(
    observation: _Observation, standard: StandardConfig, smoothing: float, transport: TransportSettings | None
) -> PowerSpectrum:
    """By MAK, or by the standard method if `transport` is None. Both have the bias and convention of `standard`."""
    mock = observation.mock
    grid = observation.grid
    flow = FlowSettings(smoothing)
    shifts = reconstruct_mock(mock, observation.box, standard.bias, flow, transport, grid.mesh.comm).shifts
    galaxy_positions = mock.data_positions - shifts.at(mock.data_positions, GALAXIES_FIELD)
    random_positions = mock.randoms_positions - shifts.at(mock.randoms_positions, RANDOMS_FIELD[standard.convention])
    del shifts  # its meshes are freed before those of the spectrum are made

    shifted_randoms = InterlacedPainting.of(grid, random_positions, mock.randoms_weights)
    return observation.monopole(galaxy_positions, shifted_randoms)


def measure_survey(config: StudyConfig, box: StudyBox, missing: list[str], comm: Comm) -> None:
    """Collective. Write the spectra of at least the `missing` methods.

    Both members of a pair have the same randoms, and keep their galaxies by the same draws.
    """
    survey = config.survey
    assert survey is not None and isinstance(box.pair, SimulatedPair)
    snapshot = simulate_box(config, box, comm)
    mock = mock_survey(snapshot, seed=box.pair.seed, mpicomm=comm, **survey.mock_options())
    observation = _observation(mock, survey.cellsize, config.spectra.dk, comm)
    contrast = _linear_contrast_at_randoms(snapshot.linear, mock)
    del snapshot

    box.write_spectrum(INITIAL, _initial_spectrum(observation, contrast), comm)
    box.write_spectrum(FINAL, observation.monopole(mock.data_positions, observation.randoms), comm)

    for smoothing in config.standard.smoothing:
        method = standard_method(smoothing)
        if method in missing:
            log(comm, f"standard reconstruction, R = {smoothing:g}")
            spectrum = _reconstructed_spectrum(observation, config.standard, smoothing, transport=None)
            box.write_spectrum(method, spectrum, comm)

    if MAK in missing:
        transport = TransportSettings(config.mak.tol, checkpoint=box.checkpoint_file)
        spectrum = _reconstructed_spectrum(observation, config.standard, survey.mak_smoothing, transport)
        box.write_spectrum(MAK, spectrum, comm)
