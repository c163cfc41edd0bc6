"""Measures how well each option recovers the linear field, and draws the figures in docs/.

mpirun -n 2 python benchmarks/accuracy.py FOLDER [estimators] [redshift-space] [covariance]

Each part simulates its own input, prints its table and draws its figure in FOLDER. With no part named, all three run.
"""

import sys
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from mpi4py import MPI
from scoring import mesh_in, print_row, shells_against

import mak_mpi
from mak_mpi.box.settings import ESTIMATORS
from mak_mpi.cosmology.growth import Background
from mak_mpi.plots.canvas import panels
from mak_mpi.plots.curves import K_LABEL, draw_correlations, plot_covariance

IS_ROOT = MPI.COMM_WORLD.rank == 0
LARGE_SCALES = 0.1  # h/Mpc, below which the quadrupole is compared with the monopole
COVARIANCE_SEEDS = range(100, 160)

Fields = dict[str, mak_mpi.Field]  # by the name of the method that made each


def _quadrupole_ratio(field: mak_mpi.Field) -> float:
    """Collective. P2 / P0 on large scales."""
    spectrum = mak_mpi.power_spectrum(field, kmin=0, kmax=LARGE_SCALES, dk=LARGE_SCALES)
    return float(spectrum.quadrupole[0] / spectrum.power[0])


def _print_table(fields: Fields, truth: mak_mpi.Field, wavenumbers: Sequence[float], with_quadrupole: bool) -> None:
    """Collective. A row of r(k) for each field."""
    headings = [str(k) for k in wavenumbers]
    if with_quadrupole:
        headings.append(f"P2 / P0 below {LARGE_SCALES}")
    if IS_ROOT:
        print_row("r at k =", headings)
    for name, field in fields.items():
        cells = [f"{r:.3f}" for r in shells_against(field, truth, wavenumbers).correlation]
        if with_quadrupole:
            cells.append(f"{_quadrupole_ratio(field):.2f}")
        if IS_ROOT:
            print_row(name, cells)


def _draw(fields: Fields, truth: mak_mpi.Field, kmax: float, path: Path, with_quadrupole: bool) -> None:
    """Collective. A curve of r(k) for each field, and on request one of P2 / P0 beside it."""
    spectra = {
        name: mak_mpi.power_spectrum(field, truth, kmin=0.005, kmax=kmax, dk=0.03) for name, field in fields.items()
    }
    if not IS_ROOT:
        return
    columns = 2 if with_quadrupole else 1
    inches = (10, 4) if with_quadrupole else (6, 4)
    with panels(path, 1, columns, inches) as axes:
        draw_correlations(axes[0], spectra)
        axes[0].set(title="correlation with the true linear field", ylim=(0, 1.01))
        axes[0].legend(loc="lower left", fontsize="small")
        if with_quadrupole:
            for spectrum in spectra.values():
                axes[1].plot(spectrum.k, spectrum.quadrupole / spectrum.power)
            axes[1].set(xlabel=K_LABEL, ylabel="$P_2 / P_0$", title="quadrupole")


def compare(
    fields: Fields, truth: mak_mpi.Field, wavenumbers: Sequence[float], path: Path, with_quadrupole: bool = False
) -> None:
    """Collective. Print each field's r(k) with the truth, and draw it."""
    _print_table(fields, truth, wavenumbers, with_quadrupole)
    _draw(fields, truth, wavenumbers[-1] + 0.05, path, with_quadrupole)


def estimators(folder: Path) -> None:
    box = 200
    nmesh = 128
    snapshot = mak_mpi.simulate(boxsize=box, ngrid=128, seed=11, subsample=1 / 8)
    cells = mak_mpi.reconstruct(snapshot.positions, boxsize=box, mesh=False)
    fields = {"none": mak_mpi.paint(snapshot.positions, boxsize=box, nmesh=nmesh)}
    for estimator in ESTIMATORS:
        fields[estimator] = mesh_in(mak_mpi.remesh(cells, nmesh=nmesh, estimator=estimator))
    compare(fields, snapshot.linear, [0.1, 0.2, 0.3, 0.4, 0.5], folder / "estimators.png")


def redshift_space(folder: Path) -> None:
    box = 500
    nmesh = 128
    snapshot = mak_mpi.simulate(boxsize=box, ngrid=80, seed=13, to_redshift_space="z")
    painted = mak_mpi.paint(snapshot.positions, boxsize=box, nmesh=nmesh)
    painted.shotnoise = 0.0  # a whole simulation has far less than Poisson's
    fields = {"none": painted}
    growth_rates = {"MAK, ignoring the distortion": 0.0, "MAK with --growth-rate": Background().growth_rate(1)}
    for name, growth_rate in growth_rates.items():
        result = mak_mpi.reconstruct(snapshot.positions, boxsize=box, nmesh=nmesh, growth_rate=growth_rate)
        fields[name] = mesh_in(result)
    fields["the linear field"] = snapshot.linear
    compare(fields, snapshot.linear, [0.05, 0.1, 0.15, 0.2, 0.3], folder / "redshift-space.png", with_quadrupole=True)


def _report_covariance(name: str, spectra: list[mak_mpi.PowerSpectrum], picture: Path | None) -> None:
    result = mak_mpi.power_covariance(spectra)
    excess = np.diag(result.matrix) / result.gaussian_variance
    between_bins = result.correlation[np.triu_indices(len(result.k), 1)]
    print(f"{name}: mean variance / Gaussian {excess.mean():.2f}, mean correlation {between_bins.mean():.2f}")
    if picture is not None:
        plot_covariance(result.k, result.correlation, excess, len(spectra), picture)


def covariance(folder: Path) -> None:
    box = 200
    before = []
    after = []
    for seed in COVARIANCE_SEEDS:
        points = mak_mpi.simulate(boxsize=box, ngrid=32, seed=seed, steps=5).positions
        painted = mak_mpi.paint(points, boxsize=box, nmesh=32)
        reconstructed = mesh_in(mak_mpi.reconstruct(points, boxsize=box))
        before.append(mak_mpi.power_spectrum(painted, kmax=0.4, subtract_shotnoise=False))
        after.append(mak_mpi.power_spectrum(reconstructed, kmax=0.4, subtract_shotnoise=False))
    if IS_ROOT:
        _report_covariance("none", before, None)
        _report_covariance("MAK", after, folder / "covariance.png")


PARTS: dict[str, Callable[[Path], None]] = {
    "estimators": estimators,
    "redshift-space": redshift_space,
    "covariance": covariance,
}

if __name__ == "__main__":
    output, *parts = sys.argv[1:]
    for part in parts or PARTS:
        PARTS[part](Path(output))
