"""The calibrated estimator's figures in docs/estimators.md and docs/calibration.md.

python benchmarks/calibrated.py matter POINTS.npy LINEAR.npy BOX   # shipped weights, beside the other estimators
python benchmarks/calibrated.py universes                          # the same weights, with another Omega_m or sigma8
python benchmarks/calibrated.py tracers
python benchmarks/calibrated.py surveys MOCK_FOLDER
python benchmarks/calibrated.py cost FOLDER [REPEATS]              # time and memory at 128^3
"""

import json
import sys
from collections.abc import Callable, Sequence
from copy import copy
from pathlib import Path
from tempfile import TemporaryDirectory

import h5py
import numpy as np
from measure import Bench, timed
from peer.survey_mock import BOX, NMESH, OBSERVER, SAMPLES, K, Mock

import mak_mpi
from mak_mpi.box.settings import ESTIMATORS
from mak_mpi.cosmology import eisenstein_hu
from mak_mpi.cosmology.distances import Distances
from mak_mpi.cosmology.growth import PLANCK15_OMEGA_M, Background
from mak_mpi.mesh.field import Field

MATTER_K, TRACER_K = (0.1, 0.2, 0.3, 0.35, 0.4, 0.5), (0.1, 0.2, 0.3, 0.4)
TRACERS = ((5e-4, 2.0), (2e-3, 1.5), (8e-3, 1.2))  # density and bias
RADII = (2, 3, 4, 5, 7, 10, 15)


def figures(field: Field | None, truth: Field, wavenumbers: Sequence[float]) -> np.ndarray:
    """A row of r and one of the amplitude, in shells k +- 0.025."""
    assert field is not None
    shells = [mak_mpi.power_spectrum(field, truth, kmin=k - 0.025, kmax=k + 0.025, dk=0.05) for k in wavenumbers]
    return np.array([(shell.correlation, shell.propagator) for shell in shells])[:, :, 0].T


def show(name: str, *rows: np.ndarray) -> None:
    print(f"| {name} | " + " | ".join(" ".join(f"{value:.4f}" for value in row) for row in rows) + " |", flush=True)


def matter(points: str, linear: str, box: str) -> None:
    truth = mak_mpi.read_field(linear, boxsize=float(box))
    result = mak_mpi.reconstruct(np.load(points), boxsize=float(box), mesh=False)
    for estimator in ESTIMATORS:
        show(estimator, *figures(mak_mpi.remesh(result, estimator=estimator).delta, truth, MATTER_K))


def _spectrum(omega_m: float, sigma8: float) -> mak_mpi.LinearSpectrum:
    """Planck 2015's, with the transfer function stretched as Omega_m h stretches it."""
    usual, stretch = mak_mpi.LinearSpectrum.planck15(), omega_m / PLANCK15_OMEGA_M
    stretched = mak_mpi.LinearSpectrum(usual.k * stretch, usual.power)
    return mak_mpi.LinearSpectrum(stretched.k, stretched.power * (sigma8 / stretched.sigma8()) ** 2)


def universes() -> None:
    """All have the same phases."""
    for matter_factor, amplitude_factor in ((1, 1), (0.9, 0.9), (0.9, 1.1), (1.1, 0.9), (1.1, 1.1)):
        omega_m = matter_factor * PLANCK15_OMEGA_M
        spectrum = _spectrum(omega_m, amplitude_factor * eisenstein_hu.SIGMA8)
        box = mak_mpi.simulate(boxsize=150, ngrid=96, seed=31, subsample=1 / 8, omega_m=omega_m, spectrum=spectrum)
        result = mak_mpi.reconstruct(box.positions, boxsize=150, omega_m=omega_m, estimator="calibrated")
        show(f"Omega_m x {matter_factor}, sigma8 x {amplitude_factor}", *figures(result.delta, box.linear, MATTER_K))


def _best_standard(box: mak_mpi.Snapshot, bias: float) -> np.ndarray:
    """The highest r at each k, whichever smoothing gives it."""
    rows = []
    for radius in RADII:
        result = mak_mpi.standard_reconstruction(
            box.positions, boxsize=box.boxsize, nmesh=96, smoothing=radius, bias=bias
        )
        rows.append(figures(result.delta, box.linear, TRACER_K)[0])
    return np.max(rows, axis=0)


def tracers() -> None:
    for density, bias in TRACERS:
        side, ngrid = 320, 112 if density > 4e-3 else 80
        weights = mak_mpi.calibrate(density=density, bias=bias, boxsize=side, ngrid=ngrid, boxes=3)
        share = density * (side / ngrid) ** 3
        box = mak_mpi.simulate(boxsize=side, ngrid=ngrid, seed=32, subsample=share, tracer_bias=bias)
        result = mak_mpi.reconstruct(box.positions, boxsize=side, nmesh=96, estimator="calibrated", calibration=weights)
        show(f"n = {density:g}, b = {bias:g}: standard", _best_standard(box, bias))
        show("calibrated", *figures(result.delta, box.linear, TRACER_K))


def _survey_calibration(density: float, bias: float) -> mak_mpi.Calibration:
    """For the mock's wedge and n(z), without its holes."""
    distance = np.linspace(120, 480, 50)
    redshift = Distances.flat(Background()).redshift(distance)
    with TemporaryDirectory() as folder:
        table = Path(folder, "nz.txt")
        np.savetxt(table, np.column_stack([redshift, density * np.minimum(1, np.exp((250 - distance) / 130))]))
        survey = {"zrange": redshift[[0, -1]], "nz": table, "ra_range": (-31.5, 31.5), "dec_range": (-30, 30)}
        survey["cellsize"] = BOX / NMESH
        return mak_mpi.calibrate(survey=survey, bias=bias, redshift=0.2, boxsize=520, ngrid=112)


def _score(mock: Mock, field: Field) -> np.ndarray:
    """The mock scores catalogues. With the randoms on both sides, only the nodes' weights are left."""
    nodes = np.indices(field.nmesh).reshape(3, -1).T * (BOX / NMESH) - OBSERVER
    with_nodes = copy(mock)
    with_nodes.data_weights = np.concatenate([mock.randoms_weights, field.values.ravel() - field.values.mean()])
    return with_nodes.score(np.concatenate([mock.randoms, nodes]), mock.randoms)


def surveys(folder: str) -> None:
    print(f"k = {K}")
    for sample, (density, bias) in SAMPLES.items():
        mock, calibration = Mock(folder, sample), _survey_calibration(density, bias)
        solved = mak_mpi.MAKReconstruction(
            f=mock.growth_rate,
            bias=bias,
            nmesh=NMESH,
            boxsize=BOX,
            boxcenter=BOX / 2 - OBSERVER,
            data_positions=mock.data,
            data_weights=mock.data_weights,
            randoms_positions=mock.randoms,
            randoms_weights=mock.randoms_weights,
            smoothing_radius=10,
            calibration=calibration,
        )
        shifted = solved.read_shifted_positions(mock.data), solved.read_shifted_positions(mock.randoms, "disp")
        show(f"{sample}: shifted catalogues", mock.score(*shifted))
        assert solved.linear is not None
        show("calibrated mesh", _score(mock, solved.linear))
        show("amplitude on the mock left out", np.interp(K, calibration.report["k"], calibration.report["amplitude"]))


def cost(folder: str, repeats: str = "3") -> None:
    """The estimator's phases, over the rest of the same job, so that the machine's drift cancels."""
    bench = Bench(Path(folder).resolve())
    bench.folder.mkdir(parents=True, exist_ok=True)
    points, result = bench.box(128, 1), bench.folder / "cost.h5"
    command = [sys.executable, "-m", "mak_mpi", "reconstruct", points.path, "--box", points.box, "-o", result]
    expected = mak_mpi.estimate_resources(128**3, estimator="calibrated").bytes_total
    for _ in range(int(repeats)):
        whole, _, peak = timed([*command, "--overwrite", "--estimator", "calibrated"])
        with h5py.File(result) as file:
            phases = json.loads(file.attrs["timings"])
        added = phases["mesh"] + phases["checks"]
        print(f"{added:.1f} s on {whole - added:.1f} s: {added / (whole - added):+.0%}")
        print(f"peak memory {peak / 1e9:.2f} GB, estimated {expected / 1e9:.2f} GB", flush=True)


PARTS: dict[str, Callable[..., None]] = {
    "matter": matter,
    "universes": universes,
    "tracers": tracers,
    "surveys": surveys,
    "cost": cost,
}

if __name__ == "__main__":
    PARTS[sys.argv[1]](*sys.argv[2:])
