"""Measures how well each option recovers the linear field, and draws the figures in docs/.

mpirun -n 2 python benchmarks/accuracy.py FOLDER [estimators] [tracers] [redshift-space] [covariance]
"""

import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
from mpi4py import MPI

import mak_mpi
from mak_mpi.box.settings import ESTIMATORS
from mak_mpi.cosmology.growth import Background
from mak_mpi.mesh.field import Field
from mak_mpi.plots.canvas import panels
from mak_mpi.plots.curves import K_LABEL, draw_correlations, plot_covariance

IS_ROOT = MPI.COMM_WORLD.rank == 0


def mesh_of(result: mak_mpi.Reconstruction) -> Field:
    assert result.delta is not None
    return result.delta


def compare(
    fields: dict[str, Field], truth: Field, wavenumbers: list[float], path: Path, quadrupole: bool = False
) -> None:
    """Prints r in shells k +- 0.025, and draws it."""
    rows = [["r at k =", *map(str, wavenumbers), *["P2 / P0 below 0.1"] * quadrupole]]
    for name, field in fields.items():
        shells = [mak_mpi.power_spectrum(field, truth, kmin=k - 0.025, kmax=k + 0.025, dk=0.05) for k in wavenumbers]
        large = mak_mpi.power_spectrum(field, kmin=0, kmax=0.1, dk=0.1)
        ratio = f"{(large.quadrupole / large.power)[0]:.2f}"
        correlations = [shell.correlation[0] for shell in shells if shell.correlation is not None]
        rows.append([name, *(f"{r:.3f}" for r in correlations), *[ratio] * quadrupole])
    kmax = wavenumbers[-1] + 0.05
    spectra = {
        name: mak_mpi.power_spectrum(field, truth, kmin=0.005, kmax=kmax, dk=0.03) for name, field in fields.items()
    }
    if not IS_ROOT:
        return
    print("".join(f"| {' | '.join(row)} |\n" for row in rows), flush=True)
    with panels(path, 1, 1 + quadrupole, (6 + 4 * quadrupole, 4)) as axes:
        draw_correlations(axes[0], spectra)
        axes[0].set(title="correlation with the true linear field", ylim=(0, 1.01))
        axes[0].legend(loc="lower left", fontsize="small")
        for spectrum in spectra.values() if quadrupole else ():
            axes[1].plot(spectrum.k, spectrum.quadrupole / spectrum.power)
            axes[1].set(xlabel=K_LABEL, ylabel="$P_2 / P_0$", title="quadrupole")


def estimators(folder: Path) -> None:
    snapshot = mak_mpi.simulate(boxsize=200, ngrid=128, seed=11, subsample=1 / 8)
    result = mak_mpi.reconstruct(snapshot.positions, boxsize=200, mesh=False)
    fields = {"none": mak_mpi.paint(snapshot.positions, boxsize=200, nmesh=128)}
    fields |= {name: mesh_of(mak_mpi.remesh(result, nmesh=128, estimator=name)) for name in ESTIMATORS}
    compare(fields, snapshot.linear, [0.1, 0.2, 0.3, 0.4, 0.5], folder / "estimators.png")


def tracers(folder: Path) -> None:
    snapshot = mak_mpi.simulate(boxsize=400, ngrid=128, seed=12, subsample=0.04, tracer_bias=1.6)
    points, fields = snapshot.positions, {"none": mak_mpi.paint(snapshot.positions, boxsize=400, nmesh=96)}
    for radius in (3, 5, 7, 10):
        standard = mak_mpi.standard_reconstruction(points, boxsize=400, nmesh=96, smoothing=radius, bias=1.6)
        fields[f"standard, R = {radius}"] = standard.delta
    fields["MAK, no dust"] = mesh_of(mak_mpi.reconstruct(points, boxsize=400, nmesh=96))
    for dust, fraction in (("uniform", 0.2), ("uniform", 1 / 1.6), ("smoothed", 0.2)):
        result = mak_mpi.reconstruct(points, boxsize=400, nmesh=96, dust=dust, bias=1.6, mass_fraction=fraction)
        fields[f"MAK, {dust} dust, fraction {fraction:.2g}"] = mesh_of(result)
    compare(fields, snapshot.linear, [0.05, 0.1, 0.15, 0.2, 0.3], folder / "tracers.png")


def redshift_space(folder: Path) -> None:
    snapshot = mak_mpi.simulate(boxsize=500, ngrid=80, seed=13, to_redshift_space="z")
    fields = {"none": mak_mpi.paint(snapshot.positions, boxsize=500, nmesh=128)}
    for name, rate in (("MAK, ignoring the distortion", 0.0), ("MAK with --growth-rate", Background().growth_rate(1))):
        fields[name] = mesh_of(mak_mpi.reconstruct(snapshot.positions, boxsize=500, nmesh=128, growth_rate=rate))
    fields["none"].shotnoise = 0.0
    fields["the linear field"] = snapshot.linear
    compare(fields, snapshot.linear, [0.05, 0.1, 0.15, 0.2, 0.3], folder / "redshift-space.png", quadrupole=True)


def covariance(folder: Path) -> None:
    spectra: dict[str, list[mak_mpi.PowerSpectrum]] = {"none": [], "MAK": []}
    for seed in range(100, 160):
        points = mak_mpi.simulate(boxsize=200, ngrid=32, seed=seed, steps=5).positions
        fields = mak_mpi.paint(points, boxsize=200, nmesh=32), mesh_of(mak_mpi.reconstruct(points, boxsize=200))
        for boxes, field in zip(spectra.values(), fields, strict=True):
            boxes.append(mak_mpi.power_spectrum(field, kmax=0.4, subtract_shotnoise=False))
    for name, boxes in spectra.items() if IS_ROOT else ():
        result = mak_mpi.power_covariance(boxes)
        excess, between = np.diag(result.matrix) / result.gaussian_variance, np.triu_indices(len(result.k), 1)
        correlation = result.correlation[between].mean()
        print(f"{name}: mean variance / Gaussian {excess.mean():.2f}, mean correlation {correlation:.2f}")
        plot_covariance(result.k, result.correlation, excess, len(boxes), folder / "covariance.png")


PARTS: dict[str, Callable[[Path], None]] = {
    "estimators": estimators,
    "tracers": tracers,
    "redshift-space": redshift_space,
    "covariance": covariance,
}

if __name__ == "__main__":
    for part in sys.argv[2:] or PARTS:
        PARTS[part](Path(sys.argv[1]))
