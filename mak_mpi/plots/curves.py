"""Plots of spectra, correlation functions and covariances."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mak_mpi.mesh.spectra import CorrelationFunction, PowerSpectrum
from mak_mpi.plots.canvas import panels

K_LABEL = "k [h/Mpc]"


def draw_correlations(axes: Any, spectra: Mapping[str, PowerSpectrum]) -> None:
    for label, spectrum in spectra.items():
        if spectrum.correlation is not None:
            axes.plot(spectrum.k, spectrum.correlation, label=label)
    axes.set(xlabel=K_LABEL, ylabel="r(k)", ylim=(0, 1.02), title="correlation with the reference")
    axes.grid(alpha=0.3)
    axes.legend()


def plot_spectra(spectra: Mapping[str, PowerSpectrum], path: Path) -> None:
    compared = any(spectrum.correlation is not None for spectrum in spectra.values())
    with panels(path, 1, 2 + compared, (4.6 * (2 + compared), 3.8)) as axes:
        for label, spectrum in spectra.items():
            axes[0].loglog(spectrum.k, spectrum.power, label=label)
            axes[1].plot(spectrum.k, spectrum.quadrupole / (spectrum.power + spectrum.shotnoise))
        axes[0].set(xlabel=K_LABEL, ylabel="P(k) [(Mpc/h)$^3$]", title="monopole")
        axes[0].legend()
        axes[1].set(xlabel=K_LABEL, ylabel="$P_2 / P_0$", ylim=(-1.5, 1.5), title="quadrupole")
        axes[1].axhline(0, color="grey", linewidth=0.5)
        if compared:
            draw_correlations(axes[2], spectra)


def plot_correlation_function(xi: CorrelationFunction, path: Path) -> None:
    with panels(path, 1, 1, (5.5, 4)) as (axes,):
        for name in ("xi", "quadrupole"):
            axes.plot(xi.r, xi.r**2 * getattr(xi, name), label="monopole" if name == "xi" else name)
        axes.set(xlabel="r [Mpc/h]", ylabel=r"$r^2 \xi(r)$")
        axes.legend()


def plot_calibration(report: Mapping[str, np.ndarray], path: Path) -> None:
    k = report["k"]
    with panels(path, 1, 3, (13, 3.8)) as (correlation, amplitude, noise):
        correlation.plot(k, report["correlation"], "o-", markersize=3)
        correlation.set(xlabel=K_LABEL, ylabel="r(k)", ylim=(0, 1.02), title="correlation, on the box left out")
        amplitude.plot(k, report["amplitude"], "o-", markersize=3)
        amplitude.axhline(1, color="grey", linewidth=0.5)
        amplitude.set(xlabel=K_LABEL, ylabel="cross / linear spectrum", ylim=(0, None), title="amplitude")
        noise.semilogy(k, report["linear"], color="black", label="linear field")
        noise.semilogy(k, report["noise"], "o-", markersize=3, label="noise")
        noise.set(xlabel=K_LABEL, ylabel="P(k) [(Mpc/h)$^3$]", title="noise")
        noise.legend()


def plot_covariance(k: np.ndarray, correlation: np.ndarray, excess: np.ndarray, count: int, path: Path) -> None:
    with panels(path, 1, 2, (9.5, 4)) as (matrix, diagonal):
        image = matrix.pcolormesh(k, k, correlation, cmap="RdBu_r", vmin=-1, vmax=1, shading="nearest")
        matrix.set(xlabel=K_LABEL, ylabel=K_LABEL, aspect="equal", title=f"correlation, {count} realisations")
        matrix.figure.colorbar(image, ax=matrix)
        scatter = np.sqrt(2 / (count - 1))
        diagonal.axhspan(1 - scatter, 1 + scatter, color="0.9", label="Gaussian, with its sampling error")
        diagonal.plot(k, excess, "o-", markersize=3, label="measured")
        diagonal.set(xlabel=K_LABEL, ylabel="variance / Gaussian variance", ylim=(0, None))
        diagonal.legend()
