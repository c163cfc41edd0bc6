"""The picture of a fit: the peak, the wiggles, and the contours of the alphas."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from mak_mpi.bao.distances.analysis import Analysis, Stage
from mak_mpi.bao.distances.measurement import CORRELATION
from mak_mpi.bao.distances.settings import LINEAR_FIELD, UNRECONSTRUCTED
from mak_mpi.bao.distances.verdict import DETECTED, detection_at
from mak_mpi.plots.canvas import DOTS_PER_INCH

LABELS = {
    UNRECONSTRUCTED: "no reconstruction",
    "standard": "standard reconstruction",
    "mak": "MAK",
    LINEAR_FIELD: "MAK's linear field",
}
SHOWN_S = (45.0, 165.0)  # Mpc/h
CONTOURS = (2.30, 6.18)  # of chi^2, which hold 68% and 95% in two dimensions
HIGHEST_CHI2 = 16.0
PANEL = (4.6, 3.8)  # inches


class _Curve(NamedTuple):
    stage: Stage
    colour: str

    @property
    def label(self) -> str:
        return f"{LABELS[self.stage.fit.settings.method]}, {self.stage.fit.significance:.1f}$\\sigma$"

    @property
    def amplitude(self) -> float:
        """Of the monopole, over the matter's."""
        bias, growth_rate = self.stage.fit.posterior.solution.parameters[:2]
        return float(bias**2 + 2 / 3 * bias * growth_rate + growth_rate**2 / 5)


def _draw_peak(axes: Any, curves: list[_Curve]) -> None:
    """A linear field has no bias, so it is drawn with that of the galaxies."""
    for curve in curves:
        fit, peak = curve.stage
        if peak is None:
            continue
        factor = curves[0].amplitude / curve.amplitude if fit.settings.method == LINEAR_FIELD else 1
        is_shown = (peak.s > SHOWN_S[0]) & (peak.s < SHOWN_S[1])
        s, xi, error = (column[is_shown] for column in peak)
        label = curve.label if factor == 1 else f"{curve.label}, times {factor:.1f}"
        axes.errorbar(
            s, factor * s**2 * xi, factor * s**2 * error, fmt="o", ms=3.5, lw=1, color=curve.colour, label=label
        )
        if fit.measurement.statistic == CORRELATION:
            fitted = fit.measurement.scales[fit.rows]
            axes.plot(fitted, factor * fitted**2 * fit.best[0], color=curve.colour)
    axes.set(xlabel="s [Mpc/h]", ylabel=r"$s^2 \xi_0$ [(Mpc/h)$^2$]")


def _draw_wiggles(axes: Any, curves: list[_Curve]) -> None:
    for curve in curves:
        fit = curve.stage.fit
        k = fit.measurement.scales[fit.rows]
        smooth = fit.without_wiggles[0]
        error = np.sqrt(np.diag(fit.covariance.matrix))[fit.rows] / np.abs(smooth)
        ratio = fit.measurement.values[0, fit.rows] / smooth
        axes.errorbar(k, ratio, error, fmt="o", ms=2.5, lw=0.8, color=curve.colour, label=curve.label)
        axes.plot(k, fit.best[0] / smooth, color=curve.colour)
    axes.set(xlabel="k [h/Mpc]", ylabel="$P_0$ over the best fit without wiggles")


def _draw_alphas(axes: Any, curves: list[_Curve]) -> None:
    is_isotropic = curves[-1].stage.fit.settings.isotropic
    for curve in curves:
        fit = curve.stage.fit
        surface = fit.posterior.near
        if detection_at(fit.significance) != DETECTED:
            continue
        if is_isotropic:
            axes.plot(surface.alpha_iso, surface.excess[:, 0], color=curve.colour)
            continue
        grid = (surface.values_of("alpha_perp"), surface.values_of("alpha_par"), surface.excess)
        axes.contourf(*grid, levels=[-1, CONTOURS[0]], colors=curve.colour, alpha=0.3)
        axes.contour(*grid, levels=CONTOURS, colors=curve.colour)
        for edge in (np.s_[0], np.s_[-1], np.s_[:, 0], np.s_[:, -1]):  # where the prior cuts a contour short
            across, along, excess = (each[edge] for each in grid)
            axes.plot(np.where(excess < CONTOURS[-1], across, np.nan), along, ":", color=curve.colour)
    axes.axvline(1, color="black", lw=0.5)
    if is_isotropic:
        axes.set(xlabel=r"$\alpha_\mathrm{iso}$", ylabel=r"$\Delta \chi^2$", ylim=(0, HIGHEST_CHI2))
    else:
        axes.axhline(1, color="black", lw=0.5)
        axes.set(xlabel=r"$\alpha_\perp$", ylabel=r"$\alpha_\parallel$")
    if detection_at(curves[-1].stage.fit.significance) != DETECTED:
        axes.set_title("no detection")


def draw_analysis(analysis: Analysis, path: Path) -> None:
    """As a PNG file, whatever its name."""
    curves = [_Curve(analysis.main, "tab:blue")]
    if analysis.before is not None:
        curves.insert(0, _Curve(analysis.before, "tab:gray"))
    drawers = [_draw_alphas]
    if analysis.main.fit.measurement.statistic != CORRELATION:
        drawers.insert(0, _draw_wiggles)
    if analysis.main.peak is not None:
        drawers.insert(0, _draw_peak)
    figure = Figure(figsize=(PANEL[0] * len(drawers), PANEL[1]), constrained_layout=True)
    for draw, axes in zip(drawers, figure.subplots(1, len(drawers)), strict=True):
        draw(axes, curves)
    figure.axes[0].legend(frameon=False, fontsize="small")
    figure.savefig(path, format="png", dpi=DOTS_PER_INCH)
