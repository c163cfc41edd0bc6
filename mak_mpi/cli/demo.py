import argparse
from pathlib import Path

import numpy as np

from mak_mpi.io.own.output import require_writable
from mak_mpi.mesh.grid import Field, compensated_modes, mesh_of
from mak_mpi.mesh.painting import density_contrast
from mak_mpi.mesh.spectra import PowerSpectrum, power_spectrum
from mak_mpi.parallel.collective import Comm, on_root, reduce_array
from mak_mpi.parallel.report import log
from mak_mpi.plots.canvas import panels, show_plane
from mak_mpi.plots.curves import draw_correlations
from mak_mpi.reconstruction.mak import reconstruct
from mak_mpi.simulation.run import simulate

BOX, NGRID, SMOOTHING = 250.0, 64, 3.0
FILES = ("snapshot.h5", "reconstruction.h5", "demo.png")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", type=Path, default=Path("demo-output"), help="folder (default: %(default)s)")
    parser.add_argument("--overwrite", action="store_true", help="replace the files of an earlier demo")


def _smoothed_plane(field: Field) -> np.ndarray:
    mesh = mesh_of(field)
    plane = np.zeros(mesh.shape[:2])
    smoothed = mesh.backward(compensated_modes(field) * mesh.gaussian(SMOOTHING)) / field.growth
    if smoothed.size:
        plane[mesh.block[:2]] = smoothed[:, :, 0]
    return reduce_array(mesh.comm, plane)


def _draw(planes: dict[str, np.ndarray], spectra: dict[str, PowerSpectrum], path: Path) -> None:
    with panels(path, 1, 4, (16, 3.7)) as axes:
        for panel, (title, plane) in zip(axes, planes.items(), strict=False):
            show_plane(panel, plane, np.full(2, BOX), title, limit=3.5)
        draw_correlations(axes[3], spectra)
        axes[3].set(title="correlation with the true linear field")


def _prepare(folder: Path, overwrite: bool) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name in FILES:
        require_writable(folder / name, overwrite)


def run(arguments: argparse.Namespace, comm: Comm) -> None:
    on_root(comm, lambda: _prepare(arguments.output, arguments.overwrite))
    snapshot_file, result_file, picture = (arguments.output / name for name in FILES)
    snapshot = simulate(boxsize=BOX, ngrid=NGRID, seed=1, mpicomm=comm)
    snapshot.save(snapshot_file, overwrite=True)
    result = reconstruct(snapshot.positions, boxsize=BOX, ids=snapshot.ids, mpicomm=comm)
    result.save(result_file, overwrite=True)
    assert result.delta is not None
    fields = {"input, z = 0": density_contrast(mesh_of(snapshot.linear), snapshot.positions, None)}
    fields["reconstructed"] = result.delta
    spectra = {name: power_spectrum(field, snapshot.linear) for name, field in fields.items()}
    planes = {name: _smoothed_plane(field) for name, field in (fields | {"true linear field": snapshot.linear}).items()}
    on_root(comm, lambda: _draw(planes, spectra, picture))
    before, after = (np.interp(0.3, each.k, np.asarray(each.correlation)) for each in spectra.values())
    log(comm, f"correlation with the true linear field at k = 0.3 h/Mpc: {before:.2f} before, {after:.2f} after")
    log(comm, f"wrote {picture}, {snapshot_file} and {result_file}")
