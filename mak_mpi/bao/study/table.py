"""The paper's Table I: bias and scatter of the BAO scale, with errors from a bootstrap over the pairs."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mak_mpi.bao.fit import NO_DAMPING, BaoFit

RESAMPLES = 4000
# A scatter from n pairs is uncertain by 1 / sqrt(2 (n - 1)), which is then under a quarter.
ENOUGH_PAIRS = 10
REFERENCES = {"vs_theory": "vs theory", "vs_initial": "vs initial"}


def label_of(method: str) -> str:
    kind, _, detail = method.partition("-")
    return {"mak": f"MAK ({detail})" if detail else "MAK", "standard": f"Standard, R = {detail}"}.get(
        kind, kind.capitalize()
    )


def _with_error(statistic: Callable[[np.ndarray], np.ndarray], pairs: int) -> dict[str, float]:
    """The error is half the central 68% of the resampled values, since ratios of scatters have long tails."""
    picks = np.random.default_rng(0).integers(pairs, size=(RESAMPLES, pairs))
    low, high = np.percentile(statistic(picks[np.ptp(picks, axis=1) > 0]), [15.87, 84.13])
    return {"value": float(statistic(np.arange(pairs)[None])[0]), "error": float(high - low) / 2}


def _summary(offsets: np.ndarray) -> dict[str, dict[str, float]]:
    return {
        "bias": _with_error(lambda picks: offsets[picks].mean(axis=1), len(offsets)),
        "scatter": _with_error(lambda picks: offsets[picks].std(axis=1, ddof=1), len(offsets)),
    }


def _factor(worse: np.ndarray, better: np.ndarray) -> dict[str, float]:
    # Fits that end on the same bound have no scatter.
    return _with_error(
        lambda picks: worse[picks].std(axis=1) / np.maximum(better[picks].std(axis=1), 1e-12), len(worse)
    )


def summarise(fits: dict[str, list[BaoFit]], sound_horizon: float) -> dict[str, Any]:
    """Lengths are in the sound horizon's unit, Mpc."""
    alphas = {method: np.array([fit.alpha[0] for fit in boxes]) for method, boxes in fits.items()}
    offsets = {
        method: {"vs_theory": (alpha - 1) * sound_horizon, "vs_initial": (alpha - alphas["initial"]) * sound_horizon}
        for method, alpha in alphas.items()
    }
    rows = {
        method: {reference: _summary(offsets[method][reference]) for reference in REFERENCES}
        | {"alpha": alphas[method].tolist(), "sigma": [float(fit.sigma[0]) for fit in boxes]}
        | {"warnings": [fit.warnings for fit in boxes]}
        for method, boxes in fits.items()
    }
    mak, standard = ([method for method in fits if method.startswith(kind)] for kind in ("mak", "standard"))
    contests = [(better, "final") for better in mak + standard]
    contests += [(better, worse) for better in mak for worse in standard]
    contests += [(other, mak[0]) for other in mak[1:]]
    factors = [
        {"method": better, "over": worse}
        | {reference: _factor(offsets[worse][reference], offsets[better][reference]) for reference in REFERENCES}
        for better, worse in contests
    ]
    best = min(standard, key=lambda method: offsets[method]["vs_initial"].std())
    return {
        "pairs": len(alphas["initial"]),
        "sound_horizon": sound_horizon,
        "methods": rows,
        "improvement": factors,
        "best_standard": best,
        "too_few_pairs": len(alphas["initial"]) < ENOUGH_PAIRS,
    }


def too_few_pairs(pairs: int) -> str | None:
    if pairs >= ENOUGH_PAIRS:
        return None
    return (
        f"{pairs} pairs are too few for the errors, and for any ranking of the methods: the scatters are rough, and "
        f"their errors come out too small. Use at least {ENOUGH_PAIRS}, as the configuration 'laptop' does."
    )


def _markdown(header: list[str], rows: list[list[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *rows))


def as_markdown(table: dict[str, Any]) -> str:
    columns = [(name, reference) for name in ("bias", "scatter") for reference in REFERENCES]

    def entry(number: dict[str, float], sign: str = "") -> str:
        return f"{number['value']:{sign}.2f} ± {number['error']:.2f}"

    def scale_row(method: str, row: dict[str, Any]) -> list[str]:
        scale = [entry(row[reference][name], "+" * (name == "bias")) for name, reference in columns]
        return [label_of(method), *scale, f"{np.mean(row['sigma']):.1f}"]

    scales = _markdown(
        ["Mpc", *(f"{name} {REFERENCES[reference]}" for name, reference in columns), "damping Σ, Mpc/h"],
        [scale_row(method, row) for method, row in table["methods"].items()],
    )
    factors = _markdown(
        ["Scatter improved by", "over", *REFERENCES.values()],
        [
            [label_of(row["method"]), label_of(row["over"]), *(entry(row[reference]) for reference in REFERENCES)]
            for row in table["improvement"]
        ],
    )
    doubts = [
        f"- {label_of(method)}, pair {pair}: {warning}\n"
        for method, row in table["methods"].items()
        for pair, warnings in enumerate(row["warnings"])
        for warning in warnings
        if warning != NO_DAMPING
    ]
    caution = too_few_pairs(table["pairs"])
    return (
        f"BAO scale from {table['pairs']} pairs, for a true scale of {table['sound_horizon']:g} Mpc.\n\n"
        + (f"**{caution}**\n\n" if caution else "")
        + f"{scales}\n{factors}\nThe best standard reconstruction is {label_of(table['best_standard'])}.\n"
        + ("\nFits to distrust:\n\n" + "".join(doubts) if doubts else "")
    )
