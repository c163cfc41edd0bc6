"""The paper's Figure 2: each method's BAO signal, and below it the difference from the initial field's."""

from pathlib import Path
from typing import Any

import numpy as np

from mak_mpi.bao.study.folder import PairedSpectra
from mak_mpi.bao.study.methods import FINAL, INITIAL, is_mak, is_standard, label_of
from mak_mpi.plots.canvas import panels
from mak_mpi.plots.curves import K_LABEL


def _line_style(method: str) -> dict[str, Any]:
    if method == INITIAL:
        return {"color": "black", "linewidth": 2.5}
    if method == FINAL:
        return {"color": "0.5", "linestyle": ":"}
    if is_standard(method):
        return {"linestyle": "--"}
    return {"linestyle": "-"}


def _signal(spectra: PairedSpectra, shown: np.ndarray) -> np.ndarray:
    """(P_wig - P_nw) / <P_nw>, with a row per pair."""
    wiggle = np.array([spectrum.power[shown] for spectrum in spectra.wiggle])
    no_wiggle = np.array([spectrum.power[shown] for spectrum in spectra.no_wiggle])
    return (wiggle - no_wiggle) / no_wiggle.mean(axis=0)


def plot_bao_signal(spectra: dict[str, PairedSpectra], kmin: float, kmax: float, path: Path) -> None:
    """From the spectra of each method."""
    all_k = spectra[INITIAL].wiggle[0].k
    shown = (all_k >= kmin) & (all_k <= kmax)
    k = all_k[shown]
    signals = {method: _signal(paired, shown) for method, paired in spectra.items()}

    with panels(path, 2, 1, (8.5, 6.5), sharex=True, gridspec_kw={"height_ratios": [3, 2]}) as (top, bottom):
        for method, signal in signals.items():
            style = _line_style(method)
            (line,) = top.plot(k, signal.mean(axis=0), label=label_of(method), **style)
            style["color"] = line.get_color()
            deviations = signal - signals[INITIAL]
            mean = deviations.mean(axis=0)
            bottom.plot(k, mean, **style)
            if is_mak(method):
                scatter = deviations.std(axis=0, ddof=1)
                bottom.fill_between(k, mean - scatter, mean + scatter, color=style["color"], alpha=0.25)
        top.set(ylabel=r"$\langle P_{wig} - P_{nw} \rangle / \langle P_{nw} \rangle$")
        top.legend(ncol=2)
        bottom.set(
            xlabel=K_LABEL, ylabel="minus the initial signal\n(band: MAK's scatter between pairs)", xlim=(kmin, kmax)
        )
