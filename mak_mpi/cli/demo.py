import argparse
from pathlib import Path

import numpy as np

from mak_mpi.box.api import reconstruct
from mak_mpi.io.outputs.atomic import require_writable
from mak_mpi.io.outputs.hdf5_output import write_hdf5
from mak_mpi.mesh.field import Field, compensated_modes, mesh_of
from mak_mpi.mesh.painting import density_contrast
from mak_mpi.mesh.spectra import power_spectrum
from mak_mpi.parallel.collective import Comm, on_root, reduce_array
from mak_mpi.parallel.report import log
from mak_mpi.plots.demo import BoxView, SurveyView, draw_demo
from mak_mpi.simulation.initial import lattice_positions
from mak_mpi.simulation.run import Snapshot, simulate
from mak_mpi.survey.classes import MAKReconstruction
from mak_mpi.survey.mocks.observe import MockSurvey, mock_survey

BOX, NGRID, SMOOTHING = 250.0, 64, 3.0
SLICE = 12.0  # Mpc/h, on each side of the equator
SNAPSHOT, RESULT, GALAXIES, RANDOMS, PICTURE = (
    "snapshot.h5",
    "reconstruction.h5",
    "galaxies.h5",
    "randoms.h5",
    "demo.png",
)
FILES = (SNAPSHOT, RESULT, GALAXIES, RANDOMS, PICTURE)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", type=Path, default=Path("demo-output"), help="folder (default: %(default)s)")
    parser.add_argument("--overwrite", action="store_true", help="replace the files of an earlier demo")


def _prepare(folder: Path, overwrite: bool) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name in FILES:
        require_writable(folder / name, overwrite)


def _smoothed_plane(field: Field) -> np.ndarray:
    mesh = mesh_of(field)
    plane = np.zeros(mesh.shape[:2])
    smoothed = mesh.backward(compensated_modes(field) * mesh.gaussian(SMOOTHING)) / field.growth
    if smoothed.size:
        plane[mesh.block[:2]] = smoothed[:, :, 0]
    return reduce_array(mesh.comm, plane)


def _reconstruct_box(snapshot: Snapshot, folder: Path, comm: Comm) -> BoxView:
    result = reconstruct(snapshot.positions, boxsize=BOX, ids=snapshot.ids, mpicomm=comm)
    result.save(folder / RESULT, overwrite=True)
    assert result.delta is not None
    today = density_contrast(mesh_of(snapshot.linear), snapshot.positions, None)
    fields = {"input, z = 0": today, "reconstructed": result.delta}
    spectra = {name: power_spectrum(field, snapshot.linear) for name, field in fields.items()}
    before, after = (np.interp(0.3, each.k, np.asarray(each.correlation)) for each in spectra.values())
    log(comm, f"correlation with the true linear field at k = 0.3 h/Mpc: {before:.2f} before, {after:.2f} after")
    fields["true linear field"] = snapshot.linear
    return BoxView(BOX, {name: _smoothed_plane(field) for name, field in fields.items()}, spectra)


def _observe(snapshot: Snapshot, folder: Path, comm: Comm) -> MockSurvey:
    mock = mock_survey(
        snapshot, zrange=(0.02, 0.075), ra_range=(5, 85), dec_range=(-25, 25), density=2e-3, seed=1, mpicomm=comm
    )
    units = {axis: {"units": "Mpc/h"} for axis in "XYZ"}
    for name, positions in ((GALAXIES, mock.data_positions), (RANDOMS, mock.randoms_positions)):
        columns = {axis: [np.ascontiguousarray(values)] for axis, values in zip("XYZ", positions.T, strict=True)}
        write_hdf5(folder / name, "mock survey", comm, True, {}, columns, groups=units)
    return mock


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
    origins = lattice_positions(mesh_of(snapshot.linear), mock.ids)
    true_shifts = (mock.data_positions - origins + BOX / 2) % BOX - BOX / 2
    pair = np.array([shifts.ravel(), true_shifts.ravel()])
    products = reduce_array(comm, pair @ pair.T)
    correlation = products[0, 1] / np.sqrt(products[0, 0] * products[1, 1])
    log(comm, f"correlation of the galaxies' shifts with the true ones: {correlation:.2f}")
    near = np.abs(mock.data_positions[:, 2]) < SLICE
    columns = (mock.data_positions, shifts, true_shifts)
    return SurveyView(*(np.concatenate(comm.allgather(column[near])) for column in columns))


def run(arguments: argparse.Namespace, comm: Comm) -> None:
    folder = arguments.output
    on_root(comm, lambda: _prepare(folder, arguments.overwrite))
    log(comm, f"1. Simulating {NGRID}^3 particles in a box of {BOX:g} Mpc/h")
    snapshot = simulate(boxsize=BOX, ngrid=NGRID, seed=1, mpicomm=comm)
    snapshot.save(folder / SNAPSHOT, overwrite=True)
    log(comm, "\n2. Reconstructing the box")
    box = _reconstruct_box(snapshot, folder, comm)
    log(comm, "\n3. Observing a wedge of it as a survey, and reconstructing that")
    mock = _observe(snapshot, folder, comm)
    survey = _reconstruct_survey(mock, snapshot, comm)
    on_root(comm, lambda: draw_demo(box, survey, folder / PICTURE))
    log(comm, f"\nwrote {', '.join(FILES[:-1])} in {folder}. Look at {folder / PICTURE}")
