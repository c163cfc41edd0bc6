"""The paper's Table I: the bias and the scatter of the BAO scale, with errors from a bootstrap over the pairs.

With r the true scale, a pair's fit misses by (alpha - 1) r "vs theory", and by (alpha - alpha_initial) r "vs initial".
The second cancels the cosmic variance, which the pair's initial field has too. The bias is the mean of these offsets
over the pairs, and the scatter is their standard deviation.

The dicts that are built here are those of table.json.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from mak_mpi.bao.fit import BaoFit
from mak_mpi.bao.study.methods import FINAL, INITIAL, is_mak, is_standard

REFERENCES = ("vs_theory", "vs_initial")
RESAMPLES = 4000
ONE_SIGMA_PERCENTILES = (15.87, 84.13)
LEAST_SCATTER = 1e-12  # Mpc. Fits that all end on the same bound have none, and it is divided by.
# A scatter from n pairs is uncertain by 1 / sqrt(2 (n - 1)), which is then under a quarter.
ENOUGH_PAIRS = 10

# It takes samples of the pairs, each a row of their numbers, and gives one value per sample.
Statistic = Callable[[np.ndarray], np.ndarray]


def _with_error(statistic: Statistic, pairs: int) -> dict[str, float]:
    """The error is half the central 68% of the resampled values, since ratios of scatters have long tails."""
    samples = np.random.default_rng(0).integers(pairs, size=(RESAMPLES, pairs))
    has_scatter = np.ptp(samples, axis=1) > 0  # a sample may draw one pair every time
    low, high = np.percentile(statistic(samples[has_scatter]), ONE_SIGMA_PERCENTILES)
    each_pair_once = np.arange(pairs)[None]
    (value,) = statistic(each_pair_once)
    return {"value": float(value), "error": float(high - low) / 2}


def _bias_and_scatter(offsets: np.ndarray) -> dict[str, dict[str, float]]:
    return {
        "bias": _with_error(lambda samples: offsets[samples].mean(axis=1), len(offsets)),
        "scatter": _with_error(lambda samples: offsets[samples].std(axis=1, ddof=1), len(offsets)),
    }


def _improvement(offsets: np.ndarray, rival_offsets: np.ndarray) -> dict[str, float]:
    """The rival's scatter over this method's. Both are resampled with the same pairs."""

    def ratio(samples: np.ndarray) -> np.ndarray:
        scatter = np.maximum(offsets[samples].std(axis=1), LEAST_SCATTER)
        return rival_offsets[samples].std(axis=1) / scatter

    return _with_error(ratio, len(offsets))


def _comparisons(methods: list[str]) -> list[tuple[str, str]]:
    """Pairs of a method and its rival.

    Each reconstruction meets none at all, MAK meets the standard method, and further estimators meet the first.
    """
    mak = [method for method in methods if is_mak(method)]
    standard = [method for method in methods if is_standard(method)]
    comparisons = [(method, FINAL) for method in mak + standard]
    comparisons += [(method, rival) for method in mak for rival in standard]
    comparisons += [(method, mak[0]) for method in mak[1:]]
    return comparisons


def summarise(fits: dict[str, list[BaoFit]], sound_horizon: float) -> dict[str, Any]:
    """From each method's fits, one per pair. Biases and scatters are in the sound horizon's unit, Mpc."""
    initial_alpha = np.array([fit.alpha[0] for fit in fits[INITIAL]])
    offsets = {}
    rows = {}
    for method, method_fits in fits.items():
        alpha = np.array([fit.alpha[0] for fit in method_fits])
        offsets[method] = {
            "vs_theory": (alpha - 1) * sound_horizon,
            "vs_initial": (alpha - initial_alpha) * sound_horizon,
        }
        row: dict[str, Any] = {reference: _bias_and_scatter(offsets[method][reference]) for reference in REFERENCES}
        row["alpha"] = alpha.tolist()
        row["sigma"] = [float(fit.sigma[0]) for fit in method_fits]
        row["warnings"] = [fit.warnings for fit in method_fits]
        rows[method] = row

    improvements = []
    for method, rival in _comparisons(list(fits)):
        improvement: dict[str, Any] = {"method": method, "over": rival}
        for reference in REFERENCES:
            improvement[reference] = _improvement(offsets[method][reference], offsets[rival][reference])
        improvements.append(improvement)

    standard = [method for method in fits if is_standard(method)]
    pairs = len(initial_alpha)
    return {
        "pairs": pairs,
        "sound_horizon": sound_horizon,
        "methods": rows,
        "improvement": improvements,
        "best_standard": min(standard, key=lambda method: offsets[method]["vs_initial"].std()),
        "too_few_pairs": pairs < ENOUGH_PAIRS,
    }


def few_pairs_warning(pairs: int) -> str | None:
    if pairs >= ENOUGH_PAIRS:
        return None
    return (
        f"{pairs} pairs are too few for the errors, and for any ranking of the methods: the scatters are rough, and "
        f"their errors come out too small. Use at least {ENOUGH_PAIRS}, as the configuration 'laptop' does."
    )
