"""Checks a survey's correlation function against Corrfunc, and its window matrix against masked Gaussian fields.

python benchmarks/survey_statistics.py window
python benchmarks/survey_statistics.py pairs PYTHON   # a Python that has Corrfunc
"""

import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from measure import markdown
from mpi4py import MPI
from numpy.polynomial.legendre import Legendre

import mak_mpi
from mak_mpi.bao.distances.fit import covariance_of
from mak_mpi.bao.distances.measurement import CORRELATION, POWER, Measurement
from mak_mpi.bao.distances.template import built_in_template
from mak_mpi.bao.distances.transforms import KNOTS, response_matrix
from mak_mpi.mesh.fft import DEFAULT_BACKEND
from mak_mpi.survey.spectra.clustering import clustering_of_points, finest_cell
from mak_mpi.survey.spectra.points import PointSet, SurveyPoints
from mak_mpi.survey.spectra.window import measure_window

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from gaussian_surveys import MaskedFields, true_multipoles

ALONE = MPI.COMM_SELF
FIELDS = 100
K_EDGES = np.arange(0.02, 0.301, 0.02)
S_EDGES = np.arange(48.0, 153, 4)
RANDOMS_PER_VOXEL = 10
ANGLE_BINS = 40


def window() -> None:
    """The window has sharp edges, and is measured from randoms."""
    fields = MaskedFields(128, 4.0, blur=0.0)
    cell = fields.grid.mesh.cell
    nodes = np.repeat(np.argwhere(fields.window > 0), RANDOMS_PER_VOXEL, axis=0)
    positions = fields.grid.offset + (nodes + np.random.default_rng(0).uniform(-0.5, 0.5, nodes.shape)) * cell
    randoms = PointSet.of(positions, fields.window[tuple(nodes.T)], ALONE)
    mesh = fields.grid.mesh
    fields.window = mesh.backward(mesh.forward(fields.window) * mesh.window("ngp"))  # whose voxels the randoms fill
    volume = cell.prod() * fields.window.sum() ** 2 / np.sum(fields.window**2)
    measured = measure_window(randoms, ALONE, DEFAULT_BACKEND).scaled(volume)

    spectra = [fields.modes(seed).binned(K_EDGES) for seed in range(FIELDS)]
    values = np.array([[each.power, each.quadrupole] for each in spectra])
    rows = []
    for name, each in (("with the window matrix", measured), ("without", None)):
        matrix = response_matrix(Measurement(POWER, spectra[0].k, values[0], each))
        misfit = values.mean(axis=0) - np.tensordot(matrix, true_multipoles(KNOTS))
        pulls = misfit / values.std(axis=0, ddof=1) * FIELDS**0.5
        shares = np.abs(misfit[0] / values.mean(axis=0)[0])
        rms = np.sqrt(np.mean(pulls**2, axis=1))
        rows.append({"model": name, "P0, rms pull": rms[0], "P2": rms[1], "P0, largest share": shares.max()})
    print(markdown(f"The mean of {FIELDS} masked fields against the model, in errors of that mean", rows))


def counted_multipoles(python: str, galaxies: PointSet, randoms: PointSet, shifted: PointSet) -> np.ndarray:
    arrays = {
        name: np.vstack([np.column_stack(batch) for batch in points.batches()])
        for name, points in (("galaxies", galaxies), ("randoms", randoms), ("shifted", shifted))
    }
    with TemporaryDirectory() as scratch:
        given, counted = Path(scratch) / "points.npz", Path(scratch) / "xi.npy"
        np.savez(given, edges=S_EDGES, angle_bins=ANGLE_BINS, **arrays)
        subprocess.run([python, Path(__file__).parent / "peer/run_corrfunc.py", given, counted], check=True)
        xi = np.load(counted)
    mu_edges = np.linspace(0, 1, ANGLE_BINS + 1)
    return np.array([(2 * order + 1) * xi @ np.diff(Legendre.basis(order).integ()(mu_edges)) for order in (0, 2)])


def pairs(python: str) -> None:
    """After the standard reconstruction, in bins of 4 Mpc/h."""
    tracers = {"subsample": 0.07, "tracer_bias": 1.8}
    snapshot = mak_mpi.simulate(boxsize=560, ngrid=96, seed=4, redshift=0.5, steps=5, **tracers)  # type: ignore[arg-type]
    mock = mak_mpi.mock_survey(
        snapshot, zrange=(0.42, 0.6), ra_range=(-9, 9), dec_range=(-9, 9), density=3e-4, randoms_factor=8, seed=1
    )
    reconstruction = mak_mpi.IterativeFFTReconstruction(
        mock.growth_rate, 1.8, cellsize=8, data_positions=mock.data_positions, randoms_positions=mock.randoms_positions
    )
    galaxies = PointSet.of(reconstruction.read_shifted_positions(mock.data_positions), mock.data_weights, ALONE)
    randoms = PointSet.of(mock.randoms_positions, mock.randoms_weights, ALONE)
    shifted = PointSet.of(reconstruction.read_shifted_positions(mock.randoms_positions), mock.randoms_weights, ALONE)
    counted = counted_multipoles(python, galaxies, randoms, shifted)
    rows = []
    for cellsize, joined in ((finest_cell(randoms.bounds), 1), (4 / 1.2, 1), (8 / 1.2, 2)):
        clustering = clustering_of_points(SurveyPoints(galaxies, randoms, shifted), cellsize, ALONE, DEFAULT_BACKEND)
        xi = clustering.correlation_function(S_EDGES[::joined])
        measurement = Measurement(CORRELATION, xi.r, np.array([xi.xi, xi.quadrupole]), nyquist=clustering.modes.nyquist)
        errors = np.sqrt(np.diag(covariance_of(measurement, clustering, built_in_template()).matrix)).reshape(2, -1)
        volumes = np.broadcast_to(np.diff(S_EDGES**3), counted.shape).reshape(2, -1, joined)
        gaps = np.abs(measurement.values - np.average(counted.reshape(volumes.shape), 2, volumes)) / errors
        rms = np.sqrt(np.mean(gaps**2, axis=1))
        mesh = {"voxel": clustering.modes.cell.max(), "bin": 4 * joined}
        rows.append(
            mesh | {"xi0, rms": rms[0], "xi0, most": gaps[0].max(), "xi2, rms": rms[1], "xi2, most": gaps[1].max()}
        )
    print(markdown(f"Against Corrfunc for {galaxies.count} galaxies, in errors of xi", rows))


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["window"]:
            window()
        case ["pairs", python]:
            pairs(python)
        case _:
            raise SystemExit(__doc__)
