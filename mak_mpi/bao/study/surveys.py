"""One mock survey of a study: cut it from a simulation, reconstruct it every way, and keep the monopoles."""

from pathlib import Path

import numpy as np

from mak_mpi.bao.study.boxes import simulated_snapshot
from mak_mpi.bao.study.config import StudyConfig
from mak_mpi.io.outputs.spectra import write_power_spectrum
from mak_mpi.mesh.field import Field, mesh_of
from mak_mpi.mesh.grid import Grid
from mak_mpi.mesh.spectra import PowerSpectrum
from mak_mpi.parallel.collective import Comm, on_root, reduce_number
from mak_mpi.parallel.report import log
from mak_mpi.survey.mocks.observe import MockSurvey, mock_survey
from mak_mpi.survey.mocks.reconstruct import mock_box, reconstruct_mock
from mak_mpi.survey.recon.settings import FlowSettings, TransportSettings
from mak_mpi.survey.recon.shifts import GALAXIES_FIELD, RANDOMS_FIELD
from mak_mpi.survey.spectra import InterlacedPainting, fkp_spectrum, power_grid
from mak_mpi.transport.solver import DEFAULT_TOLERANCE


def _linear_values(linear: Field, mock: MockSurvey) -> np.ndarray:
    """At the randoms, which carry it into the survey's window."""
    mesh = mesh_of(linear)
    sharpened = mesh.backward(mesh.forward(linear.values) / mesh.window("tsc")) / linear.growth
    return Grid(mesh, -mock.observer, "tsc").read([sharpened], mock.randoms_positions)[:, 0]


def measure_survey(config: StudyConfig, seed: int, member: str, folder: Path, missing: list[str], comm: Comm) -> None:
    """Collective. Both members of a pair have the same randoms, and keep their galaxies by the same draws."""
    tables, selection = config.tables, dict(config.tables["survey"])
    cellsize, mak_smoothing = selection.pop("cellsize"), selection.pop("mak_smoothing")
    snapshot = simulated_snapshot(config, seed, member, folder, comm)
    mock = mock_survey(snapshot, seed=seed, mpicomm=comm, **selection)
    box = mock_box(mock, cellsize, comm)
    grid = power_grid(box, comm)
    randoms = InterlacedPainting.of(grid, mock.randoms_positions, mock.randoms_weights)

    def keep(method: str, data_positions: np.ndarray, shifted_randoms: np.ndarray | None = None) -> None:
        data = InterlacedPainting.of(grid, data_positions, mock.data_weights)
        shifted = (
            None if shifted_randoms is None else InterlacedPainting.of(grid, shifted_randoms, mock.randoms_weights)
        )
        write(method, fkp_spectrum(data, randoms, shifted, ells=(0,), dk=tables["spectra"].get("dk")))

    def write(method: str, spectrum: PowerSpectrum) -> None:
        on_root(comm, lambda: write_power_spectrum(folder / f"{method}.txt", spectrum, overwrite=True))

    contrast = _linear_values(snapshot.linear, mock)
    del snapshot
    initial = InterlacedPainting.of(grid, mock.randoms_positions, mock.randoms_weights * (1 + contrast))
    # The same points on both sides, so only the contrast's own variance makes shot noise.
    initial.squared_weight = (
        reduce_number(comm, np.sum((mock.randoms_weights * contrast) ** 2)) - randoms.squared_weight
    )
    initial.weight = randoms.weight
    write("initial", fkp_spectrum(initial, randoms, None, ells=(0,), dk=tables["spectra"].get("dk")))
    del initial
    keep("final", mock.data_positions)

    def reconstruct(method: str, smoothing: float, transport: TransportSettings | None) -> None:
        shifts = reconstruct_mock(
            mock, box, tables["standard"]["bias"], FlowSettings(smoothing), transport, comm
        ).shifts
        randoms_field = RANDOMS_FIELD[tables["standard"]["convention"]]
        shifted_galaxies = mock.data_positions - shifts.at(mock.data_positions, GALAXIES_FIELD)
        shifted_randoms = mock.randoms_positions - shifts.at(mock.randoms_positions, randoms_field)
        del shifts
        keep(method, shifted_galaxies, shifted_randoms)

    for radius in tables["standard"]["smoothing"]:
        if (method := f"standard-{radius:g}") in missing:
            log(comm, f"standard reconstruction, R = {radius:g}")
            reconstruct(method, radius, None)
    if "mak" in missing:
        tol = tables["mak"].get("tol", DEFAULT_TOLERANCE)
        reconstruct("mak", mak_smoothing, TransportSettings(tol, checkpoint=folder / "mak.checkpoint"))
