"""The tables of proof.py. Every fit counts, whether or not it is a detection, so that none is selected by its luck."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from measure import Row, markdown
from proof_design import CASES, DRAWS, REFERENCE, Job, draw_file
from proof_mocks import PIVOT

from mak_mpi.bao.distances.measurement import STATISTICS
from mak_mpi.bao.distances.verdict import DETECTION, LEAST_SIGNIFICANCE

RESAMPLINGS = 2000
ALPHAS = ("alpha_iso", "alpha_ap")


def fits_of(folder: Path, case: str, method: str, statistic: str) -> list[dict[str, Any]]:
    return [Job(case, seed, method).fits(folder)[statistic] for seed in CASES[case].seeds]


def column(fits: list[dict[str, Any]], name: str) -> np.ndarray:
    return np.array([fit[name] for fit in fits])


def resampled(figure: Callable[..., np.ndarray], *samples: np.ndarray, digits: int = 2) -> str:
    """A figure of some samples along their last axis, with its bootstrap error. They have the same mocks in order."""
    count = len(samples[0])
    choices = np.random.default_rng(0).integers(count, size=(RESAMPLINGS, count))
    error = figure(*(sample[choices] for sample in samples)).std()
    return f"{figure(*samples):.{digits}f} ± {error:.{digits}f}"


def mean(values: np.ndarray) -> np.ndarray:
    return values.mean(axis=-1)


def scatter(values: np.ndarray) -> np.ndarray:
    return values.std(axis=-1, ddof=1)


def accuracy_rows(folder: Path, statistic: str, alpha: str) -> list[Row]:
    """In per cent."""

    def offsets_and_errors(method: str) -> np.ndarray:
        return 100 * (column(fits_of(folder, "true", method, statistic), alpha) - [1, 0]).T

    reference_offsets, reference_errors = offsets_and_errors(REFERENCE)
    rows = []
    for method in CASES["true"].methods:
        offsets, errors = offsets_and_errors(method)
        row: Row = {
            "Method": method,
            "Bias": resampled(mean, offsets),
            "Less the reference's": resampled(mean, offsets - reference_offsets),
            "Scatter": resampled(scatter, offsets),
            "Over the reference's": resampled(lambda a, b: scatter(a) / scatter(b), offsets, reference_offsets),
            "Mean error": resampled(mean, errors),
            "Over its": resampled(lambda a, b: mean(a) / mean(b), errors, reference_errors),
            "Pulls": resampled(scatter, offsets / errors),
        }
        rows.append(row)
    return rows


def quality_rows(folder: Path) -> list[Row]:
    rows = []
    for method in CASES["true"].methods:
        row: Row = {"Method": method}
        for statistic in STATISTICS:
            fits = fits_of(folder, "true", method, statistic)
            significances = column(fits, "significance")
            row[f"{statistic}: chi^2 per degree"] = f"{np.mean(column(fits, 'chi2') / column(fits, 'freedom')):.2f}"
            row[f"{statistic}: mean significance"] = f"{significances.mean():.1f}"
            row[f"{statistic}: detected"] = f"{np.mean(significances >= DETECTION):.0%}"
        rows.append(row)
    return rows


def distortion_rows(folder: Path) -> list[Row]:
    """Each mock's alpha over its own with the true distances, in per cent, which takes out most of its noise."""
    rows = []
    for name, case in CASES.items():
        if case.distortion == CASES["true"].distortion:
            continue
        for method in case.methods:
            for statistic in STATISTICS:
                distorted = fits_of(folder, name, method, statistic)
                plain = fits_of(folder, "true", method, statistic)[: len(distorted)]
                row: Row = {"Case": f"{case.distortion} at {PIVOT:g} Mpc/h", "Method": method, "Statistic": statistic}
                for alpha in ("alpha_iso", "alpha_par", "alpha_perp"):
                    row[alpha] = resampled(
                        mean, 100 * (column(distorted, alpha)[:, 0] / column(plain, alpha)[:, 0] - 1)
                    )
                rows.append(row)
    return rows


def false_alarm_rows(folder: Path) -> list[Row]:
    samples = {
        f"{method}, {statistic}": column(fits_of(folder, "smooth", method, statistic), "significance")
        for method in CASES["smooth"].methods
        for statistic in STATISTICS
    }
    samples["all of those"] = np.concatenate(list(samples.values()))
    samples["draws"] = column([json.loads(draw_file(folder, number).read_text()) for number in DRAWS], "significance")
    return [
        {
            "Sample": name,
            "Fits": len(significances),
            "Weak or detected": int(np.sum(significances >= LEAST_SIGNIFICANCE)),
            "Detected": int(np.sum(significances >= DETECTION)),
        }
        for name, significances in samples.items()
    ]


def print_tables(folder: Path) -> None:
    for statistic in STATISTICS:
        for alpha in ALPHAS:
            print(markdown(f"{alpha} from the {statistic}, in per cent", accuracy_rows(folder, statistic, alpha)))
    print(markdown("The fits", quality_rows(folder)))
    print(markdown("With wrong distances, in per cent", distortion_rows(folder)))
    print(markdown("Without wiggles", false_alarm_rows(folder)))
