"""The paper's Figure 2."""

from pathlib import Path
from typing import Any

import numpy as np

from mak_mpi.bao.study.table import label_of
from mak_mpi.mesh.spectra import PowerSpectrum
from mak_mpi.plots.canvas import panels
from mak_mpi.plots.curves import K_LABEL

STYLES: dict[str, dict[str, Any]] = {
    "initial": {"color": "black", "linewidth": 2.5},
    "final": {"color": "0.5", "linestyle": ":"},
}


def bao_signal(spectra: dict[str, list[list[PowerSpectrum]]], limits: tuple[float, float], path: Path) -> None:
    """`spectra[method]` holds the wiggle and the no-wiggle boxes' spectra."""
    k = spectra["initial"][0][0].k
    shown = (k >= limits[0]) & (k <= limits[1])
    powers = {name: np.array([[box.power[shown] for box in boxes] for boxes in pair]) for name, pair in spectra.items()}
    signals = {name: (wiggle - smooth) / smooth.mean(axis=0) for name, (wiggle, smooth) in powers.items()}
    with panels(path, 2, 1, (8.5, 6.5), sharex=True, gridspec_kw={"height_ratios": [3, 2]}) as (top, bottom):
        for method, signal in signals.items():
            style = STYLES.get(method, {"linestyle": "--" if method.startswith("standard") else "-"})
            (line,) = top.plot(k[shown], signal.mean(axis=0), label=label_of(method), **style)
            deviations = signal - signals["initial"]
            mean, scatter = deviations.mean(axis=0), deviations.std(axis=0, ddof=1)
            bottom.plot(k[shown], mean, **style | {"color": line.get_color()})
            if method.startswith("mak"):
                bottom.fill_between(k[shown], mean - scatter, mean + scatter, color=line.get_color(), alpha=0.25)
        top.set(ylabel=r"$\langle P_{wig} - P_{nw} \rangle / \langle P_{nw} \rangle$")
        top.legend(ncol=2)
        bottom.set(xlabel=K_LABEL, ylabel="minus the initial signal\n(band: MAK's scatter between pairs)", xlim=limits)
