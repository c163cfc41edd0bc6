"""Plots of spectra, correlation functions and covariances."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mak_mpi.mesh.spectra import CorrelationFunction, PowerSpectrum
from mak_mpi.plots.canvas import panels
from mak_mpi.plots.labels import add_legend

K_LABEL = "k [h/Mpc]"
POWER_LABEL = "P(k) [(Mpc/h)$^3$]"


def draw_correlations(axes: Any, spectra: Mapping[str, PowerSpectrum]) -> None:
    """r(k) of those spectra that were measured against a reference, each under its label."""
    compared = {label: spectrum for label, spectrum in spectra.items() if spectrum.correlation is not None}
    lines = []
    for label, spectrum in compared.items():
        lines += axes.plot(spectrum.k, spectrum.correlation, label=label)
    axes.set(xlabel=K_LABEL, ylabel="r(k)", ylim=(0, 1.02), title="correlation with the reference")
    axes.grid(alpha=0.3)
    add_legend(axes, lines, list(compared))


def plot_spectra(spectra: Mapping[str, PowerSpectrum], path: Path) -> None:
    """The monopoles and the quadrupoles, and r(k) if any spectrum has it."""
    has_reference = any(spectrum.correlation is not None for spectrum in spectra.values())
    count = 3 if has_reference else 2
    with panels(path, 1, count, (4.6 * count, 3.8)) as all_axes:
        monopole, quadrupole = all_axes[:2]
        lines = []
        for spectrum in spectra.values():
            lines += monopole.loglog(spectrum.k, spectrum.power)
            quadrupole.plot(spectrum.k, spectrum.quadrupole / (spectrum.power + spectrum.shotnoise))
        monopole.set(xlabel=K_LABEL, ylabel=POWER_LABEL, title="monopole")
        add_legend(monopole, lines, list(spectra))
        quadrupole.set(xlabel=K_LABEL, ylabel="$P_2 / P_0$", ylim=(-1.5, 1.5), title="quadrupole")
        quadrupole.axhline(0, color="grey", linewidth=0.5)
        if has_reference:
            draw_correlations(all_axes[-1], spectra)


def plot_correlation_function(xi: CorrelationFunction, path: Path) -> None:
    with panels(path, 1, 1, (5.5, 4)) as (axes,):
        axes.plot(xi.r, xi.r**2 * xi.xi, label="monopole")
        axes.plot(xi.r, xi.r**2 * xi.quadrupole, label="quadrupole")
        axes.set(xlabel="r [Mpc/h]", ylabel=r"$r^2 \xi(r)$")
        axes.legend()


def plot_calibration(report: Mapping[str, np.ndarray], path: Path) -> None:
    """How well a calibration does on the box that was left out of its fit."""
    k = report["k"]
    with panels(path, 1, 3, (13, 3.8)) as (correlation, amplitude, noise):
        correlation.plot(k, report["correlation"], "o-", markersize=3)
        correlation.set(xlabel=K_LABEL, ylabel="r(k)", ylim=(0, 1.02), title="correlation, on the box left out")
        amplitude.plot(k, report["amplitude"], "o-", markersize=3)
        amplitude.axhline(1, color="grey", linewidth=0.5)
        amplitude.set(xlabel=K_LABEL, ylabel="cross / linear spectrum", ylim=(0, None), title="amplitude")
        noise.semilogy(k, report["linear"], color="black", label="linear field")
        noise.semilogy(k, report["noise"], "o-", markersize=3, label="noise")
        noise.set(xlabel=K_LABEL, ylabel=POWER_LABEL, title="noise")
        noise.legend()


def plot_covariance(k: np.ndarray, correlation: np.ndarray, excess: np.ndarray, count: int, path: Path) -> None:
    """The correlation matrix of `count` realisations, and the `excess`: their variance over the Gaussian one."""
    with panels(path, 1, 2, (9.5, 4)) as (matrix, diagonal):
        image = matrix.pcolormesh(k, k, correlation, cmap="RdBu_r", vmin=-1, vmax=1, shading="nearest")
        matrix.set(xlabel=K_LABEL, ylabel=K_LABEL, aspect="equal", title=f"correlation, {count} realisations")
        matrix.figure.colorbar(image, ax=matrix)
        scatter = np.sqrt(2 / (count - 1))  # the relative error of a variance, for Gaussian numbers
        diagonal.axhspan(1 - scatter, 1 + scatter, color="0.9", label="Gaussian, with its sampling error")
        diagonal.plot(k, excess, "o-", markersize=3, label="measured")
        diagonal.set(xlabel=K_LABEL, ylabel="variance / Gaussian variance", ylim=(0, None))
        diagonal.legend()
