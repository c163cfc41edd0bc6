"""The demo's steps: simulate a box, reconstruct it and a survey cut from it, and compare both with the truth."""

from pathlib import Path

import numpy as np

from mak_mpi.box.api import reconstruct
from mak_mpi.io.outputs.atomic import require_writable
from mak_mpi.io.outputs.hdf5_output import write_hdf5
from mak_mpi.mesh.field import Field, compensated_modes, mesh_of
from mak_mpi.mesh.painting import density_contrast
from mak_mpi.mesh.spectra import PowerSpectrum, power_spectrum
from mak_mpi.parallel.collective import Comm, on_root, reduce_array
from mak_mpi.parallel.report import log
from mak_mpi.plots.demo import BoxView, SurveyView, draw_demo
from mak_mpi.simulation.initial import lattice_positions
from mak_mpi.simulation.run import Snapshot, simulate
from mak_mpi.survey.classes import MAKReconstruction
from mak_mpi.survey.mocks.observe import MockSurvey, mock_survey

BOX = 250.0  # Mpc/h
NGRID = 64
SEED = 1
QUOTED_K = 0.3  # h/Mpc, where the correlation with the truth is printed
PLANE_SMOOTHING = 3.0  # Mpc/h, of the fields that are drawn
SLICE_HALF_THICKNESS = 12.0  # Mpc/h, around the survey's equator, of the galaxies that are drawn

SNAPSHOT = "snapshot.h5"
RESULT = "reconstruction.h5"
GALAXIES = "galaxies.h5"
RANDOMS = "randoms.h5"
DATA_FILES = (SNAPSHOT, RESULT, GALAXIES, RANDOMS)
PICTURE = "demo.png"


def _prepare(folder: Path, overwrite: bool) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name in (*DATA_FILES, PICTURE):
        require_writable(folder / name, overwrite)


def _smoothed_plane(field: Field) -> np.ndarray:
    """Collective. The plane z = 0, grown to today's amplitude, on every rank."""
    mesh = mesh_of(field)
    plane = np.zeros(mesh.shape[:2])
    smoothed = mesh.backward(compensated_modes(field) * mesh.gaussian(PLANE_SMOOTHING)) / field.growth
    if smoothed.size:
        plane[mesh.block[:2]] = smoothed[:, :, 0]
    return reduce_array(mesh.comm, plane)


def _quoted_correlation(spectrum: PowerSpectrum) -> float:
    assert spectrum.correlation is not None
    return float(np.interp(QUOTED_K, spectrum.k, spectrum.correlation))


def _reconstruct_box(snapshot: Snapshot, folder: Path, comm: Comm) -> BoxView:
    result = reconstruct(snapshot.positions, boxsize=BOX, ids=snapshot.ids, mpicomm=comm)
    result.save(folder / RESULT, overwrite=True)
    assert result.delta is not None

    truth = snapshot.linear
    today = density_contrast(mesh_of(truth), snapshot.positions, None)
    before = power_spectrum(today, truth)
    after = power_spectrum(result.delta, truth)
    correlations = f"{_quoted_correlation(before):.2f} before, {_quoted_correlation(after):.2f} after"
    log(comm, f"correlation with the true linear field at k = {QUOTED_K} h/Mpc: {correlations}")

    planes = {
        "input, z = 0": _smoothed_plane(today),
        "reconstructed": _smoothed_plane(result.delta),
        "true linear field": _smoothed_plane(truth),
    }
    return BoxView(BOX, planes, {"input, z = 0": before, "reconstructed": after})


def _write_positions(path: Path, positions: np.ndarray, comm: Comm) -> None:
    """Collective. A table that the survey command reads."""
    columns = {axis: [np.ascontiguousarray(values)] for axis, values in zip("XYZ", positions.T, strict=True)}
    units = {axis: {"units": "Mpc/h"} for axis in columns}
    write_hdf5(path, "mock survey", comm, True, {}, columns, groups=units)


def _observe(snapshot: Snapshot, folder: Path, comm: Comm) -> MockSurvey:
    mock = mock_survey(
        snapshot, zrange=(0.02, 0.075), ra_range=(5, 85), dec_range=(-25, 25), density=2e-3, seed=SEED, mpicomm=comm
    )
    _write_positions(folder / GALAXIES, mock.data_positions, comm)
    _write_positions(folder / RANDOMS, mock.randoms_positions, comm)
    return mock


def _true_shifts(mock: MockSurvey, snapshot: Snapshot) -> np.ndarray:
    """From where each galaxy's particle started to where it is seen, by the shortest way round the box."""
    origins = lattice_positions(mesh_of(snapshot.linear), mock.ids)
    return (mock.data_positions - origins + BOX / 2) % BOX - BOX / 2


def _correlation(first: np.ndarray, second: np.ndarray, comm: Comm) -> float:
    """Collective. Over the components of all ranks' vectors."""
    both = np.array([first.ravel(), second.ravel()])
    (first_squared, product), (_, second_squared) = reduce_array(comm, both @ both.T)
    return product / np.sqrt(first_squared * second_squared)


def _on_every_rank(rows: np.ndarray, comm: Comm) -> np.ndarray:
    return np.concatenate(comm.allgather(rows))


def _reconstruct_survey(mock: MockSurvey, snapshot: Snapshot, comm: Comm) -> SurveyView:
    reconstruction = MAKReconstruction(
        f=mock.growth_rate,
        bias=1.0,
        cellsize=7,
        boxpad=1.6,
        data_positions=mock.data_positions,
        randoms_positions=mock.randoms_positions,
        smoothing_radius=10,
        mpicomm=comm,
    )
    shifts = reconstruction.read_shifts(mock.data_positions)
    true_shifts = _true_shifts(mock, snapshot)
    correlation = _correlation(shifts, true_shifts, comm)
    log(comm, f"correlation of the galaxies' shifts with the true ones: {correlation:.2f}")

    in_slice = np.abs(mock.data_positions[:, 2]) < SLICE_HALF_THICKNESS
    return SurveyView(
        positions=_on_every_rank(mock.data_positions[in_slice], comm),
        shifts=_on_every_rank(shifts[in_slice], comm),
        true_shifts=_on_every_rank(true_shifts[in_slice], comm),
    )


def run_demo(folder: Path, overwrite: bool, comm: Comm) -> None:
    """Collective. Fill the folder with the data files and the picture."""
    on_root(comm, lambda: _prepare(folder, overwrite))

    log(comm, f"1. Simulating {NGRID}^3 particles in a box of {BOX:g} Mpc/h")
    snapshot = simulate(boxsize=BOX, ngrid=NGRID, seed=SEED, mpicomm=comm)
    snapshot.save(folder / SNAPSHOT, overwrite=True)

    log(comm, "\n2. Reconstructing the box")
    box = _reconstruct_box(snapshot, folder, comm)

    log(comm, "\n3. Observing a wedge of it as a survey, and reconstructing that")
    mock = _observe(snapshot, folder, comm)
    survey = _reconstruct_survey(mock, snapshot, comm)

    on_root(comm, lambda: draw_demo(box, survey, folder / PICTURE))
    log(comm, f"\nwrote {', '.join(DATA_FILES)} in {folder}. Look at {folder / PICTURE}")
