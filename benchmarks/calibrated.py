"""The calibrated estimator's figures in docs/estimators.md and docs/calibration.md.

python benchmarks/calibrated.py matter POINTS.npy LINEAR.npy BOX   # every estimator, on a box of your own
python benchmarks/calibrated.py universes                          # the shipped weights, with another Omega_m or sigma8
python benchmarks/calibrated.py surveys MOCK_FOLDER                # on the mocks that `surveys.py another` makes
python benchmarks/calibrated.py cost FOLDER [REPEATS]              # time and memory at 128^3
"""

import json
import sys
from collections.abc import Callable, Iterable
from copy import copy
from pathlib import Path
from tempfile import TemporaryDirectory

import h5py
import numpy as np
from measure import Bench, timed
from peer.survey_mock import BOX, NMESH, OBSERVER, SAMPLES, K, Mock
from scoring import Shells, mesh_in, print_row, shells_against

import mak_mpi
from mak_mpi.box.settings import ESTIMATORS
from mak_mpi.cosmology import eisenstein_hu
from mak_mpi.cosmology.distances import Distances
from mak_mpi.cosmology.growth import PLANCK15_OMEGA_M, Background

MATTER_K = (0.1, 0.2, 0.3, 0.35, 0.4, 0.5)  # h/Mpc
UNIVERSE_K = (0.1, 0.2, 0.3, 0.4)
UNIVERSE_BOX = 150  # Mpc/h
UNIVERSES = ((1, 1), (0.9, 0.9), (0.9, 1.1), (1.1, 0.9), (1.1, 1.1))  # Omega_m and sigma8, over Planck 2015's
SURVEY_SMOOTHING = 10  # Mpc/h, as `calibrate` and `survey` have by default
COST_SIDE = 128


def _print_values(label: str, values: Iterable[float]) -> None:
    print_row(label, (f"{value:.4f}" for value in values))


def _print_shells(label: str, shells: Shells) -> None:
    _print_values(f"{label}: r", shells.correlation)
    _print_values(f"{label}: amplitude", shells.amplitude)


def matter(points: str, linear: str, box: str) -> None:
    truth = mak_mpi.read_field(linear, boxsize=float(box))
    cells = mak_mpi.reconstruct(np.load(points), boxsize=float(box), mesh=False)
    print_row("k", map(str, MATTER_K))
    for estimator in ESTIMATORS:
        field = mesh_in(mak_mpi.remesh(cells, estimator=estimator))
        _print_shells(estimator, shells_against(field, truth, MATTER_K))


def _spectrum(omega_m: float, sigma8: float) -> mak_mpi.LinearSpectrum:
    """Planck 2015's, with the transfer function stretched as Omega_m h stretches it."""
    usual = mak_mpi.LinearSpectrum.planck15()
    stretch = omega_m / PLANCK15_OMEGA_M
    stretched = mak_mpi.LinearSpectrum(usual.k * stretch, usual.power)
    return mak_mpi.LinearSpectrum(stretched.k, stretched.power * (sigma8 / stretched.sigma8()) ** 2)


def universes() -> None:
    """All boxes have the same phases, so only the cosmology differs between the rows."""
    print_row("k", map(str, MATTER_K))
    for omega_m_factor, sigma8_factor in UNIVERSES:
        omega_m = omega_m_factor * PLANCK15_OMEGA_M
        spectrum = _spectrum(omega_m, sigma8_factor * eisenstein_hu.SIGMA8)
        snapshot = mak_mpi.simulate(
            boxsize=UNIVERSE_BOX, ngrid=96, seed=31, subsample=1 / 8, omega_m=omega_m, spectrum=spectrum
        )
        result = mak_mpi.reconstruct(snapshot.positions, boxsize=UNIVERSE_BOX, omega_m=omega_m, estimator="calibrated")
        shells = shells_against(mesh_in(result), snapshot.linear, MATTER_K)
        _print_shells(f"Omega_m x {omega_m_factor}, sigma8 x {sigma8_factor}", shells)


def _survey_calibration(peak_density: float, bias: float) -> mak_mpi.Calibration:
    """Weights for the wedge and the n(z) of peer/survey_mock.py, without its holes."""
    distance = np.linspace(120, 480, 50)
    redshift = Distances.flat(Background()).redshift(distance)
    density = peak_density * np.minimum(1, np.exp((250 - distance) / 130))
    with TemporaryDirectory() as folder:
        table = Path(folder, "nz.txt")
        np.savetxt(table, np.column_stack([redshift, density]))
        survey = {
            "zrange": redshift[[0, -1]],
            "nz": table,
            "ra_range": (-31.5, 31.5),
            "dec_range": (-30, 30),
            "cellsize": BOX / NMESH,
        }
        return mak_mpi.calibrate(survey=survey, bias=bias, redshift=0.2, boxsize=520, ngrid=112, galaxies="poisson")


def _score_of_mesh(mock: Mock, field: mak_mpi.Field) -> np.ndarray:
    """The mock scores only catalogues, so the mesh's nodes stand in for galaxies, with its values as their weights.

    The randoms are added to them, and cancel against the randoms that the score subtracts.
    """
    nodes = np.indices(field.nmesh).reshape(3, -1).T * (BOX / NMESH) - OBSERVER
    node_weights = field.values.ravel() - field.values.mean()
    with_nodes = copy(mock)
    with_nodes.data_weights = np.concatenate([mock.randoms_weights, node_weights])
    return with_nodes.score(np.concatenate([mock.randoms, nodes]), mock.randoms)


def surveys(folder: str) -> None:
    """The calibrated mesh. `surveys.py scores` has the shifted catalogues to compare it with."""
    print_row("k", map(str, K))
    for sample, (density, bias) in SAMPLES.items():
        mock = Mock(folder, sample)
        calibration = _survey_calibration(density, bias)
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
            smoothing_radius=SURVEY_SMOOTHING,
            calibration=calibration,
        )
        assert solved.linear is not None
        _print_values(f"{sample}: r of the calibrated mesh", _score_of_mesh(mock, solved.linear))
        amplitude = np.interp(K, calibration.report["k"], calibration.report["amplitude"])
        _print_values(f"{sample}: amplitude on the mock that the fit left out", amplitude)


def cost(folder: str, repeats: str = "3") -> None:
    """The estimator's phases over the rest of the same job, so that the machine's drift cancels."""
    bench = Bench(Path(folder).resolve())
    bench.folder.mkdir(parents=True, exist_ok=True)
    points = bench.box(COST_SIDE, 1)
    result = bench.folder / "cost.h5"
    command = [sys.executable, "-m", "mak_mpi", "reconstruct", points.path, "--box", points.box, "-o", result]
    expected_bytes = mak_mpi.estimate_resources(COST_SIDE**3, estimator="calibrated").bytes_total
    for _ in range(int(repeats)):
        seconds, _, peak_bytes = timed([*command, "--overwrite", "--estimator", "calibrated"])
        with h5py.File(result) as file:
            phases = json.loads(file.attrs["timings"])
        added = phases["mesh"] + phases["checks"]
        rest = seconds - added
        print(f"{added:.1f} s on {rest:.1f} s: {added / rest:+.0%}")
        print(f"peak memory {peak_bytes / 1e9:.2f} GB, estimated {expected_bytes / 1e9:.2f} GB", flush=True)


PARTS: dict[str, Callable[..., None]] = {
    "matter": matter,
    "universes": universes,
    "surveys": surveys,
    "cost": cost,
}

if __name__ == "__main__":
    part, *arguments = sys.argv[1:]
    PARTS[part](*arguments)
