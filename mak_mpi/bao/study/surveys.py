"""One mock survey of a study: cut it from a simulation, reconstruct it every way, and keep the monopoles."""

from pathlib import Path
from typing import Any

import numpy as np

from mak_mpi.bao.study.boxes import simulated_snapshot
from mak_mpi.bao.study.config import StudyConfig
from mak_mpi.io.outputs.spectra import write_power_spectrum
from mak_mpi.mesh.field import Field, mesh_of
from mak_mpi.mesh.grid import Grid
from mak_mpi.mesh.spectra import PowerSpectrum
from mak_mpi.parallel.collective import Comm, on_root, reduce_number
from mak_mpi.parallel.report import log
from mak_mpi.survey.classes.mak import MAKReconstruction
from mak_mpi.survey.classes.standard import IterativeFFTReconstruction
from mak_mpi.survey.geometry import SurveyBox, bounds_of, padded_box
from mak_mpi.survey.mocks.observe import MockSurvey, mock_survey, reconstruction_arguments
from mak_mpi.survey.spectra import InterlacedPainting, fkp_spectrum, power_grid


def _linear_values(linear: Field, mock: MockSurvey) -> np.ndarray:
    """At the randoms, which carry it into the survey's window."""
    mesh = mesh_of(linear)
    sharpened = mesh.backward(mesh.forward(linear.values) / mesh.window("tsc")) / linear.growth
    return Grid(mesh, -mock.observer, "tsc").read([sharpened], mock.randoms_positions)[:, 0]


def _shifted(
    kind: type[IterativeFFTReconstruction], mock: MockSurvey, box: SurveyBox, convention: str, **options: Any
) -> tuple[np.ndarray, np.ndarray]:
    reconstruction = kind(**reconstruction_arguments(mock, box), **options)
    field = "disp+rsd" if convention == "recsym" else "disp"
    randoms = reconstruction.read_shifted_positions(mock.randoms_positions, field)
    return reconstruction.read_shifted_positions(mock.data_positions), randoms


def measure_survey(config: StudyConfig, seed: int, member: str, folder: Path, missing: list[str], comm: Comm) -> None:
    """Collective. Both members of a pair have the same randoms, and keep their galaxies by the same draws."""
    tables, selection = config.tables, dict(config.tables["survey"])
    cellsize, mak_smoothing = selection.pop("cellsize"), selection.pop("mak_smoothing")
    snapshot = simulated_snapshot(config, seed, member, folder, comm)
    mock = mock_survey(snapshot, seed=seed, mpicomm=comm, **selection)
    bounds = bounds_of([mock.data_positions, mock.randoms_positions], comm)
    assert bounds is not None
    box = padded_box(bounds, cellsize)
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
    initial.squares = reduce_number(comm, np.sum((mock.randoms_weights * contrast) ** 2)) - randoms.squares
    initial.weight = randoms.weight
    write("initial", fkp_spectrum(initial, randoms, None, ells=(0,), dk=tables["spectra"].get("dk")))
    del initial
    keep("final", mock.data_positions)
    common = {"convention": tables["standard"]["convention"], "bias": tables["standard"]["bias"], "mpicomm": comm}
    for radius in tables["standard"]["smoothing"]:
        if (method := f"standard-{radius:g}") in missing:
            log(comm, f"standard reconstruction, R = {radius:g}")
            keep(method, *_shifted(IterativeFFTReconstruction, mock, box, smoothing_radius=radius, **common))
    if "mak" in missing:
        common |= {key: value for key, value in tables["mak"].items() if key == "tol"}
        common |= {"smoothing_radius": mak_smoothing, "checkpoint": folder / "mak.checkpoint"}
        keep("mak", *_shifted(MAKReconstruction, mock, box, **common))
